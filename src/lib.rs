//! Memoization that is never stale.

#![forbid(unsafe_code)]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "actix")]
pub mod actix;
mod db;
#[cfg(feature = "disk")]
mod disk;
#[cfg(doctest)]
mod manual;
#[cfg(feature = "metrics")]
pub mod metrics;
#[cfg(feature = "tower")]
pub mod tower;

#[cfg(feature = "test-util")]
pub use cache_core::TestClock;
#[doc(hidden)]
pub use cache_core::attribute as __private;
pub use cache_core::{
    AllStats, Cache, CacheBuilder, CallContext, Config, Error, ErrorKind, Explanation, Key, Report,
    Session, Stats, Store, configure, depends_on, expire_at, expire_in, invalidate,
    invalidate_async, stats,
};
#[cfg(feature = "disk")]
pub use cache_core::{CachedSource, CachedSourceBuilder, Format, Source};
#[doc = include_str!("attribute.md")]
pub use cache_macros::versioned_cache;
#[cfg(feature = "postgres")]
pub use db::postgres::PostgresStoreBuilder;
#[cfg(feature = "redis")]
pub use db::redis::{RedisStore, RedisStoreBuilder};
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use db::sql::SqlStore;
#[cfg(feature = "disk")]
pub use disk::{DiskStore, DiskStoreBuilder};
