//! The program before a release.

use builds::{revision, run, shaped, with_helper};
use versioned_cache::versioned_cache;

#[versioned_cache(name = "layout", persist)]
fn layout(number: u8) -> u8 {
    run(number + 1)
}

#[versioned_cache(name = "body", persist, version = revision, depends_on("shared"), helpers)]
fn body() -> u8 {
    run(1)
}

#[versioned_cache(name = "inner")]
fn inner() -> u8 {
    1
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
fn signature(_: u8) -> u8 {
    run(1)
}

#[versioned_cache(name = "revised", persist, revision = 1)]
fn revised() -> u8 {
    run(1)
}

#[versioned_cache(name = "option", persist, ttl = "2h")]
fn option() -> u8 {
    run(1)
}

with_helper!(1);

shaped!("swapped" swapped Swapped { width: u8 = 1, height: u8 = 2 });
shaped!("renamed" renamed Renamed { width: u8 = 1 });
shaped!("added" added Added { width: u8 = 1 });
shaped!("retyped" retyped Retyped { width: u32 = 2 });
shaped!("sparse" sparse Sparse {
    #[serde(default, skip_serializing_if = "Option::is_none")] width: Option<u8> = None
});
shaped!("left_out" left_out LeftOut {
    #[serde(default, skip_serializing_if = "Option::is_none")] width: Option<u8> = None
});
shaped!("flattened" flattened Flattened {
    #[serde(flatten)] rest: Sparse = Sparse::SAMPLE
});

fn main() {
    builds::main(builds::commands!());
}
