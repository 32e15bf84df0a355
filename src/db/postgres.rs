//! Opens an [`SqlStore`] in PostgreSQL.

use std::{fmt, time::Duration};

use cache_core::store;
use cache_db::{Patience, Postgres};

use super::sql::SqlStore;
use crate::Error;

/// The settings of an [`SqlStore`] in PostgreSQL that is about to be opened.
#[derive(Clone)]
#[must_use = "call `open` to get the store"]
pub struct PostgresStoreBuilder {
    url: String,
    patience: Patience,
}

impl SqlStore {
    /// Opens the store in a PostgreSQL database. It connects when it is first used.
    ///
    /// The URL is as for `psql`, with `sslmode`, `sslrootcert`, `sslcert` and `sslkey` for TLS.
    /// What it leaves open comes from the `PG*` variables and libpq's files. It may lead to a pooler
    /// in transaction mode.
    ///
    /// ```
    /// # use versioned_cache::SqlStore;
    /// let store = SqlStore::postgres("postgres://shop:secret@127.0.0.1/shop?sslmode=require")?;
    /// assert!(!format!("{store:?}").contains("secret"));
    /// # Ok::<(), versioned_cache::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the URL is malformed, or it or the environment asks for a safeguard that the client lacks.
    /// A server that is down gives misses instead.
    pub fn postgres(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::postgres_builder(url).open()
    }

    /// Begins a store in PostgreSQL with settings of its own.
    pub fn postgres_builder(url: impl AsRef<str>) -> PostgresStoreBuilder {
        PostgresStoreBuilder {
            url: url.as_ref().into(),
            patience: Patience::default(),
        }
    }
}

impl PostgresStoreBuilder {
    /// How long to wait for a connection or an answer, from 1 ms to 1 hour. The default is 1 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.patience.timeout = timeout;
        self
    }

    /// The most connections that the store opens, at least 2. The default is 10. If the server
    /// grants fewer, the store works with those.
    pub fn max_connections(mut self, most: usize) -> Self {
        self.patience.connections = most;
        self
    }

    /// How often to ask PostgreSQL for invalidations while cached calls are being made, from 1 ms to
    /// 1 hour. Those of other processes arrive that much later. The default is 20 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.patience.poll = interval;
        self
    }

    /// How long memory is served while PostgreSQL is out of reach. The default is 2 s.
    pub fn trust_for(mut self, limit: Duration) -> Self {
        self.patience.trust = Some(limit);
        self
    }

    /// Serves memory for as long as PostgreSQL is out of reach, and so misses what other processes
    /// invalidate until it is back. Versions and deadlines still hold.
    pub fn keep_serving(mut self) -> Self {
        self.patience.trust = None;
        self
    }

    /// Opens the store.
    ///
    /// # Errors
    /// If the URL is malformed, or a limit is out of its range.
    pub fn open(self) -> Result<SqlStore, Error> {
        let backend = Postgres::open(&self.url, self.patience)?;
        Ok(SqlStore(store::new(backend)))
    }
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for PostgresStoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut builder = f.debug_struct("PostgresStoreBuilder");
        builder
            .field("patience", &self.patience)
            .finish_non_exhaustive()
    }
}
