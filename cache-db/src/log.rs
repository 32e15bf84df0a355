//! What the invalidation logs of all three databases have in common.

use std::{
    hash::{BuildHasher, RandomState},
    process,
    time::SystemTime,
};

use cache_core::backend::{Changes, Mark, Position};

/// A follower that is further behind than this many marks is told to drop its memory.
pub(crate) const MAX_CHANGES: usize = 1 << 14;

/// The extent of a log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub(crate) end: Position,
    pub(crate) floor: u64,
}

impl Span {
    /// Whether the log still holds everything after `since`.
    pub(crate) fn reaches(self, since: Position) -> bool {
        since.epoch == self.end.epoch && (self.floor..=self.end.sequence).contains(&since.sequence)
    }

    /// Whether `since` proves that the log was put back to an earlier state.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn is_behind(self, since: Position) -> bool {
        since.epoch == self.end.epoch && since.sequence > self.end.sequence
    }

    /// The news for a follower, given up to `MAX_CHANGES + 1` of the marks logged after `since`.
    pub(crate) fn changes(self, since: Option<Position>, marks: Vec<Mark>) -> Changes {
        let complete = since.is_some_and(|since| self.reaches(since)) && marks.len() <= MAX_CHANGES;
        Changes {
            position: self.end,
            marks: complete.then_some(marks),
            signal: None,
        }
    }
}

/// A number for an epoch or another token: never 0, and positive in a signed column.
pub(crate) fn random() -> u64 {
    // A forked child inherits the keys of `RandomState`, but not the process id.
    (RandomState::new().hash_one((process::id(), now())) >> 1).max(1)
}

/// Nanoseconds since 1970.
pub(crate) fn now() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    u64::try_from(elapsed.as_nanos()).unwrap_or(u64::MAX)
}
