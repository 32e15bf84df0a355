//! Memoization that is never stale.
//!
//! [`#[versioned_cache]`](macro@versioned_cache) caches a function, and the result goes when the data
//! behind it changes: a file, a database table, or anything with a cheap version. Cached functions
//! that call each other form a graph, so a result goes when anything below it does.
//!
//! ```
//! use std::{fs, io, path::Path};
//! use versioned_cache::{tracked, versioned_cache};
//!
//! #[versioned_cache] // its version is the content of the file that it reads
//! fn words(file: &Path) -> io::Result<usize> {
//!     Ok(tracked::read_to_string(file)?.split_whitespace().count())
//! }
//!
//! #[versioned_cache] // no version of its own: it follows that of `words`
//! fn summary(file: &Path) -> io::Result<String> {
//!     Ok(format!("{} words", words(file)?))
//! }
//!
//! # let dir = tempfile::tempdir()?;
//! # let file = dir.path().join("notes.txt");
//! fs::write(&file, "one two")?;
//! assert_eq!(summary(&file)?, "2 words");
//! fs::write(&file, "one two three")?;
//! assert_eq!(summary(&file)?, "3 words");
//! # Ok::<(), io::Error>(())
//! ```
//!
//! # Where to look
//!
//! The [manual] begins with a [tutorial](manual::tutorial), and helps you
//! [choose](manual::choosing) how the cache learns of a change.
//!
//! | To | Use |
//! |---|---|
//! | Cache a function, sync or async | [`#[versioned_cache]`](macro@versioned_cache) |
//! | Depend on files and environment variables | [`tracked`] |
//! | Depend on a database table | [`sql::Watch`] |
//! | Keep an open transaction's data out of the cache | [`transaction`] |
//! | Read each version once per request or batch step | [`Session`] |
//! | Drop results after a write, where there is no cheap version | [`depends_on`], [`invalidate`], [`Key`] |
//! | Let a body say when its result ends | [`expire_in`], [`expire_at`] |
//! | Make cached calls on other threads or tasks from a cached body | [`CallContext`] |
//! | Keep results over restarts, and share them between processes | the option `persist`, [`configure`], [`Store`] |
//! | Cache values that no function makes | [`Cache`] |
//! | See what hits, and why something missed | [`stats`], [`Explanation`] |
//! | Test cached code | [`Session::isolated`], `TestClock`, [the audit](manual::testing#the-audit) |
//!
//! Data goes stale unless the body reads it through `tracked`, or a version, a path or a deadline
//! covers it. A result that can't be proved current is computed again, and a failing store gives
//! misses. The cache starts [threads of its own](manual::concurrency#the-caches-own-threads), and
//! the disk store installs a [`SIGBUS` handler](manual::concurrency#sigbus).
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `disk` (default) | `DiskStore`, which is also the default store, and `CachedSource` |
//! | `rayon` (default) | Correct sessions and waits on rayon's workers |
//! | `tokio` | `tokio::spawn` and `tokio::spawn_blocking`, and background work on the program's runtime. `tower`, `actix` and `sqlx-*` turn it on |
//! | `sqlite`, `postgres` | `SqlStore` |
//! | `redis` | `RedisStore` |
//! | `sqlx-postgres`, `sqlx-sqlite` | `install`, `rows` and `all` of [`sql::Watch`], for pools of sqlx 0.9 |
//! | `tower`, `actix` | `tower::SessionLayer` and `actix::SessionMiddleware`: a session for each request |
//! | `metrics` | The statistics, for any recorder of the `metrics` crate |
//! | `test-util` | `TestClock` |
//!
//! # Environment
//!
//! | Variable | Effect |
//! |---|---|
//! | `VERSIONED_CACHE_DIR` | The folder of the default store, in place of one under the program's name in the platform's cache folder |
//! | `VERSIONED_CACHE_AUDIT=0.001` | Also runs the body for this share of hits, and logs each answer that differs. `panic` audits every hit, and panics on a difference |
//! | `VERSIONED_CACHE_OFF=1` | Runs every body, and still delivers invalidations |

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
#[cfg(feature = "rayon")]
mod rayon;
pub mod sql;
#[cfg(feature = "tokio")]
pub mod tokio;
#[cfg(feature = "tower")]
pub mod tower;
pub mod tracked;

#[cfg(all(doc, not(doctest)))]
cache_macros::manual!();

#[cfg(feature = "test-util")]
pub use cache_core::TestClock;
#[doc(hidden)]
pub use cache_core::attribute as __private;
#[cfg(feature = "test-util")]
#[doc(hidden)]
pub use cache_core::check_invariants as __check_invariants;
pub use cache_core::{
    AllStats, Cache, CacheBuilder, CallContext, Config, Error, ErrorKind, Explanation, Key,
    Outcome, Report, Session, Stats, Store, configure, depends_on, expire_at, expire_in,
    invalidate, invalidate_async, stats, transaction, transaction_async,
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
