//! The store in Redis.

use std::{fmt, time::Duration};

use cache_core::store;
use cache_db::{Redis, RedisOptions};

use crate::{Error, Store};

/// A store in one Redis server or a Cluster, which any number of machines may share.
///
/// An invalidation reaches the memory of other processes in about 20 ms by default.
///
/// Needs the feature `redis`.
///
/// ```no_run
/// use versioned_cache::{Config, RedisStore, configure};
///
/// let store = RedisStore::builder("redis://:secret@127.0.0.1:6379").prefix("shop").open()?;
/// configure(Config::new().store(store))?;
/// # Ok::<(), versioned_cache::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct RedisStore(Store);

/// The settings of a [`RedisStore`] that is about to be opened.
#[derive(Clone)]
#[must_use = "call `open` to get the store"]
pub struct RedisStoreBuilder {
    url: String,
    options: RedisOptions,
}

impl RedisStore {
    /// Opens the store with the default settings. It connects when it is first used.
    ///
    /// The URL is `redis://[user][:password@]host[:port][/database]`, or `rediss://` for TLS. It may
    /// name any node of a Cluster. Its parameters are `prefix`, `node=host:port` for more nodes, and
    /// the PEM files `sslrootcert`, `sslcert` and `sslkey`. A final `#insecure` accepts any
    /// certificate, such as a self-signed one.
    ///
    /// # Errors
    /// If the URL is malformed. A server that is down gives misses instead.
    pub fn open(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder(url).open()
    }

    /// Begins a store with settings of its own.
    pub fn builder(url: impl AsRef<str>) -> RedisStoreBuilder {
        RedisStoreBuilder {
            url: url.as_ref().into(),
            options: RedisOptions::default(),
        }
    }
}

impl RedisStoreBuilder {
    /// What every key begins with: any text without braces. The default is the URL's `prefix`, or
    /// else `vcache`. Stores with different prefixes share nothing.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.options.prefix = Some(prefix.into());
        self
    }

    /// How long Redis keeps a result that nobody reads from it, from 1 s to 100 years. The default
    /// is 30 days.
    pub fn retention(mut self, retention: Duration) -> Self {
        self.options.retention = retention;
        self
    }

    /// The wait for a connection or for a reply, from 1 ms to 1 hour. The default is 1 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.patience.timeout = timeout;
        self
    }

    /// How often to ask Redis for invalidations while cached calls are being made, from 1 ms to
    /// 1 hour. Those of other processes arrive that much later. The default is 20 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.options.patience.poll = interval;
        self
    }

    /// How long memory is served while Redis is out of reach. The default is 2 s.
    pub fn trust_for(mut self, limit: Duration) -> Self {
        self.options.patience.trust = Some(limit);
        self
    }

    /// Serves memory for as long as Redis is out of reach, and so misses what other processes
    /// invalidate until it is back. Versions and deadlines still hold.
    pub fn keep_serving(mut self) -> Self {
        self.options.patience.trust = None;
        self
    }

    /// Opens the store.
    ///
    /// # Errors
    /// If the URL or the prefix is malformed, or a limit is out of its range.
    pub fn open(self) -> Result<RedisStore, Error> {
        let backend = Redis::open(&self.url, &self.options)?;
        Ok(RedisStore(store::new(backend)))
    }
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for RedisStoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut builder = f.debug_struct("RedisStoreBuilder");
        builder
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}

impl From<RedisStore> for Store {
    fn from(store: RedisStore) -> Self {
        store.0
    }
}
