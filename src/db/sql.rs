//! The store in a relational database.

use crate::Store;

/// A store in SQLite, for one machine, or in PostgreSQL, for many. It evicts nothing.
///
/// It creates its own tables, whose names begin with `versioned_cache_`.
///
/// Needs the feature `sqlite` or `postgres`, each of which adds its constructor.
#[derive(Clone, Debug)]
pub struct SqlStore(pub(super) Store);

#[cfg(feature = "sqlite")]
impl SqlStore {
    /// Opens the store in an SQLite file. Nothing is created until the first write.
    ///
    /// ```
    /// use versioned_cache::{Config, SqlStore, configure};
    /// # let dir = tempfile::tempdir()?;
    ///
    /// let store = SqlStore::sqlite(dir.path().join("cache.sqlite"))?;
    /// configure(Config::new().store(store))?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// If `file` is empty, a folder or `:memory:`. A file that is locked or damaged gives misses
    /// instead.
    pub fn sqlite(file: impl AsRef<std::path::Path>) -> Result<Self, crate::Error> {
        let backend = cache_db::Sqlite::open(file.as_ref())?;
        Ok(Self(cache_core::store::new(backend)))
    }
}

impl From<SqlStore> for Store {
    fn from(store: SqlStore) -> Self {
        store.0
    }
}
