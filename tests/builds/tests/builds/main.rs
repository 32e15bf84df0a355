//! Runs the two builds on one store.

mod bound;
mod code;
mod format;
mod helpers;

use std::{path::Path, process::Command};

use tempfile::TempDir;

const OLD: &str = env!("CARGO_BIN_EXE_old");
const NEW: &str = env!("CARGO_BIN_EXE_new");

/// Runs one command in a process of its own, and returns the answer with the number of runs.
fn ask_at(version: u32, build: &str, store: &Path, command: &str) -> String {
    ask_with(&[("VERSION", &version.to_string())], build, store, command)
}

fn ask_with(variables: &[(&str, &str)], build: &str, store: &Path, command: &str) -> String {
    let output = Command::new(build)
        .arg(command)
        .env("VERSIONED_CACHE_DIR", store)
        .env_remove("VERSIONED_CACHE_OFF")
        .env_remove("VERSIONED_CACHE_AUDIT")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

fn ask(build: &str, store: &TempDir, command: &str) -> String {
    ask_at(0, build, store.path(), command)
}
