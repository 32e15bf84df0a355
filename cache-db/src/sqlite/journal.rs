//! Reads and writes the log in transactions: mends it, signals changes, and decides when to sync.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use cache_core::{
    Error,
    backend::{Changes, Mark, Position, Stamps},
};
use cache_signal::{PerProcess, SignalFile};
use rusqlite::Connection;

use super::{
    connection::{Commit, space_checkpoints},
    fault::{Fault, Outcome},
    file::{File, lock},
    log::{BOOT, Log},
};
use crate::log::now;

/// A burst is more than this many invalidations, each within `BURST_GAP` of the last.
const BURST: u32 = 8;
const BURST_GAP: Duration = Duration::from_millis(50);
/// After this long without an invalidation, whoever follows the log syncs it.
const QUIET: Duration = Duration::from_millis(500);

pub(super) struct Journal {
    file: Arc<File>,
    signal: SignalFile,
    streak: PerProcess<Mutex<Streak>>,
}

/// This process's run of invalidations in quick succession.
#[derive(Default)]
struct Streak {
    length: u32,
    last: Option<Instant>,
}

impl Journal {
    pub(super) fn new(file: Arc<File>, signal: PathBuf) -> Self {
        Self {
            file,
            signal: SignalFile::new(signal),
            streak: PerProcess::new(),
        }
    }

    pub(super) fn create(&self) -> Result<(), Error> {
        if self.read(None, |_, _| Ok(()))?.is_none() {
            self.file.write(Commit::Unsynced, |_| Ok(()))?;
        }
        self.signal.create()
    }

    pub(super) fn establish(&self) -> Result<(), Error> {
        self.create()?;
        self.signal.establish()
    }

    pub(super) fn changes(&self, since: Option<Position>) -> Result<Changes, Error> {
        let signal = self.signal.watch()?;
        let found = self.read(since, |database, log| {
            let quiet = Duration::from_nanos(now().abs_diff(log.written_at)) > QUIET;
            Ok((
                log.changes(database, since)?,
                quiet && log.unsynced_boot.is_some(),
            ))
        })?;
        let Some((changes, unsettled)) = found else {
            return Ok(Changes {
                position: Position::ABSENT,
                marks: (since == Some(Position::ABSENT)).then(Vec::new),
                signal,
            });
        };
        if unsettled {
            self.settle();
        }
        Ok(Changes { signal, ..changes })
    }

    pub(super) fn stamps(&self, marks: &[Mark]) -> Result<Stamps, Error> {
        let found = self.read(None, |database, log| log.stamps(database, marks))?;
        Ok(found.unwrap_or_else(|| Stamps {
            position: Position::ABSENT,
            floor: 0,
            latest: vec![0; marks.len()],
        }))
    }

    pub(super) fn invalidate(
        &self,
        since: Option<Position>,
        marks: &[Mark],
    ) -> Result<Changes, Error> {
        let signal = self.signal.watch()?;
        let length = {
            let streak = lock(self.streak.get());
            let goes_on = streak.last.is_some_and(|last| last.elapsed() < BURST_GAP);
            if goes_on {
                streak.length.saturating_add(1)
            } else {
                1
            }
        };
        let append = |database: &Connection, log: Log| {
            let changes = log.changes(database, since)?;
            let position = log.append(database, marks)?;
            Ok(Changes {
                position,
                ..changes
            })
        };
        let hasty = || {
            // An unsound log is for the synced attempt to mend, from where this one began.
            self.file.write(Commit::Unsynced, |database| {
                let attempt = unless_unsound(database, since, |database, log| {
                    log.unsynced_boot.map(|_| append(database, log)).transpose()
                });
                Ok(attempt?.flatten())
            })
        };
        let changes = match (length > BURST).then(hasty).transpose()?.flatten() {
            Some(changes) => changes,
            None => self.write(since, |database, mut log| {
                log.unsynced_boot = BOOT.filter(|_| length >= BURST);
                space_checkpoints(database, length >= BURST)?;
                append(database, log)
            })?,
        };
        self.signal.raise()?;
        let last = Some(Instant::now());
        *lock(self.streak.get()) = Streak { length, last };
        Ok(Changes { signal, ..changes })
    }

    /// Runs `work` on a sound log, unless there is no store.
    fn read<T>(
        &self,
        since: Option<Position>,
        work: impl Fn(&Connection, Log) -> Outcome<T>,
    ) -> Result<Option<T>, Error> {
        let found = (self.file).read(|database| unless_unsound(database, since, &work))?;
        let Some(None) = found else {
            return Ok(found.flatten());
        };
        let done = self.write(since, work)?;
        self.signal.raise()?;
        Ok(Some(done))
    }

    /// Runs `work` in a synced transaction, in a new epoch if the log proves unsound.
    fn write<T>(
        &self,
        since: Option<Position>,
        work: impl Fn(&Connection, Log) -> Outcome<T>,
    ) -> Result<T, Error> {
        self.file.write(Commit::Synced, |database| {
            if let Some(done) = unless_unsound(database, since, &work)? {
                return Ok(done);
            }
            Log::start_epoch(database, false)?;
            work(database, Log::read(database, since)?)
        })
    }

    /// Syncs the end of a burst, so that the next boot keeps the cache.
    fn settle(&self) {
        self.file.tidy(|database| {
            let mut log = Log::read(database, None)?;
            log.unsynced_boot
                .take()
                .map_or(Ok(()), |_| log.write(database))
        });
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        if lock(self.streak.get()).length >= BURST && self.file.exists().unwrap_or(false) {
            self.settle();
        }
    }
}

/// Runs `work`, and gives `None` if the log proves unsound. Marks that it has written by then may
/// stay: the flaw stays too, and a mark too many costs only a miss.
fn unless_unsound<T>(
    database: &Connection,
    since: Option<Position>,
    work: impl Fn(&Connection, Log) -> Outcome<T>,
) -> Outcome<Option<T>> {
    match Log::read(database, since).and_then(|log| work(database, log)) {
        Err(Fault::UnsoundLog) => Ok(None),
        other => other.map(Some),
    }
}
