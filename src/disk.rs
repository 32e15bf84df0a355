//! The store in a folder, which is also the default one.

use std::{
    env,
    path::{Path, PathBuf},
};

use cache_core::store::{self, VERSIONED_CACHE_DEFAULT_STORE};

use crate::{Error, Store};

/// A store in a folder of shard files, which any number of processes on one machine may share.
///
/// Needs the feature `disk`, which is on by default.
///
/// ```
/// use versioned_cache::{Config, DiskStore, configure};
/// # let dir = tempfile::tempdir()?;
///
/// let store = DiskStore::builder(&dir).budget(4 << 30).open()?;
/// configure(Config::new().store(store))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct DiskStore(Store);

/// The limits of a [`DiskStore`] that is about to be opened.
#[derive(Clone, Debug)]
#[must_use = "call `open` to get the store"]
pub struct DiskStoreBuilder(cache_disk::Builder);

impl DiskStore {
    /// Opens the store in `dir` with the default limits. Nothing is created until the first write.
    ///
    /// # Errors
    /// If `dir` is no path at all. A folder that is missing or can't be written gives misses instead.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Self::builder(dir).open()
    }

    /// Begins a store in `dir` with limits of its own.
    pub fn builder(dir: impl AsRef<Path>) -> DiskStoreBuilder {
        DiskStoreBuilder(cache_disk::DiskStore::builder(dir))
    }
}

impl DiskStoreBuilder {
    /// The most bytes in one shard, and so the limit of one value. The default is 256 MiB.
    pub fn max_size(self, bytes: u64) -> Self {
        Self(self.0.max_size(bytes))
    }

    /// The share of a full shard's records that stay, from 0 to 0.95. The default is 0.8.
    pub fn cap(self, cap: f64) -> Self {
        Self(self.0.cap(cap))
    }

    /// The most bytes in the whole folder. The default is 1 GiB.
    pub fn budget(self, bytes: u64) -> Self {
        Self(self.0.budget(bytes))
    }

    /// Opens the store.
    ///
    /// # Errors
    /// If a limit is out of its range.
    pub fn open(self) -> Result<DiskStore, Error> {
        self.0.open().map(store::new).map(DiskStore)
    }
}

impl From<DiskStore> for Store {
    fn from(store: DiskStore) -> Self {
        store.0
    }
}

#[linkme::distributed_slice(VERSIONED_CACHE_DEFAULT_STORE)]
fn open_default(dir: Option<PathBuf>) -> Option<Store> {
    let Some(dir) = dir.or_else(program_dir) else {
        tracing::warn!(target: "versioned_cache", "there is no cache folder: set VERSIONED_CACHE_DIR");
        return None;
    };
    let opened = cache_disk::DiskStore::builder(dir).private(true).open();
    let warn = |error: &Error| tracing::warn!(target: "versioned_cache", %error, "cannot open the cache folder");
    opened.inspect_err(warn).ok().map(store::new)
}

/// A folder of the program's name in the platform's cache folder.
fn program_dir() -> Option<PathBuf> {
    let program = env::current_exe().ok()?;
    let name = if cfg!(windows) {
        program.file_stem()
    } else {
        program.file_name()
    };
    // Linux says so of a program whose file was replaced while it runs.
    let name = name?.to_string_lossy();
    Some(dirs::cache_dir()?.join(name.trim_end_matches(" (deleted)")))
}
