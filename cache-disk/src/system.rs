//! The seam through which tests step the clock, restart the machine and make file operations fail.

use std::{
    fmt::Debug,
    fs::File,
    io,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

pub use cache_signal::OpenFile;

/// A file operation other than a write or a sync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Operation {
    Open,
    List,
    CreateFolder,
    Rename,
    Remove,
    Lock,
    Signal,
}

/// What the store asks of the machine. The provided methods are the real thing.
pub trait System: Debug + Send + Sync + 'static {
    /// Nanoseconds since 1970.
    fn now(&self) -> u64 {
        let since = SystemTime::now().duration_since(UNIX_EPOCH);
        since.map_or(0, |since| since.as_nanos() as u64)
    }

    /// A number that changes when the machine restarts.
    fn boot(&self) -> Option<u64> {
        cache_signal::boot_id()
    }

    /// The longest wait for a lock.
    fn patience(&self) -> Duration {
        Duration::from_secs(10)
    }

    /// Runs before each operation. An error takes the place of the operation.
    fn permit(&self, _operation: Operation, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    /// Writes all of `bytes` at `offset`.
    fn write(&self, file: &OpenFile, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_at(bytes, offset)
    }

    /// Makes the content of `file` outlast a power loss.
    fn sync(&self, file: &OpenFile) -> io::Result<()> {
        file.file().sync_data()
    }

    /// Makes the names in a folder outlast a power loss.
    fn sync_folder(&self, dir: &Path) -> io::Result<()> {
        // Other systems can't open a folder, and sync a name along with its file.
        if cfg!(unix) {
            File::open(dir)?.sync_all()?;
        }
        Ok(())
    }
}

#[derive(Debug)]
pub(crate) struct Machine;

impl System for Machine {}
