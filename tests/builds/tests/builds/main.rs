//! Runs the two builds on one store.

mod code;
mod format;

use std::{path::Path, process::Command};

use tempfile::TempDir;

const OLD: &str = env!("CARGO_BIN_EXE_old");
const NEW: &str = env!("CARGO_BIN_EXE_new");

/// Runs one command in a process of its own, and returns the answer with the number of runs.
fn ask_at(version: u32, build: &str, store: &Path, command: &str) -> String {
    let output = Command::new(build)
        .arg(command)
        .env("VERSIONED_CACHE_DIR", store)
        .env("VERSION", version.to_string())
        .env_remove("VERSIONED_CACHE_OFF")
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

fn ask(build: &str, store: &TempDir, command: &str) -> String {
    ask_at(0, build, store.path(), command)
}
