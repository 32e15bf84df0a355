//! The audit finds stale answers, and reports nothing else.

mod catches;
mod log;
mod metrics;
#[path = "../engine/probe.rs"]
mod probe;
#[path = "../engine/process.rs"]
mod process;
mod quiet;
mod settings;
