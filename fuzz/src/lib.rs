//! Opens a store whose one file holds a fuzzer's bytes.
//!
//! Under `cfg(fuzzing)` nearly every checksum passes, so that mutations reach the code behind them.

use std::{
    fs, io,
    path::Path,
    sync::{Arc, LazyLock},
};

use cache_disk::{
    DiskStore,
    system::{OpenFile, System},
};
use tempfile::TempDir;

/// The real machine, without the wait for the disk.
#[derive(Debug)]
struct NoSync;

impl System for NoSync {
    fn boot(&self) -> Option<u64> {
        // With none, the log needs no thread to settle it.
        None
    }

    fn sync(&self, _: &OpenFile) -> io::Result<()> {
        Ok(())
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

/// A store with `bytes` in the file `name`.
pub fn store_with(name: &str, bytes: &[u8]) -> DiskStore {
    static DIR: LazyLock<TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());
    let path = DIR.path().join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, bytes).unwrap();
    let builder = DiskStore::builder(DIR.path()).max_size(4096);
    builder.system(Arc::new(NoSync)).open().unwrap()
}
