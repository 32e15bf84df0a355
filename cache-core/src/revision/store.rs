//! A store as users hold it, and what the command line does to one.

use std::{fmt, sync::Arc};

use super::LogFollower;
pub use super::config::VERSIONED_CACHE_DEFAULT_STORE;
use crate::{
    Error, Key,
    format::{
        backend::{Backend, Tables},
        tag,
    },
};

/// A place where results outlive the process. Clones are the same store.
///
/// `DiskStore`, `SqlStore` and `RedisStore` convert into it, and [`Config::store`](crate::Config::store) and
/// [`CacheBuilder::store`](crate::CacheBuilder::store) take any of them. Name this type to choose
/// one at run time.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<LogFollower>);

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.0.backend()).finish()
    }
}

// These are no methods, since `Store` is public and opaque.

/// Puts a backend to use.
pub fn new(backend: impl Backend) -> Store {
    Store(LogFollower::new(Some(Box::new(backend))))
}

/// Invalidates a path for all programs that use `store`.
pub fn invalidate(store: &Store, path: &Key) -> Result<(), Error> {
    path.check()?;
    store.0.publish(&tag::invalidation(path)).result
}

/// Empties a table, and drops its results and their dependents from all programs' memory.
pub fn clear_table(store: &Store, name: &str) -> Result<(), Error> {
    store.0.publish(&[tag::table(name)]).result?;
    store.0.clear(Tables::Named(name))
}

/// Empties the store, and the memory of all programs that use it.
pub fn clear_all(store: &Store) -> Result<(), Error> {
    store.0.publish(&[tag::EVERYTHING]).result?;
    store.0.clear(Tables::Prefixed(""))
}
