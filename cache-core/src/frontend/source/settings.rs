//! What a cached source is made of: the source itself, and the settings.

use std::{collections::HashSet, fmt, path::PathBuf, time::Duration};

use serde::{Serialize, de::DeserializeOwned};

/// Values by key, which are slow to get. [`CachedSource`](super::CachedSource) has an example.
pub trait Source {
    /// What the keys have.
    type Value: Serialize + DeserializeOwned;

    /// Which source this is. `None` means that it is out of reach, so what is cached is served.
    ///
    /// It is asked on every get, as `data_version` is, so both should be cheap.
    fn uid(&self) -> Option<String>;

    /// A number that changes whenever a value or the list of keys does.
    fn data_version(&self) -> u64;

    /// The keys whose values may be cached.
    fn keys(&self) -> Vec<String>;

    /// Fetches a value.
    fn get(&self, key: &str) -> Option<Self::Value>;
}

/// How a [`CachedSource`](super::CachedSource) stores values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Compact and fast. A value that postcard can't carry gets a self-describing encoding.
    #[default]
    Postcard,
    /// JSON, which other languages can read.
    Json,
}

/// The settings of a [`CachedSource`](super::CachedSource) that is about to be built.
#[must_use = "call `build` to get the cached source"]
pub struct CachedSourceBuilder<S> {
    pub(super) source: S,
    pub(super) dir: PathBuf,
    pub(super) store_on_get: bool,
    pub(super) load_all_on_init: bool,
    pub(super) max_age: Option<Duration>,
    pub(super) format: Format,
    pub(super) uncached: HashSet<String>,
    pub(super) on_store: Box<dyn Fn() + Send + Sync>,
}

impl<S: Source> CachedSourceBuilder<S> {
    pub(super) fn new(source: S, dir: PathBuf) -> Self {
        Self {
            source,
            dir,
            store_on_get: true,
            load_all_on_init: false,
            max_age: None,
            format: Format::default(),
            uncached: HashSet::new(),
            on_store: Box::new(|| ()),
        }
    }

    /// Whether a get writes what it fetched to the folder, as it does by default, or only keeps it in memory.
    pub fn store_on_get(self, store_on_get: bool) -> Self {
        Self {
            store_on_get,
            ..self
        }
    }

    /// Whether `build` makes a full update if nothing valid is cached. By default it doesn't.
    pub fn load_all_on_init(self, load_all_on_init: bool) -> Self {
        Self {
            load_all_on_init,
            ..self
        }
    }

    /// Fetches a value again once it is this old, if the source is in reach.
    pub fn max_age(self, max_age: Duration) -> Self {
        Self {
            max_age: Some(max_age),
            ..self
        }
    }

    /// How values are stored.
    pub fn format(self, format: Format) -> Self {
        Self { format, ..self }
    }

    /// Keys that always go to the source.
    pub fn uncached(mut self, keys: impl IntoIterator<Item: Into<String>>) -> Self {
        self.uncached.extend(keys.into_iter().map(Into::into));
        self
    }

    /// Calls `callback` after each get or full update that stored something.
    pub fn on_store(self, callback: impl Fn() + Send + Sync + 'static) -> Self {
        Self {
            on_store: Box::new(callback),
            ..self
        }
    }
}

impl<S> fmt::Debug for CachedSourceBuilder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedSourceBuilder")
            .field("dir", &self.dir)
            .finish_non_exhaustive()
    }
}
