//! One conformance suite that runs on every store, and the faults of each kind of store.
//!
//! Tests that need a server start their own. Run them with `--include-ignored`.
#![cfg(unix)]

#[macro_use]
mod site;
mod child;
#[path = "../../../tests/engine/events.rs"]
mod events;
mod program;
mod relay;
mod sample;
#[path = "../servers/mod.rs"]
mod servers;

// On every store.
mod batches;
mod leases;
mod log;
mod named;
mod processes;
mod records;

// On some.
mod certificates;
mod connections;
mod fleet;
mod libpq;
mod outages;
mod postgres;
mod redis;
mod redis_cluster;
mod redis_history;
mod shards;
mod sqlite;
mod tls;
mod urls;
