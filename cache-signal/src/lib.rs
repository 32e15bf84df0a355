//! Shared memory and locks between the processes of one machine, for the stores that live in files.
//! Internal: depend on `versioned-cache`, whose API is stable.
//!
//! Everything here outlasts the death of any process, a `fork`, and the truncation, deletion or
//! replacement of its file. Nothing here creates a folder.

#[cfg(unix)]
mod bus_error;
mod file;
mod file_system;
mod locks;
mod mapping;
mod process;
mod signal;
mod words;

pub use file::{Access, OpenFile, is_absent, outlast_recent_looks};
pub use file_system::{file_size_limit, network_file_system};
pub use locks::{Lock, Locks};
pub use mapping::Mapping;
pub use process::{PerProcess, at_exit, boot_id};
pub use signal::{PACE, SignalFile};
pub use words::{WordFile, Words};
