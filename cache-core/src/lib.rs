//! The engine of `versioned-cache`. Internal: depend on `versioned-cache`, whose API is stable.
//!
//! Start at `engine/fetch.rs`, which is one call from top to bottom. The modules below are layers:
//! each imports only from those declared before it, and `tests/layers.rs` checks that.
//!
//! # Lock order
//!
//! A thread that holds one of these locks takes only those further down the list:
//!
//! 1. a named cache's items
//! 2. a store's log
//! 3. the writer of the invalidation table
//! 4. one table's memory and flights, or the graph of waits
//! 5. one frame or one session
//! 6. a shard of the invalidation table, a slot's handles, and the registries
//!
//! Only the first two are held across I/O. No body, version function or callback runs under a lock.
//! A key's or version's `Eq` does.

mod base;

mod format;

mod revision;

mod graph;

mod memory;

mod session;

mod table;

mod persist;

mod engine;

mod frontend;

pub use base::{
    error::{Error, ErrorKind},
    host, list,
};
#[cfg(feature = "test-util")]
pub use engine::check_invariants;
pub use engine::{Explanation, invalidate, invalidate_async};
pub use format::{backend, key::Key};
pub use frontend::{
    Outcome, function as attribute, input,
    named::{Cache, CacheBuilder, Report},
    source::{CachedSource, CachedSourceBuilder, Format, Source},
    transaction::{transaction, transaction_async},
};
pub use revision::{Config, Store, configure, store};
#[cfg(feature = "test-util")]
pub use session::TestClock;
pub use session::{CallContext, Session, depends_on, expire_at, expire_in};
pub use table::stats::{AllStats, Stats, VERSIONED_CACHE_WATCHERS, stats};
