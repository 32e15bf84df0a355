//! The program after a release. Each function differs from the old one in what its name says.

use builds::{revision, run, shaped, with_helper};
use versioned_cache::versioned_cache;

/// Neither this comment nor the capacity bears on the result.
#[rustfmt::skip]
#[versioned_cache(capacity = 5, persist, name = "layout")]
fn layout(
    number: u8,
) -> u8 { run(/* nor this */ number+1,) }

#[versioned_cache(name = "body", persist, version = revision, depends_on("shared"), helpers)]
fn body() -> u8 {
    run(2)
}

#[versioned_cache(name = "inner")]
fn inner() -> u8 {
    2
}

#[versioned_cache(name = "middle", persist)]
fn middle() -> u8 {
    inner()
}

#[versioned_cache(name = "outer", persist)]
fn outer() -> u8 {
    run(middle())
}

#[versioned_cache(name = "signature", persist)]
fn signature(_: u16) -> u8 {
    run(1)
}

#[versioned_cache(name = "revised", persist, revision = 2)]
fn revised() -> u8 {
    run(1)
}

#[versioned_cache(name = "option", persist, ttl = "3h")]
fn option() -> u8 {
    run(1)
}

with_helper!(2);

shaped!("swapped" swapped Swapped { height: u8 = 2, width: u8 = 1 });
shaped!("renamed" renamed Renamed { depth: u8 = 3 });
shaped!("added" added Added { width: u8 = 1, margin: () = () });
shaped!("retyped" retyped Retyped { width: i32 = 2 });
shaped!("sparse" sparse Sparse {
    #[serde(default, skip_serializing_if = "Option::is_none")] width: Option<u8> = None
});
shaped!("left_out" left_out LeftOut {
    #[serde(default, skip_serializing_if = "Option::is_none")] width: Option<u8> = None,
    #[serde(default, skip_serializing_if = "Option::is_none")] depth: Option<u8> = Some(3)
});
shaped!("flattened" flattened Flattened {
    #[serde(flatten)] rest: Sparse = Sparse::SAMPLE,
    #[serde(default, skip_serializing_if = "Option::is_none")] depth: Option<u8> = Some(3)
});

fn main() {
    builds::main(builds::commands!());
}
