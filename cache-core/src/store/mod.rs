//! A store as the engine sees it, and which one the program uses.

mod link;
mod primary;

use std::{fmt, sync::Arc};

pub(crate) use link::{Link, Published};
pub use primary::{Config, VERSIONED_CACHE_DEFAULT_STORE, configure};
pub(crate) use primary::{VERSIONED_CACHE_NEEDS_STORE, is_off, primary};

use crate::{
    Error, Key,
    backend::{Backend, Tables},
    mark,
};

/// A place where results outlive the process. Clones are the same store.
///
/// `DiskStore`, `SqlStore` and `RedisStore` convert into it, and [`Config::store`] and
/// [`CacheBuilder::store`](crate::CacheBuilder::store) take any of them. Name this type to choose
/// one at run time.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<Link>);

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.0.backend()).finish()
    }
}

// These are no methods, since `Store` is public and opaque.

/// Puts a backend to use.
pub fn new(backend: impl Backend) -> Store {
    Store(Link::new(Some(Box::new(backend))))
}

/// Invalidates a path for all programs that use `store`.
pub fn invalidate(store: &Store, path: &Key) -> Result<(), Error> {
    path.check()?;
    store.0.publish(&mark::invalidation(path)).result
}

/// Empties a table, and drops its results and their dependents from all programs' memory.
pub fn clear_table(store: &Store, name: &str) -> Result<(), Error> {
    store.0.publish(&[mark::table(name)]).result?;
    store.0.clear(Tables::Named(name))
}

/// Empties the store, and the memory of all programs that use it.
pub fn clear_all(store: &Store) -> Result<(), Error> {
    store.0.publish(&[mark::EVERYTHING]).result?;
    store.0.clear(Tables::Prefixed(""))
}
