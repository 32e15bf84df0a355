//! The `vcache` command and the C library, run as their users run them.

mod c_library;
mod commands;
#[cfg(feature = "databases")]
mod databases;
mod protocol;
mod run;
mod running_programs;
#[cfg(feature = "databases")]
#[path = "../../../cache-db/tests/servers/mod.rs"]
mod servers;
mod watch;
