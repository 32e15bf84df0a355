//! The engine of `versioned-cache`. Internal: depend on `versioned-cache`, whose API is stable.
//!
//! A call begins in `attribute::find`, where a hit also ends. Everything else goes on in `call`.

pub mod attribute;
pub mod backend;
pub mod store;

mod build_id;
mod call;
mod cause;
mod clock;
mod codec;
mod counters;
mod datum;
mod entry;
mod error;
mod flight;
mod graph;
mod hashing;
mod invalidation;
mod key;
mod ledger;
mod mark;
mod memory;
mod named;
mod persist;
mod session;
mod site;
mod source;
mod stats;
mod sync;
mod table;
#[cfg(feature = "test-util")]
mod test_clock;
mod text;

pub use call::Explanation;
pub use error::{Error, ErrorKind};
pub use invalidation::{depends_on, expire_at, expire_in, invalidate, invalidate_async};
pub use key::Key;
pub use named::{Cache, CacheBuilder, Report};
pub use session::{CallContext, Session};
pub use source::{CachedSource, CachedSourceBuilder, Format, Source};
pub use stats::{AllStats, Stats, VERSIONED_CACHE_WATCHERS, stats};
pub use store::{Config, Store, configure};
#[cfg(feature = "test-util")]
pub use test_clock::TestClock;
