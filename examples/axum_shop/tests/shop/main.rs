//! The shop as real processes on loopback HTTP, and the tower layer and metrics that it uses.
//!
//! The tests that need Redis or PostgreSQL start their own. Run them with `--include-ignored`.

mod databases;
mod fleet;
mod layer;
mod metrics;
mod page;
mod probe;
mod server;
#[path = "../../../../cache-db/tests/servers/mod.rs"]
mod servers;
mod shop;
mod traffic;
