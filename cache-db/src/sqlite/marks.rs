//! The table of marks, as a chain in which each row names the next.
//!
//! A checksum vouches only for a row that is found. With the chain, the row before a mark vouches
//! for its absence too, so damage can't make an invalidation vanish unnoticed.

use cache_core::backend::Mark;
use rusqlite::{Connection, OptionalExtension};

use super::fault::{Fault, Outcome, checksum};

/// The row that begins the chain, and is never deleted.
const FIRST: i64 = i64::MIN;

#[derive(Clone, Copy)]
struct Link {
    mark: i64,
    sequence: i64,
    next: Option<i64>,
}

impl Link {
    /// The row of `mark`, or else the one that proves it absent.
    fn covering(database: &Connection, mark: i64) -> Outcome<Self> {
        let sql = "SELECT mark, sequence, next, checksum FROM versioned_cache_marks
                   WHERE mark <= ?1 ORDER BY mark DESC LIMIT 1";
        let mut statement = database.prepare_cached(sql)?;
        let row = statement
            .query_row([mark], |row| row.try_into())
            .optional()?;
        let (found, sequence, next, stored): (_, _, _, i64) = row.ok_or(Fault::UnsoundLog)?;
        let link = Self {
            mark: found,
            sequence,
            next,
        };
        let covers = found <= mark && next.is_none_or(|next| mark < next);
        (covers && link.checksum() == stored)
            .then_some(link)
            .ok_or(Fault::UnsoundLog)
    }

    fn checksum(self) -> i64 {
        checksum([self.mark, self.sequence, self.next.unwrap_or(FIRST)])
    }

    fn write(self, database: &Connection) -> Outcome<()> {
        let sql = "INSERT INTO versioned_cache_marks VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET sequence = ?2, next = ?3, checksum = ?4";
        let values = (self.mark, self.sequence, self.next, self.checksum());
        database.prepare_cached(sql)?.execute(values)?;
        Ok(())
    }

    /// Unlike `write`, this leaves the index of sequence numbers alone.
    fn lead_to(self, database: &Connection, next: Option<i64>) -> Outcome<()> {
        let sql = "UPDATE versioned_cache_marks SET next = ?2, checksum = ?3 WHERE mark = ?1";
        let values = (self.mark, next, Self { next, ..self }.checksum());
        database.prepare_cached(sql)?.execute(values)?;
        Ok(())
    }
}

/// Starts the chain in an empty table.
pub(super) fn begin(database: &Connection) -> Outcome<()> {
    let first = Link {
        mark: FIRST,
        sequence: 0,
        next: None,
    };
    first.write(database)
}

/// The sequence number of a mark's latest invalidation, or 0.
pub(super) fn latest(database: &Connection, mark: Mark) -> Outcome<u64> {
    let link = Link::covering(database, mark.cast_signed())?;
    let found = link.mark == mark.cast_signed();
    Ok(if found { link.sequence as u64 } else { 0 })
}

/// Logs a mark, and says whether that took a new row.
pub(super) fn stamp(database: &Connection, mark: Mark, sequence: u64) -> Outcome<bool> {
    let (mark, sequence) = (mark.cast_signed(), sequence.cast_signed());
    let before = Link::covering(database, mark)?;
    if before.mark != mark {
        before.lead_to(database, Some(mark))?;
    }
    let next = before.next;
    Link {
        mark,
        sequence,
        next,
    }
    .write(database)?;
    Ok(before.mark != mark)
}

/// At most `most` of the marks logged after `sequence`, the oldest first.
pub(super) fn after(database: &Connection, sequence: u64, most: usize) -> Outcome<Vec<Mark>> {
    let sql = "SELECT mark FROM versioned_cache_marks WHERE sequence > ?1 ORDER BY sequence";
    let mut statement = database.prepare_cached(sql)?;
    let marks = statement.query_map([sequence.cast_signed()], |row| {
        row.get(0).map(i64::cast_unsigned)
    })?;
    Ok(marks.take(most).collect::<Result<_, _>>()?)
}

/// Deletes a mark's row, and returns its sequence number. `None` is the row that has to stay.
pub(super) fn forget(database: &Connection, mark: Mark) -> Outcome<Option<u64>> {
    let link = Link::covering(database, mark.cast_signed())?;
    if link.mark == FIRST {
        return Ok(None);
    }
    Link::covering(database, link.mark - 1)?.lead_to(database, link.next)?;
    let sql = "DELETE FROM versioned_cache_marks WHERE mark = ?1";
    database.prepare_cached(sql)?.execute([link.mark])?;
    Ok(Some(link.sequence.cast_unsigned()))
}
