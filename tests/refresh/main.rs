//! Results that are computed again before a caller needs them, or not at all: refreshes and cut-off.

mod background;
mod cutoff;
mod helpers;
mod lifetimes;
mod persisted;
#[path = "../engine/probe.rs"]
mod probe;
#[path = "../engine/process.rs"]
mod process;
