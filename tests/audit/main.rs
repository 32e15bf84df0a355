//! The audit finds stale answers, and reports nothing else.

mod catches;
#[path = "../engine/events.rs"]
mod events;
mod log;
mod metrics;
#[path = "../engine/probe.rs"]
mod probe;
#[path = "../engine/process.rs"]
mod process;
mod quiet;
mod settings;
