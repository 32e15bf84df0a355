//! Locks as single bytes of one empty file, through record locks that belong to the open file.
//!
//! So they keep apart two copies of this library in one process, and also conflict with the locks of
//! release 0.1.0, which belong to a process. They don't keep apart threads that share the open file,
//! so we keep a list of the bytes that are held.
//!
//! Some systems have only the locks of a process, which all end when it closes any handle of the
//! file. For their sake each file is opened once.

use std::{
    collections::BTreeSet,
    fs, io, mem,
    os::fd::AsRawFd,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::forks;
use crate::{
    file::{Access, OpenFile},
    process::PerProcess,
};

const SET_LOCK: libc::c_int = cfg_select! {
    any(target_os = "linux", target_os = "android", target_os = "illumos", target_vendor = "apple") => libc::F_OFD_SETLK,
    _ => libc::F_SETLK,
};

#[derive(Debug)]
pub(super) struct LockFile {
    pub(super) file: OpenFile,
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
        close_unused(&mut forks::files());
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
        let mut files = forks::files();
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
        match self.set_by(SET_LOCK, byte, kind) {
            // The kernel is too old for it.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                self.set_by(libc::F_SETLK, byte, kind)
            }
            other => other,
        }
    }

    fn set_by(
        &self,
        command: libc::c_int,
        byte: libc::off_t,
        kind: libc::c_short,
    ) -> io::Result<()> {
        // SAFETY: all zeros is a valid `flock`, and both commands only read it.
        let status = unsafe {
            let mut range: libc::flock = mem::zeroed();
            range.l_type = kind;
            range.l_whence = libc::SEEK_SET as _;
            range.l_start = byte;
            range.l_len = 1;
            libc::fcntl(self.file.file().as_raw_fd(), command, &range)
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
