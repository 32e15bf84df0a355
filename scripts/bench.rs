//! Passes `cargo bench` on to the package in `benches`.
//!
//! As a default member of the workspace, that package would add its features to every example.

use std::{
    env,
    process::{Command, ExitCode},
};

fn main() -> ExitCode {
    let mut arguments: Vec<_> = env::args_os().skip(1).collect();
    // `cargo bench` adds this flag, and `cargo test --all-targets` doesn't.
    if arguments.pop_if(|last| last == "--bench").is_none() {
        return ExitCode::SUCCESS;
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["bench", "-p", "cache-benches", "--"]);
    if cargo
        .args(arguments)
        .status()
        .expect("cargo starts")
        .success()
    {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
