//! The invalidation log in PostgreSQL. Each reading is one statement, and so one snapshot.

use cache_core::{
    Error,
    backend::{Changes, Mark, Position, Stamps},
};
use tokio_postgres::Row;

use super::{
    connection::Database,
    statement::{Decoded, Values},
};
use crate::{
    log::{MAX_CHANGES, Span, random},
    remote::pool::Lane,
    shards::{MARKS_PER_RECORD, MIN_MARKS},
};

/// A mark takes about as long to write as this many bytes take to send.
const BYTES_PER_MARK: usize = 1000;

const CHANGES: &str = "
    SELECT epoch, sequence, floor,
           CASE WHEN epoch = $1 AND $2 BETWEEN floor AND sequence - 1
                THEN ARRAY(SELECT mark FROM versioned_cache_marks WHERE sequence > $2
                           ORDER BY sequence LIMIT $3::bigint + 1)
                ELSE '{}' END
    FROM versioned_cache_log WHERE id = 1 AND xmin = written_by";

const STAMPS: &str = "
    SELECT epoch, sequence, floor,
           ARRAY(SELECT coalesce((SELECT sequence FROM versioned_cache_marks WHERE mark = wanted), 0)
                 FROM unnest($1::bigint[]) WITH ORDINALITY AS asked (wanted, place) ORDER BY place)
    FROM versioned_cache_log WHERE id = 1 AND xmin = written_by";

const INVALIDATE: &str = "SELECT * FROM versioned_cache_invalidate($1, $2, $3, $4, $5, $6)";

/// Marks of earlier epochs stay until they are trimmed, harmlessly below the floor.
const NEW_EPOCH: &str = "
    INSERT INTO versioned_cache_log AS log
    SELECT 1, $1, coalesce(max(sequence), 0), coalesce(max(sequence), 0), count(*),
           pg_current_xact_id()::xid
    FROM versioned_cache_marks
    ON CONFLICT (id) DO UPDATE
    SET epoch = excluded.epoch, marks = excluded.marks, written_by = excluded.written_by,
        sequence = greatest(log.sequence, excluded.sequence),
        floor = greatest(log.sequence, excluded.sequence)
    WHERE log.xmin <> log.written_by OR (log.epoch = $2 AND log.sequence < $3)";

/// This too creates the log. If it reported an absent one, an invalidation and a crash between two
/// looks would go unseen.
pub(super) fn changes(database: &Database, since: Option<Position>) -> Result<Changes, Error> {
    let (epoch, sequence) = signed(since);
    let values: Values = &[&epoch, &sequence, &(MAX_CHANGES as i64)];
    let (span, found) = read(database, since, || {
        database.query(Lane::Upkeep, 0, CHANGES, values, decode)
    })?;
    Ok(span.changes(since, found))
}

pub(super) fn invalidate(
    database: &Database,
    since: Option<Position>,
    marks: &[Mark],
) -> Result<Changes, Error> {
    let (epoch, sequence) = signed(since);
    let (most, bytes) = (MAX_CHANGES as i64, marks.len() * BYTES_PER_MARK);
    let marks = signed_marks(marks);
    let values: Values = &[
        &epoch,
        &sequence,
        &most,
        &marks,
        &MIN_MARKS,
        &MARKS_PER_RECORD,
    ];
    let (span, found) = read(database, since, || {
        database.query(Lane::Work, bytes, INVALIDATE, values, decode)
    })?;
    Ok(span.changes(since, found))
}

pub(super) fn stamps(database: &Database, marks: &[Mark]) -> Result<Stamps, Error> {
    let marks = signed_marks(marks);
    let (span, latest) = read(database, None, || {
        database.query(Lane::Work, 0, STAMPS, &[&marks], decode)
    })?;
    Ok(Stamps {
        position: span.end,
        floor: span.floor,
        latest,
    })
}

/// Runs `query`, and again in a new epoch if the log is missing, restored or behind `since`.
fn read(
    database: &Database,
    since: Option<Position>,
    query: impl Fn() -> Result<Vec<(Span, Vec<u64>)>, Error>,
) -> Result<(Span, Vec<u64>), Error> {
    let sound = |(span, _): &(Span, _)| !since.is_some_and(|since| span.is_behind(since));
    if let Some(answer) = query()?.pop().filter(sound) {
        return Ok(answer);
    }
    let (epoch, sequence) = signed(since);
    let values: Values = &[&random().cast_signed(), &epoch, &sequence];
    database.execute(Lane::Upkeep, NEW_EPOCH, values)?;
    let answer = query()?.pop().filter(sound);
    answer.ok_or_else(|| database.error("the invalidation log was lost while it was being read"))
}

fn decode(row: &Row) -> Decoded<(Span, Vec<u64>)> {
    let number = |column| row.try_get(column).map(i64::cast_unsigned);
    let end = Position {
        epoch: number(0)?,
        sequence: number(1)?,
    };
    let found = row.try_get::<_, Vec<i64>>(3)?.into_iter();
    let floor = number(2)?;
    Ok((Span { end, floor }, found.map(i64::cast_unsigned).collect()))
}

fn signed(position: Option<Position>) -> (i64, i64) {
    let Position { epoch, sequence } = position.unwrap_or(Position::ABSENT);
    (epoch.cast_signed(), sequence.cast_signed())
}

fn signed_marks(marks: &[Mark]) -> Vec<i64> {
    marks.iter().map(|mark| mark.cast_signed()).collect()
}
