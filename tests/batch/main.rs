//! What a service on a database uses: batches and transactions.

mod elements;
mod overlapping;
mod persisted;
#[path = "../engine/probe.rs"]
mod probe;
#[path = "../engine/process.rs"]
mod process;
mod requests;
mod transactions;
