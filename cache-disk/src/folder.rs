//! The layout of the store's folder, and every operation on its entries. No link is followed.

use std::{
    fs::{self, DirBuilder, FileType},
    io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cache_core::backend::{Address, Tables};
use cache_signal::{Access, Lock, Locks, OpenFile, is_absent, outlast_recent_looks};
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    names::{escape, is_escaped},
    system::{Operation, System},
};

// No escaped name begins with a dot.
pub(crate) const LOG: &str = ".vcache-log";
pub(crate) const SIGNAL: &str = ".vcache-signal";
pub(crate) const USAGE: &str = ".vcache-usage";
const LOCKS: &str = ".vcache-locks";
/// A file that is still being written, under the lock of the file that it will replace.
pub(crate) const DRAFT: &str = ".vcache-draft";

pub(crate) const LOG_LOCK: u128 = u128::from_le_bytes(*b"log@vcache......");
pub(crate) const BUDGET_LOCK: u128 = u128::from_le_bytes(*b"budget@vcache...");

/// The wait for a lock that the last wait didn't get. Its holder may be stopped in a debugger.
const BRIEF_WAIT: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(crate) struct Folder {
    pub(crate) root: PathBuf,
    pub(crate) system: Arc<dyn System>,
    pub(crate) locks: Locks,
    private: bool,
    /// The low half of the name of a lock that seems stuck, or 0.
    stuck: AtomicU64,
}

/// The folder of one tenant of one table.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub(crate) dir: PathBuf,
    /// Held for every change to the files in `dir`.
    pub(crate) lock: u128,
}

impl Place {
    pub(crate) fn shard(&self, freshness: &str) -> PathBuf {
        self.dir.join(escape(freshness) + ".shard")
    }

    fn with_table(&self) -> impl DoubleEndedIterator<Item = &Path> {
        self.dir.parent().into_iter().chain([self.dir.as_path()])
    }
}

impl Folder {
    pub(crate) fn new(root: PathBuf, private: bool, system: Arc<dyn System>) -> Self {
        let locks = Locks::new(root.join(LOCKS));
        Self {
            root,
            system,
            locks,
            private,
            stuck: AtomicU64::new(0),
        }
    }

    pub(crate) fn place_of(&self, at: &Address<'_>) -> Place {
        self.place(&escape(at.table), &escape(at.tenant))
    }

    fn place(&self, table: &str, tenant: &str) -> Place {
        Place {
            dir: self.root.join(table).join(tenant),
            lock: xxh3_128(format!("{table}/{tenant}").as_bytes()),
        }
    }

    /// Whether the place is there, with no link on the way.
    pub(crate) fn has(&self, place: &Place) -> io::Result<bool> {
        for dir in place.with_table() {
            if !kind(dir)?.is_some_and(|kind| kind.is_dir()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The folder names of the tables that may be among `tables`.
    pub(crate) fn tables(&self, tables: Tables<'_>) -> io::Result<Vec<String>> {
        let Tables::Named(name) = tables else {
            return self.subfolders(&self.root);
        };
        let name = escape(name);
        let exists = kind(&self.root.join(&name))?.is_some_and(|kind| kind.is_dir());
        Ok(exists.then_some(name).into_iter().collect())
    }

    /// The places in a folder that [`Self::tables`] gave.
    pub(crate) fn places(&self, table: &str) -> io::Result<Vec<Place>> {
        let tenants = self.subfolders(&self.root.join(table))?;
        Ok((tenants.iter().map(|tenant| self.place(table, tenant))).collect())
    }

    /// The regular files of a place that are named like shards.
    pub(crate) fn shards(&self, place: &Place) -> io::Result<Vec<PathBuf>> {
        let names = self.list(&place.dir, |name, kind| {
            kind.is_file() && name.strip_suffix(".shard").is_some_and(is_escaped)
        })?;
        Ok(names.iter().map(|name| place.dir.join(name)).collect())
    }

    fn subfolders(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.list(dir, |name, kind| kind.is_dir() && is_escaped(name))
    }

    fn list(&self, dir: &Path, wanted: fn(&str, FileType) -> bool) -> io::Result<Vec<String>> {
        self.system.permit(Operation::List, dir)?;
        let mut names = Vec::new();
        for entry in if_present(fs::read_dir(dir))?.into_iter().flatten() {
            if let Some(entry) = if_present(entry)?
                && let Some(kind) = if_present(entry.file_type())?
                && let Ok(name) = entry.file_name().into_string()
                && wanted(&name, kind)
            {
                names.push(name);
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    pub(crate) fn open(&self, path: &Path) -> io::Result<Option<OpenFile>> {
        self.system.permit(Operation::Open, path)?;
        if_present(OpenFile::open(path, Access::Existing))
    }

    /// Waits for a lock, and makes the store's folder if it is missing.
    pub(crate) fn lock(&self, name: u128) -> io::Result<Lock> {
        let is_stuck = self.stuck.load(Relaxed) == name as u64;
        let patience = if is_stuck {
            BRIEF_WAIT
        } else {
            self.system.patience()
        };
        let lock = self.locking(|locks| locks.lock(name, patience));
        match &lock {
            Ok(_) if is_stuck => self.stuck.store(0, Relaxed),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                self.stuck.store(name as u64, Relaxed)
            }
            _ => {}
        }
        lock
    }

    pub(crate) fn try_lock(&self, name: u128) -> io::Result<Option<Lock>> {
        self.locking(|locks| locks.try_lock(name))
    }

    fn locking<T>(&self, attempt: impl Fn(&Locks) -> io::Result<T>) -> io::Result<T> {
        self.system.permit(Operation::Lock, self.locks.path())?;
        if let Some(lock) = if_present(attempt(&self.locks))? {
            return Ok(lock);
        }
        self.system.permit(Operation::CreateFolder, &self.root)?;
        if self.root.is_file() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        self.builder().recursive(true).create(&self.root)?;
        attempt(&self.locks)
    }

    /// Makes the folders of a place whose lock is held.
    pub(crate) fn create(&self, place: &Place) -> io::Result<()> {
        let create = |dir: &Path| {
            self.system.permit(Operation::CreateFolder, dir)?;
            match self.builder().create(dir) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    if fs::symlink_metadata(dir)?.is_dir() {
                        return Ok(());
                    }
                    let cause = format!("{} is a link or a file", dir.display());
                    Err(io::Error::other(cause))
                }
                other => other,
            }
        };
        // The table's folder goes with its last tenant, whose lock is another.
        for _ in 0..8 {
            if if_present(place.with_table().try_for_each(create))?.is_some() {
                return Ok(());
            }
        }
        Err(io::ErrorKind::NotFound.into())
    }

    fn builder(&self) -> DirBuilder {
        #[cfg_attr(not(unix), allow(unused_mut))]
        let mut builder = DirBuilder::new();
        // Elsewhere a folder inherits its access rights, and a user's cache folder is private.
        if self.private {
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        }
        builder
    }

    /// Has `fill` write a draft, which then takes the place of `path` in one step.
    pub(crate) fn replace<T>(
        &self,
        path: &Path,
        fill: impl FnOnce(OpenFile) -> io::Result<T>,
    ) -> io::Result<T> {
        let draft = path.with_file_name(DRAFT);
        self.remove(&draft)?;
        let attempt = || {
            self.system.permit(Operation::Open, &draft)?;
            let filled = fill(OpenFile::open(&draft, Access::Create)?)?;
            self.system.permit(Operation::Rename, path)?;
            fs::rename(&draft, path)?;
            outlast_recent_looks();
            Ok(filled)
        };
        attempt().inspect_err(|_| _ = self.remove(&draft))
    }

    /// Removes a file, and tells whether there was one.
    pub(crate) fn remove(&self, path: &Path) -> io::Result<bool> {
        self.system.permit(Operation::Remove, path)?;
        let removed = if_present(fs::remove_file(path))?;
        Ok(removed.inspect(|()| outlast_recent_looks()).is_some())
    }

    /// Removes the folders of a place, as far as they are empty.
    pub(crate) fn prune(&self, place: &Place) {
        _ = place.with_table().rev().try_for_each(fs::remove_dir);
    }

    /// Removes the store's own files, and its folder unless something else is in it.
    pub(crate) fn remove_root(&self) -> io::Result<()> {
        for name in [DRAFT, USAGE, LOCKS, LOG, SIGNAL] {
            self.remove(&self.root.join(name))?;
        }
        fs::remove_dir(&self.root)
    }

    /// Whether the store's folder, or one above it, keeps this process out.
    pub(crate) fn is_closed(&self) -> bool {
        if_present(fs::metadata(self.root.join("."))).is_err()
    }

    /// Makes the names in the store's own folder outlast a power loss.
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.system.sync_folder(&self.root)
    }
}

/// The length of a file, or 0 if it can't be told.
pub(crate) fn len(path: &Path) -> u64 {
    fs::symlink_metadata(path).map_or(0, |found| found.len())
}

pub(crate) fn kind(path: &Path) -> io::Result<Option<FileType>> {
    Ok(if_present(fs::symlink_metadata(path))?.map(|found| found.file_type()))
}

fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_absent(&error) => Ok(None),
        other => other.map(Some),
    }
}
