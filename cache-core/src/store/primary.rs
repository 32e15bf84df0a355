//! The store of the program's cached functions, settled at first use.

use std::{
    env,
    path::PathBuf,
    sync::{Arc, LazyLock, OnceLock},
};

use linkme::distributed_slice;

use super::{Store, link::Link};
use crate::{Error, ErrorKind, backend::error};

static PRIMARY: OnceLock<Arc<Link>> = OnceLock::new();

/// The settings of the whole program, for [`configure`].
#[derive(Clone, Debug, Default)]
#[must_use = "pass it to `configure`"]
pub struct Config {
    store: Option<Store>,
}

impl Config {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Keeps `persist` results in `store`, and shares invalidations with all who use it.
    pub fn store(mut self, store: impl Into<Store>) -> Self {
        self.store = Some(store.into());
        self
    }
}

/// Opens the default store, in the given folder if there is one. The root crate fills this in.
#[distributed_slice]
pub static VERSIONED_CACHE_DEFAULT_STORE: [fn(Option<PathBuf>) -> Option<Store>];

/// Tells whether the program links a `persist` function.
#[distributed_slice]
pub(crate) static VERSIONED_CACHE_NEEDS_STORE: [fn() -> bool];

/// Chooses the store of all cached functions. Call it once, at the start of `main`.
///
/// Without it, a program that has a `persist` function uses a folder of its own name in the
/// platform's cache folder, such as `~/.cache/<program>`. `VERSIONED_CACHE_DIR` names another, and
/// gives one to a program without `persist` too. Both need the feature `disk`.
///
/// ```
/// use versioned_cache::{Config, DiskStore, configure};
/// # let dir = tempfile::tempdir()?;
///
/// configure(Config::new().store(DiskStore::open(&dir)?))?;
/// assert!(configure(Config::new()).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// If the store is settled already: by an earlier `configure`, a cached call, an invalidation, or a
/// named cache's `get_or_compute`.
pub fn configure(config: Config) -> Result<(), Error> {
    let link = config.store.map_or_else(default_link, |store| store.0);
    PRIMARY.set(link).map_err(|_| {
        let problem = "the cache is already in use: call `configure` once, before any cached call";
        error(ErrorKind::InvalidInput, problem)
    })
}

pub(crate) fn primary() -> &'static Arc<Link> {
    PRIMARY.get_or_init(default_link)
}

fn default_link() -> Arc<Link> {
    let folder = env::var_os("VERSIONED_CACHE_DIR").filter(|folder| !folder.is_empty());
    let persists = VERSIONED_CACHE_NEEDS_STORE.iter().any(|needs| needs());
    let open = VERSIONED_CACHE_DEFAULT_STORE.first();
    let open = open.filter(|_| persists || folder.is_some());
    let store = open.and_then(|open| open(folder.map(PathBuf::from)));
    store.map_or_else(|| Link::new(None), |store| store.0)
}

/// Whether `VERSIONED_CACHE_OFF` is set to anything but a way of saying no.
pub(crate) fn is_off() -> bool {
    static OFF: LazyLock<bool> = LazyLock::new(|| {
        let value = env::var_os("VERSIONED_CACHE_OFF").unwrap_or_default();
        let value = value.to_string_lossy().trim().to_lowercase();
        !["", "0", "false", "no", "off"].contains(&value.as_str())
    });
    *OFF
}
