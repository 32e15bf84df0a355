//! The head of the invalidation log: one row that says how far the marks can be trusted.

use std::sync::LazyLock;

use cache_core::backend::{Changes, Mark, Position, Stamps};
use rusqlite::{Connection, OptionalExtension};

use super::{
    fault::{Fault, Outcome, checksum},
    marks,
};
use crate::{
    log::{MAX_CHANGES, Span, now, random},
    shards::{MARKS_PER_RECORD, MIN_MARKS},
};

/// Marks are forgotten at least this many at a time.
const TRIM: i64 = 256;

/// What tells this boot of the machine from others, if anything does.
pub(super) static BOOT: LazyLock<Option<i64>> =
    LazyLock::new(|| cache_signal::boot_id().map(u64::cast_signed));

pub(super) struct Log {
    span: Span,
    marks: i64,
    /// Set, and synced, before any invalidation is committed without a sync. After another boot it
    /// means that some may be lost. A synced commit covers all earlier ones, and so may clear it.
    pub(super) unsynced_boot: Option<i64>,
    pub(super) written_at: u64,
    records: i64,
}

impl Log {
    /// Fails with `UnsoundLog` if it is damaged, may have lost commits, or is behind `since`.
    pub(super) fn read(database: &Connection, since: Option<Position>) -> Outcome<Self> {
        let sql =
            "SELECT epoch, sequence, floor, marks, unsynced_boot, written_at, records, checksum
                   FROM versioned_cache_log WHERE id = 1";
        let row = database.prepare_cached(sql)?.query_row([], |row| {
            let number = |column| row.get(column).map(i64::cast_unsigned);
            let (epoch, sequence, floor) = (number(0)?, number(1)?, number(2)?);
            let end = Position { epoch, sequence };
            let log = Self {
                span: Span { end, floor },
                marks: row.get(3)?,
                unsynced_boot: row.get(4)?,
                written_at: number(5)?,
                records: row.get(6)?,
            };
            Ok((log, row.get::<_, i64>(7)?))
        });
        let (log, stored) = row.optional()?.ok_or(Fault::UnsoundLog)?;
        let sound = log.checksum() == stored
            && (log.unsynced_boot.is_none() || log.unsynced_boot == *BOOT)
            && !since.is_some_and(|since| log.span.is_behind(since));
        sound.then_some(log).ok_or(Fault::UnsoundLog)
    }

    /// Creates what is missing of the schema, with an empty log in a new epoch. Unless it is the
    /// file's `first`, the floor tells a follower who has seen no log yet that entries are gone.
    pub(super) fn start_epoch(database: &Connection, first: bool) -> Outcome<()> {
        database.execute_batch("DROP TABLE IF EXISTS versioned_cache_marks")?;
        database.execute_batch(include_str!("schema.sql"))?;
        marks::begin(database)?;
        let (epoch, sequence) = (random(), u64::from(!first));
        let log = Self {
            span: Span {
                end: Position { epoch, sequence },
                floor: sequence,
            },
            marks: 0,
            unsynced_boot: None,
            written_at: 0,
            records: 0,
        };
        log.write(database)?;
        let count = "UPDATE versioned_cache_log
                     SET records = (SELECT count(*) FROM versioned_cache_records)";
        Ok(database.execute_batch(count)?)
    }

    pub(super) fn changes(
        &self,
        database: &Connection,
        since: Option<Position>,
    ) -> Outcome<Changes> {
        let since = since.map(|since| match since {
            Position::ABSENT => Position {
                sequence: 0,
                ..self.span.end
            },
            known => known,
        });
        let found = match since {
            Some(since) if self.span.reaches(since) && since != self.span.end => {
                marks::after(database, since.sequence, MAX_CHANGES + 1)?
            }
            _ => Vec::new(),
        };
        Ok(self.span.changes(since, found))
    }

    pub(super) fn stamps(&self, database: &Connection, marks: &[Mark]) -> Outcome<Stamps> {
        let latest = marks.iter().map(|&mark| marks::latest(database, mark));
        Ok(Stamps {
            position: self.span.end,
            floor: self.span.floor,
            latest: latest.collect::<Outcome<_>>()?,
        })
    }

    /// Logs `marks`, forgets the oldest if there are too many, and returns the new end.
    pub(super) fn append(mut self, database: &Connection, marks: &[Mark]) -> Outcome<Position> {
        self.span.end.sequence += 1;
        for &mark in marks {
            self.marks += i64::from(marks::stamp(database, mark, self.span.end.sequence)?);
        }
        let excess = self.marks - MIN_MARKS.max(self.records.saturating_mul(MARKS_PER_RECORD));
        if excess >= TRIM {
            let most = (excess as usize).min(marks.len() + TRIM as usize);
            for mark in marks::after(database, 0, most)? {
                if let Some(sequence) = marks::forget(database, mark)? {
                    self.span.floor = self.span.floor.max(sequence);
                    self.marks -= 1;
                }
            }
        }
        self.write(database)?;
        Ok(self.span.end)
    }

    pub(super) fn write(&self, database: &Connection) -> Outcome<()> {
        let sql = "INSERT INTO versioned_cache_log VALUES (1, ?1, ?2, ?3, ?4, ?5, ?6, ?7, 0)
                   ON CONFLICT DO UPDATE SET epoch = ?1, sequence = ?2, floor = ?3, marks = ?4,
                       unsynced_boot = ?5, written_at = ?6, checksum = ?7";
        let [epoch, sequence, floor, marks, _] = self.vouched_for();
        let (boot, at) = (self.unsynced_boot, now().cast_signed());
        let values = (epoch, sequence, floor, marks, boot, at, self.checksum());
        database.prepare_cached(sql)?.execute(values)?;
        Ok(())
    }

    fn checksum(&self) -> i64 {
        checksum(self.vouched_for())
    }

    fn vouched_for(&self) -> [i64; 5] {
        let Span { end, floor } = self.span;
        let [epoch, sequence, floor] = [end.epoch, end.sequence, floor].map(u64::cast_signed);
        [
            epoch,
            sequence,
            floor,
            self.marks,
            self.unsynced_boot.unwrap_or(0),
        ]
    }
}
