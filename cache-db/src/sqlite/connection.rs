//! Opens connections, makes sure of the schema, and runs transactions.

use std::{
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::{
    fault::{Fault, Outcome},
    log::Log,
};
use crate::shards::SCHEMA_VERSION;

const TABLES: i64 = 5;
/// SQLite's own waiting backs off so far that it rarely finds a gap between a busy writer's commits.
const RETRY: Duration = Duration::from_millis(1);

/// How long connections wait for a lock: about 2 s, or 10 ms once that has proved in vain.
#[derive(Default)]
pub(super) struct Waiting(AtomicBool);

impl Waiting {
    pub(super) fn set_brief(&self, brief: bool) {
        self.0.store(brief, Relaxed);
    }

    /// Sets the wait for the connection's next work.
    pub(super) fn apply(&self, database: &mut Connection) -> Outcome<()> {
        Ok(database.busy_handler(Some(self.handler()))?)
    }

    /// A plain function, since early versions of `rusqlite` take no closure.
    fn handler(&self) -> fn(i32) -> bool {
        if self.0.load(Relaxed) {
            goes_on::<10>
        } else {
            goes_on::<2000>
        }
    }
}

/// Says whether to try again, after a pause.
fn goes_on<const TRIES: i32>(tried: i32) -> bool {
    thread::sleep(RETRY);
    tried < TRIES
}

/// Whether a commit waits for the disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Commit {
    Synced,
    /// It survives the death of the process, but maybe not a power loss.
    Unsynced,
}

/// A connection for reading, unless the schema isn't all there.
pub(super) fn open_reader(path: &Path, waiting: &Waiting) -> Outcome<Option<Connection>> {
    let database = open(path, OpenFlags::empty(), waiting)?;
    Ok((count_tables(&database)? == TABLES).then_some(database))
}

/// A connection for writing, to a database that has the schema.
pub(super) fn open_writer(path: &Path, waiting: &Waiting) -> Outcome<Connection> {
    let database = open(path, OpenFlags::SQLITE_OPEN_CREATE, waiting)?;
    // First, so that nothing is changed in a file that isn't a database or has another schema.
    let complete = count_tables(&database)? == TABLES;
    // Changing the journal mode may fail at once, rather than wait, if another process is at it too.
    let started = Instant::now();
    while let Err(cause) = database.pragma_update(None, "journal_mode", "wal") {
        if !is_busy(&cause) || !waiting.handler()(started.elapsed().as_millis() as i32) {
            return Err(cause.into());
        }
    }
    database.execute_batch(
        "PRAGMA fullfsync = on; PRAGMA synchronous = normal; PRAGMA cache_size = -16384;
         PRAGMA journal_size_limit = 75000000",
    )?;
    if !complete {
        write(&database, Commit::Synced, |database| {
            match count_tables(database)? {
                TABLES => Ok(()),
                found => Log::start_epoch(database, found == 0),
            }
        })?;
    }
    Ok(database)
}

fn open(path: &Path, flags: OpenFlags, waiting: &Waiting) -> Outcome<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut database = Connection::open_with_flags(path, flags)?;
    database.set_prepared_statement_cache_capacity(32);
    waiting.apply(&mut database)?;
    database.execute_batch("PRAGMA cell_size_check = on")?;
    Ok(database)
}

/// How many of our tables there are. Fails if they are of another version.
fn count_tables(database: &Connection) -> Outcome<i64> {
    let sql = "SELECT count(*), total(name = 'versioned_cache_schema') > 0 FROM sqlite_schema
               WHERE name IN ('versioned_cache_schema', 'versioned_cache_shards',
                   'versioned_cache_records', 'versioned_cache_log', 'versioned_cache_marks')";
    let (tables, versioned) = database.query_row(sql, [], |row| row.try_into())?;
    if versioned {
        let sql = "SELECT max(version) FROM versioned_cache_schema";
        let version: Option<i64> = database.query_row(sql, [], |row| row.get(0))?;
        if let Some(other) = version.filter(|&version| version != SCHEMA_VERSION) {
            return Err(Fault::OtherSchema(other));
        }
    }
    Ok(tables)
}

/// Checkpoints wait for the disk, so a burst has one for each 64 MiB. Otherwise the write-ahead log
/// stays short, since a process that finds nobody else there has to read all of it.
pub(super) fn space_checkpoints(database: &Connection, burst: bool) -> Outcome<()> {
    let pages = if burst { 16384 } else { 1000 };
    Ok(database.pragma_update(None, "wal_autocheckpoint", pages)?)
}

pub(super) fn is_busy(cause: &rusqlite::Error) -> bool {
    cause.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}

/// Runs `work` on one snapshot.
pub(super) fn read<T>(
    database: &Connection,
    work: impl FnOnce(&Connection) -> Outcome<T>,
) -> Outcome<T> {
    transaction(database, "BEGIN", work)
}

/// Runs `work` under the write lock, and undoes it if it fails.
pub(super) fn write<T>(
    database: &Connection,
    commit: Commit,
    work: impl FnOnce(&Connection) -> Outcome<T>,
) -> Outcome<T> {
    if commit == Commit::Unsynced {
        return transaction(database, "BEGIN IMMEDIATE", work);
    }
    database.execute_batch("PRAGMA synchronous = full")?;
    let outcome = transaction(database, "BEGIN IMMEDIATE", work);
    database.execute_batch("PRAGMA synchronous = normal")?;
    outcome
}

fn transaction<T>(
    database: &Connection,
    begin: &str,
    work: impl FnOnce(&Connection) -> Outcome<T>,
) -> Outcome<T> {
    database.prepare_cached(begin)?.execute([])?;
    let outcome = work(database).and_then(|done| {
        database.prepare_cached("COMMIT")?.execute([])?;
        Ok(done)
    });
    if !database.is_autocommit() {
        database.execute_batch("ROLLBACK")?;
    }
    outcome
}
