//! Locks as files that exist while they are held, for systems without POSIX record locks.

use std::{
    fs::{self, TryLockError},
    io::{self, ErrorKind},
    path::Path,
};

use crate::file::{Access, OpenFile};

#[derive(Debug, Default)]
pub(super) struct Table {}

#[derive(Debug)]
pub(super) struct Held(OpenFile);

impl Table {
    pub(super) fn try_lock(&self, path: &Path, name: u128) -> io::Result<Option<Held>> {
        let path = path.with_added_extension(format!("{name:032x}"));
        let file = match OpenFile::open(&path, Access::Create) {
            // That is how Windows answers while the last holder's file is being deleted.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                OpenFile::open(&path, Access::Create)?
            }
            other => other?,
        };
        match file.file().try_lock() {
            // The last holder may have removed the file since we opened it.
            Ok(()) => Ok(file.len_if_current().map(|_| Held(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub(super) fn follow_path(&self) {}
}

impl Drop for Held {
    fn drop(&mut self) {
        // A file that stays behind is taken over by the next holder.
        _ = fs::remove_file(self.0.path());
    }
}
