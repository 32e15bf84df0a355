//! What the attribute costs a build: two generated programs of 200 functions each.

use std::{
    env::consts::EXE_SUFFIX,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::harness::{
    case::{
        Case, OURS, Outcome, Row,
        Unit::{Bytes, Nanoseconds},
    },
    options::workspace,
    process,
    timing::{contender, race, time},
};

pub(super) const CASE: Case = Case {
    name: "build",
    title: "A crate of 200 cached functions",
    run: |_| run(),
};

const FUNCTIONS: usize = 200;

/// A generated package, which is kept between runs so that its dependencies are built once.
struct Program {
    name: &'static str,
    attribute: &'static str,
    folder: PathBuf,
}

impl Program {
    fn new(name: &'static str, dependency: &str, attribute: &'static str) -> Self {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR"))
            .join("build")
            .join(name);
        // Crates from a registry are not built incrementally, and nor should ours be for its path.
        let manifest = format!(
            "[package]\nname = 'program'\nedition = '2024'\n[dependencies]\n{dependency}\n[workspace]\n\
             [profile.dev.package.'*']\nincremental = false\n"
        );
        fs::create_dir_all(folder.join("src"))
            .and_then(|()| fs::write(folder.join("Cargo.toml"), manifest))
            .and_then(|()| fs::copy(workspace().join("Cargo.lock"), folder.join("Cargo.lock")))
            .expect("the build folder is writable");
        Self {
            name,
            attribute,
            folder,
        }
    }

    /// Writes the source, with `edit` in the first function's body, and times its build.
    fn build(&self, functions: usize, edit: usize, profile: &str, incremental: bool) -> f64 {
        let mut source = String::new();
        let mut main =
            String::from("fn main() {\n    let key = std::env::args().count() as u64;\n");
        for at in 0..functions {
            let (attribute, addend) = (self.attribute, if at == 0 { edit } else { at });
            source += &format!("#[{attribute}]\nfn f{at}(key: u64) -> u64 {{ key + {addend} }}\n");
            main += &format!(
                "    assert!(f{at}(key) == key + {addend} && f{at}(key) == key + {addend});\n"
            );
        }
        fs::write(self.folder.join("src/main.rs"), source + &main + "}\n")
            .expect("the build folder is writable");

        let mut cargo = process::cargo();
        cargo.current_dir(&self.folder).args([
            "build",
            "--profile",
            profile,
            "--target-dir",
            "target",
        ]);
        match incremental {
            true => cargo.env_remove("CARGO_INCREMENTAL"),
            false => cargo.env("CARGO_INCREMENTAL", "0"),
        };
        cargo.env("CARGO_PROFILE_RELEASE_STRIP", "true");
        time(|| {
            assert!(
                cargo.status().is_ok_and(|status| status.success()),
                "the build failed"
            )
        })
    }

    /// The size of the last release build, which must give right answers.
    fn size(&self) -> f64 {
        let program = self
            .folder
            .join(format!("target/release/program{EXE_SUFFIX}"));
        assert!(
            Command::new(&program)
                .status()
                .is_ok_and(|status| status.success())
        );
        fs::metadata(program).expect("it has just run").len() as f64
    }
}

fn run() -> Outcome {
    let programs = [
        Program::new(
            OURS,
            &format!("versioned-cache.path = {:?}", workspace()),
            "versioned_cache::versioned_cache(ttl = 60, capacity = 1000)",
        ),
        Program::new(
            "cached",
            "cached = '4.1'",
            "cached::macros::cached(ttl_secs = 60, max_size = 1000)",
        ),
    ];
    let rebuild = |title, profile, incremental| {
        let contenders = programs.iter().map(|program| {
            // The dependencies, and what an incremental build starts from.
            program.build(
                if incremental { FUNCTIONS } else { 1 },
                0,
                profile,
                incremental,
            );
            let mut edits = FUNCTIONS..;
            contender(program.name, move || {
                program.build(FUNCTIONS, edits.next().unwrap_or(0), profile, incremental)
            })
        });
        let target = if profile == "dev" { 1.2 } else { 1.0 };
        Row::new(title, Nanoseconds, race(5, contenders.collect())).at_most(target, "cached")
    };
    let mut rows = vec![
        rebuild("Debug rebuild after an edit", "dev", true),
        rebuild("Debug rebuild, not incremental", "dev", false),
        rebuild("Release rebuild", "release", false),
    ];
    let sizes = programs.iter().map(|program| {
        let all = program.size();
        program.build(1, 0, "release", false);
        (
            program.name,
            (all - program.size()) / (FUNCTIONS - 1) as f64,
        )
    });
    rows.push(
        Row::new(
            "Added to a stripped release binary per function",
            Bytes,
            sizes,
        )
        .at_most(1.0, "cached"),
    );
    Ok(rows)
}
