//! Files, folders and variables that a body depends on by reading them.

mod bad_input;
mod files;
mod folders;
#[cfg(target_os = "linux")]
mod large;
#[path = "../engine/probe.rs"]
mod probe;
#[path = "../engine/process.rs"]
mod process;
mod restarts;
mod scratch;
