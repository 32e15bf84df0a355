//! The connections to whichever database is at a path now: one that writes, and some that read.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
};

use cache_core::{
    Error, ErrorKind,
    backend::{error, io_error},
};
use cache_signal::{PerProcess, is_absent};
use rusqlite::{Connection, ErrorCode};

use super::{
    connection::{self, Commit, Waiting, is_busy},
    fault::{Fault, Outcome},
};
use crate::shards::SCHEMA_VERSION;

const IDLE_READERS: usize = 8;

pub(super) struct File {
    path: PathBuf,
    connections: PerProcess<Connections>,
    /// Brief from a wait in vain until the next write that succeeds.
    waiting: Waiting,
}

/// The lock order is `writer`, then `readers`.
#[derive(Default)]
struct Connections {
    writer: Mutex<Option<Open>>,
    readers: Mutex<Vec<Open>>,
}

struct Open {
    database: Connection,
    identity: Option<Identity>,
}

/// A device and an inode.
type Identity = (u64, u64);

impl File {
    pub(super) fn new(path: PathBuf) -> Self {
        Self {
            path,
            connections: PerProcess::new(),
            waiting: Waiting::default(),
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Runs `work` on one snapshot. `None` means that there is no store yet.
    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> Outcome<T>,
    ) -> Result<Option<T>, Error> {
        let (identity, connections) = (self.identity()?, self.connections.get());
        let idle = {
            let mut readers = lock(&connections.readers);
            readers.retain(|open| open.identity == identity);
            readers.pop().map(|open| open.database)
        };
        if idle.is_none() {
            self.close_writer_if(|open| open.identity != identity);
        }
        let run = || {
            let database = match idle {
                None if identity.is_some() => connection::open_reader(&self.path, &self.waiting)?,
                idle => idle,
            };
            let Some(mut database) = database else {
                self.close_writer_if(|_| true);
                return Ok(None);
            };
            self.waiting.apply(&mut database)?;
            let done = connection::read(&database, work)?;
            let mut readers = lock(&connections.readers);
            if readers.len() < IDLE_READERS {
                readers.push(Open { database, identity });
            }
            Ok(Some(done))
        };
        run().map_err(|fault| self.fail(fault))
    }

    /// Runs `work` as one transaction, after creating the store if need be.
    pub(super) fn write<T>(
        &self,
        commit: Commit,
        work: impl FnOnce(&Connection) -> Outcome<T>,
    ) -> Result<T, Error> {
        let mut writer = lock(&self.connections.get().writer);
        let identity = self.identity()?;
        if writer.take_if(|open| open.identity != identity).is_some() || identity.is_none() {
            lock(&self.connections.get().readers).clear();
            self.create_folder()?;
        }
        let mut open = match writer.take() {
            Some(open) => open,
            None => Open {
                database: (connection::open_writer(&self.path, &self.waiting))
                    .map_err(|fault| self.fail(fault))?,
                identity: identity.or(self.identity()?),
            },
        };
        let done = (self.waiting.apply(&mut open.database))
            .and_then(|()| connection::write(&open.database, commit, work))
            .map_err(|fault| self.fail(fault))?;
        *writer = Some(open);
        self.waiting.set_brief(false);
        Ok(done)
    }

    /// A checkpoint and a synced `write`, which are better left undone than waited for.
    pub(super) fn tidy(&self, work: impl FnOnce(&Connection) -> Outcome<()>) {
        let waiting = Waiting::default();
        waiting.set_brief(true);
        let _ = connection::open_writer(&self.path, &waiting).and_then(|database| {
            database.execute_batch("PRAGMA wal_checkpoint(passive)")?;
            connection::write(&database, Commit::Synced, work)
        });
    }

    /// Whether there is a file with something in it.
    pub(super) fn exists(&self) -> Result<bool, Error> {
        Ok(self.identity()?.is_some())
    }

    pub(super) fn create_folder(&self) -> Result<(), Error> {
        let folder = self.path.parent().unwrap_or(&self.path);
        let created = fs::create_dir_all(folder);
        created.map_err(|cause| self.io_error("create the folder of", &cause))
    }

    pub(super) fn io_error(&self, verb: &str, cause: &io::Error) -> Error {
        io_error(format_args!("cannot {verb} {}", self.path.display()), cause)
    }

    /// Goes by the path alone: closing a handle of our own would end SQLite's locks.
    fn identity(&self) -> Result<Option<Identity>, Error> {
        match fs::metadata(&self.path) {
            Ok(found) if !found.is_file() => {
                Err(self.io_error("open", &io::Error::other("it is not a regular file")))
            }
            Ok(found) => Ok((found.len() > 0).then(|| identity(&found))),
            Err(cause) if is_absent(&cause) => Ok(None),
            Err(cause) => Err(self.io_error("open", &cause)),
        }
    }

    /// A writer that is busy looks after itself.
    fn close_writer_if(&self, condition: impl FnOnce(&mut Open) -> bool) {
        if let Ok(mut writer) = self.connections.get().writer.try_lock() {
            writer.take_if(condition);
        }
    }

    /// Also starts afresh, so that nothing is remembered of a file that someone may mend.
    fn fail(&self, fault: Fault) -> Error {
        let mut kind = ErrorKind::Store;
        match &fault {
            Fault::Sqlite(cause) if is_busy(cause) => self.waiting.set_brief(true),
            Fault::Sqlite(cause) if cause.sqlite_error_code() == Some(ErrorCode::DiskFull) => {
                kind = ErrorKind::Full;
            }
            _ => {
                self.close_writer_if(|_| true);
                lock(&self.connections.get().readers).clear();
            }
        }
        let cause = match fault {
            Fault::Sqlite(cause) => cause.to_string(),
            Fault::UnsoundLog => "the invalidation log is damaged".into(),
            Fault::DamagedRecord => "a record is damaged".into(),
            Fault::OtherSchema(version) => {
                format!(
                    "the schema has version {version}, and this release knows only {SCHEMA_VERSION}"
                )
            }
        };
        error(
            kind,
            format_args!("SQLite file {}: {cause}", self.path.display()),
        )
    }
}

#[cfg(unix)]
fn identity(file: &fs::Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

/// Other systems let nobody delete or replace a database that is open.
#[cfg(not(unix))]
fn identity(_: &fs::Metadata) -> Identity {
    (0, 0)
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
