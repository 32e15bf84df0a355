//! The store in a folder, which is also the default one.

use std::{
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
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
        open(self.0).map(DiskStore)
    }
}

impl From<DiskStore> for Store {
    fn from(store: DiskStore) -> Self {
        store.0
    }
}

fn open(builder: cache_disk::Builder) -> Result<Store, Error> {
    let opened = builder.open()?;
    if let Some(file_system) = opened.network_file_system() {
        let folder = opened.dir().display();
        tracing::warn!(
            target: "versioned_cache", %folder, file_system,
            "the cache folder is on a network file system, where invalidations don't reach other \
             machines: use a local folder, or PostgreSQL or Redis to share a store"
        );
    }
    Ok(store::new(opened))
}

cache_core::enlist!(
    VERSIONED_CACHE_DEFAULT_STORE,
    fn(Option<PathBuf>) -> Option<Store>,
    open_default
);

fn open_default(named: Option<PathBuf>) -> Option<Store> {
    // A folder that the user named may carry the invalidations of others, which must not be missed.
    let optional = named.is_none();
    let Some(dir) = named.or_else(|| program_dir().inspect(|dir| remove_idle_builds(dir))) else {
        tracing::warn!(target: "versioned_cache", "there is no cache folder: set VERSIONED_CACHE_DIR");
        return None;
    };
    let builder = cache_disk::DiskStore::builder(dir).private(true);
    let warn = |error: &Error| tracing::warn!(target: "versioned_cache", %error, "cannot open the cache folder");
    open(builder.optional(optional)).inspect_err(warn).ok()
}

/// Cargo ends the name of a test or benchmark with a hash of its build settings, so each leaves
/// many folders behind. Such a program removes those that have gone unused.
fn remove_idle_builds(own: &Path) {
    const MAX_IDLE: Duration = Duration::from_secs(7 * 24 * 3600);
    let is_of_a_build = |dir: &Path| {
        let hash = dir
            .file_name()
            .and_then(|name| name.to_str()?.rsplit_once('-'));
        hash.is_some_and(|(_, hash)| {
            hash.len() == 16 && hash.bytes().all(|it| it.is_ascii_hexdigit())
        })
    };
    let beside = own
        .parent()
        .filter(|_| is_of_a_build(own))
        .map(fs::read_dir);
    for entry in beside.into_iter().flatten().flatten().flatten() {
        let dir = entry.path();
        if dir != own && is_of_a_build(&dir) && entry.file_type().is_ok_and(|it| it.is_dir()) {
            // What can't be removed now stays for the next program.
            _ = cache_disk::DiskStore::open(dir).and_then(|store| store.remove_if_idle(MAX_IDLE));
        }
    }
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
