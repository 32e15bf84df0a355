//! Plain bytes in and out of a store, and a look at its folder.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    time::UNIX_EPOCH,
};

use cache_core::{
    Error,
    backend::{Address, Backend, Found, Record},
};
use cache_disk::DiskStore;
use tempfile::TempDir;

pub(crate) fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64
}

pub(crate) fn new_store() -> (TempDir, DiskStore) {
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::open(&dir).unwrap();
    (dir, store)
}

/// A folder in memory where there is such a thing. Some disks take milliseconds to delete a file.
pub(crate) fn quick_dir() -> TempDir {
    (tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())).unwrap()
}

/// A key in the shard `users/acme/v1.shard`.
pub(crate) fn at(key: &str) -> Address<'_> {
    Address {
        table: "users",
        tenant: "acme",
        freshness: "v1",
        read_at: now(),
        key: key.as_bytes(),
    }
}

pub(crate) fn record(value: impl AsRef<[u8]>) -> Record {
    Record {
        value: value.as_ref().to_vec(),
        ..Record::default()
    }
}

pub(crate) trait Plain: Backend {
    fn try_set(&self, at: Address<'_>, value: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.put(&at, &record(value), u64::MAX)
    }

    #[track_caller]
    fn set(&self, at: Address<'_>, value: impl AsRef<[u8]>) {
        assert!(self.try_set(at, value).unwrap());
    }

    #[track_caller]
    fn text(&self, at: Address<'_>) -> Option<String> {
        match self.get(&at).unwrap() {
            Found::Record(record) => Some(String::from_utf8(record.value).unwrap()),
            Found::Nothing | Found::OtherFreshness => None,
        }
    }

    /// Looks without counting as use.
    #[track_caller]
    fn has(&self, at: Address<'_>) -> bool {
        self.text(Address { read_at: 0, ..at }).is_some()
    }
}

impl Plain for DiskStore {}

/// A process that runs one ignored test on the store in `dir`.
pub(crate) fn child(test: &str, dir: &Path) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command
        .args(["--ignored", "--exact", test])
        .env("STORE", dir);
    command
}

/// The folder that a [`child`] was given.
pub(crate) fn given_dir() -> PathBuf {
    env::var_os("STORE")
        .expect("only for a child process")
        .into()
}

/// Every file below `dir`, in order. Links are not followed.
pub(crate) fn files(dir: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            found.extend(files(&entry.path()));
        } else {
            found.push(entry.path());
        }
    }
    found.sort();
    found
}

pub(crate) fn size(dir: &Path) -> u64 {
    (files(dir).iter().map(|file| file.metadata().unwrap().len())).sum()
}
