//! Named locks between threads and processes, which end when their holder dies.

#[cfg(unix)]
mod forks;
#[cfg_attr(unix, path = "locks/byte_ranges.rs")]
#[cfg_attr(not(unix), path = "locks/file_per_name.rs")]
mod system;

use std::{
    io,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use cache_core::backend::Lease;

/// Any number of locks at one path.
#[derive(Debug)]
pub struct Locks {
    path: PathBuf,
    table: system::Table,
}

/// A lock that is held until dropped. A forked child neither holds nor releases its parent's.
#[derive(Debug)]
pub struct Lock {
    _held: system::Held,
}

impl Lease for Lock {}

impl Locks {
    /// Touches no file.
    pub fn new(path: PathBuf) -> Self {
        let table = system::Table::default();
        Self { path, table }
    }

    /// Where the locks are.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Takes the lock `name` unless someone has it, be it another thread of this process. Makes
    /// the file if need be, and fails with `NotFound` if its folder is missing.
    pub fn try_lock(&self, name: u128) -> io::Result<Option<Lock>> {
        let held = self.table.try_lock(&self.path, name)?;
        Ok(held.map(|_held| Lock { _held }))
    }

    /// Waits for the lock `name`, and fails with `TimedOut` after `patience`.
    pub fn lock(&self, name: u128, patience: Duration) -> io::Result<Lock> {
        let mut start = None;
        loop {
            if let Some(lock) = self.try_lock(name)? {
                return Ok(lock);
            }
            // The system's own waiting has no time limit, and a holder may have been stopped.
            let waited = start.get_or_insert_with(Instant::now).elapsed();
            if waited >= patience {
                let cause = format!("someone else has held the lock for {patience:?}");
                return Err(io::Error::new(io::ErrorKind::TimedOut, cause));
            } else if waited < Duration::from_micros(20) {
                thread::yield_now();
            } else {
                thread::sleep((waited / 4).min(Duration::from_millis(1)));
            }
        }
    }

    /// Makes sure that the next lock is taken in the file that is at the path now. Otherwise a
    /// folder that was moved away goes unnoticed for up to 10 ms.
    pub fn follow_path(&self) {
        self.table.follow_path();
    }
}
