//! The shop as real processes on loopback HTTP, and the tower layer and metrics that it uses.
//!
//! The test that needs Redis starts its own. Run it with `--include-ignored`.

mod fleet;
mod layer;
mod metrics;
mod page;
mod probe;
mod server;
mod shop;
mod traffic;
