//! Locks as single bytes of one empty file, through POSIX record locks.
//!
//! Those belong to a process, so a forked child has no part in them. In return they don't keep
//! threads apart, and closing any handle of the file ends them all. So a process opens each file
//! once, and keeps its own list of the bytes that it holds.

use std::{
    collections::BTreeSet,
    fs, io, mem,
    os::fd::AsRawFd,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use crate::{
    file::{Access, OpenFile},
    process::PerProcess,
};

/// Every lock file of this process. Files are opened and closed only under this mutex.
static FILES: PerProcess<Mutex<Vec<Arc<LockFile>>>> = PerProcess::new();

#[derive(Debug)]
struct LockFile {
    file: OpenFile,
    held: PerProcess<Mutex<BTreeSet<libc::off_t>>>,
}

#[derive(Debug, Default)]
pub(super) struct Table(PerProcess<Mutex<Option<Arc<LockFile>>>>);

#[derive(Debug)]
pub(super) struct Held {
    file: Arc<LockFile>,
    byte: libc::off_t,
}

impl Table {
    pub(super) fn try_lock(&self, path: &Path, name: u128) -> io::Result<Option<Held>> {
        let known = enter(&self.0).clone();
        let file = match known.filter(|known| known.file.len_if_linked().is_some()) {
            Some(file) => file,
            None => enter(&self.0).insert(LockFile::open(path)?).clone(),
        };
        let hash = xxhash_rust::xxh3::xxh3_64(&name.to_le_bytes());
        let byte = (hash >> (66 - libc::off_t::BITS)) as libc::off_t;
        if !enter(&file.held).insert(byte) {
            return Ok(None);
        }
        let Err(error) = file.set(byte, libc::F_WRLCK as _) else {
            return Ok(Some(Held { file, byte }));
        };
        enter(&file.held).remove(&byte);
        match error.raw_os_error() {
            Some(libc::EAGAIN | libc::EACCES | libc::EINTR) => Ok(None),
            _ => Err(error),
        }
    }

    pub(super) fn follow_path(&self) {
        enter(&self.0).take_if(|known| known.file.len_if_current().is_none());
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        enter(&self.0).take();
        close_unused(&mut enter(&FILES));
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut held = enter(&self.file.held);
        if held.remove(&self.byte) {
            // Unlocking a byte that we hold has no way to fail.
            _ = self.file.set(self.byte, libc::F_UNLCK as _);
        }
    }
}

impl LockFile {
    fn open(path: &Path) -> io::Result<Arc<Self>> {
        let mut files = enter(&FILES);
        close_unused(&mut files);
        if let Ok(found) = fs::symlink_metadata(path)
            && let Some(open) = files.iter().find(|open| open.file.is(&found))
        {
            return Ok(open.clone());
        }
        let file = OpenFile::open(path, Access::Create)?;
        let held = PerProcess::new();
        Ok(files.push_mut(Arc::new(Self { file, held })).clone())
    }

    fn set(&self, byte: libc::off_t, kind: libc::c_short) -> io::Result<()> {
        // SAFETY: all zeros is a valid `flock`, and `F_SETLK` only reads it.
        let status = unsafe {
            let mut range: libc::flock = mem::zeroed();
            range.l_type = kind;
            range.l_whence = libc::SEEK_SET as _;
            range.l_start = byte;
            range.l_len = 1;
            libc::fcntl(self.file.file().as_raw_fd(), libc::F_SETLK, &range)
        };
        match status {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}

fn close_unused(files: &mut Vec<Arc<LockFile>>) {
    files.retain(|file| Arc::strong_count(file) > 1);
}

fn enter<T: Default + Send>(mutex: &PerProcess<Mutex<T>>) -> MutexGuard<'_, T> {
    mutex.get().lock().unwrap_or_else(PoisonError::into_inner)
}
