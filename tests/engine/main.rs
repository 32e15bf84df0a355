//! The engine in one process, with no store: nothing here links a `persist` function.

mod allocations;
mod callers;
mod context;
mod deadlines;
mod explain;
mod graph;
mod heap;
mod inner_versions;
mod invalidation;
mod limits;
mod memory;
mod panics;
mod probe;
mod process;
mod sessions;
mod stress;
mod versions;
