//! A stored result is bound to the `cfg` conditions and the `env!` values in its function.

#[path = "../src/conditions.rs"]
mod conditions;

use std::process::Command;

use versioned_cache::{Config, DiskStore, configure, stats};

#[test]
fn only_a_function_whose_conditions_are_the_same_is_served_to_another_build() {
    let store = tempfile::tempdir().unwrap();
    let program_runs = |bodies: u32| {
        let mut program = Command::new(env!("CARGO_BIN_EXE_conditional"));
        let program = program
            .arg("answers")
            .env("VERSIONED_CACHE_DIR", store.path());
        let output = String::from_utf8(program.output().unwrap().stdout).unwrap();
        assert_eq!(output, format!("{:?} in {bodies}\n", [false; 6]));
    };
    program_runs(6);
    configure(Config::new().store(DiskStore::open(&store).unwrap())).unwrap();
    assert_eq!(conditions::answers(), [true, true, true, true, true, false]);
    assert_eq!(stats().iter().map(|it| it.store_hits).sum::<u64>(), 1);
    program_runs(0);
}
