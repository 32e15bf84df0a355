//! The engine on a store. Only child processes make cached calls, each in a scratch folder.

#[cfg(target_os = "linux")]
mod clock;
mod encodings;
#[path = "../engine/events.rs"]
mod events;
mod faults;
#[cfg(target_os = "linux")]
mod folder;
#[cfg(target_os = "linux")]
mod model;
mod named;
#[path = "../engine/probe.rs"]
mod probe;
#[path = "../engine/process.rs"]
mod process;
mod processes;
mod restarts;
mod settings;
mod shards;
mod shared_runs;
