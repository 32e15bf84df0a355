//! Ordinary programs that could get a stale answer, stall, or hold on to memory: a module for each
//! kind. Only child processes make cached calls, each in a scratch folder.

mod arguments;
mod drops;
#[path = "../engine/events.rs"]
mod events;
mod handles;
#[path = "../engine/heap.rs"]
mod heap;
mod long_runs;
mod memory;
mod plain_runs;
#[path = "../engine/probe.rs"]
mod probe;
#[path = "../engine/process.rs"]
mod process;
mod recursion;
mod shared_threads;
mod starvation;
mod store_work;
mod unanswered;
mod versions;
mod ways;
