//! One run for many processes. All of this may block.
//!
//! A process that finds a run's lease taken holds a second one, which says that somebody waits. If
//! the result then turns out not to be cached, the runner leaves a short-lived record to say so,
//! and the waiters all run at once instead of one after another.

use std::time::Duration;

use super::{Place, StoredReading};
use crate::{
    Error,
    backend::{self, Found, Record},
    clock::{self, Time},
    graph::{Part, Reading},
    hashing,
    table::Table,
};

const UNCACHED: &str = "\0uncached";
const NOTICE_LIFE: Duration = Duration::from_secs(10);

pub(crate) type Held = Box<dyn backend::Lease>;

/// The names of one run's leases.
#[derive(Clone, Copy)]
pub(crate) struct Name(u128);

impl Name {
    /// It changes when one of the `declared` parts is invalidated, so later callers don't wait for
    /// a run that began before that.
    pub(crate) fn of(
        table: &Table,
        place: &Place,
        version: Option<&Reading>,
        declared: &[Part],
    ) -> Result<Self, Error> {
        let mut marks = Vec::new();
        for part in declared {
            part.any_stored_mark(|mark| {
                marks.push(mark);
                false
            });
        }
        let stamps = table
            .link
            .backend()
            .map(|backend| backend.stamps(&marks))
            .transpose()?;
        let invalidated = stamps.and_then(|stamps| stamps.latest.into_iter().max());
        let version = version.and_then(StoredReading::of);
        let run = (
            &table.name,
            table.identity.code,
            &place.key,
            version,
            invalidated,
        );
        Ok(Self(hashing::stable(&run) & !1))
    }

    /// The name for whoever takes over from a runner that is too slow.
    pub(crate) fn successor(self) -> Self {
        Self(self.0.wrapping_add(2))
    }

    pub(crate) fn try_run(self, table: &Table) -> Result<Option<Held>, Error> {
        table
            .link
            .backend()
            .map_or(Ok(None), |backend| backend.lease(self.0))
    }

    pub(crate) fn try_wait(self, table: &Table) -> Result<Option<Held>, Error> {
        Self(self.0 | 1).try_run(table)
    }

    /// Tells those who wait, if any, that no result will come.
    pub(crate) fn announce_uncached(self, table: &Table, place: &Place) -> Result<(), Error> {
        let (Some(backend), None) = (table.link.backend(), self.try_wait(table)?) else {
            return Ok(());
        };
        let now = clock::to_wall(clock::now());
        let expires_at = Some(clock::after(now, NOTICE_LIFE));
        let notice = Record {
            moment: now,
            expires_at,
            ..Record::default()
        };
        backend
            .put(&place.beside(UNCACHED).address(table), &notice, u64::MAX)
            .map(drop)
    }
}

/// When a run last ended with no result to share.
pub(crate) fn last_uncached(table: &Table, place: &Place) -> Option<Time> {
    match table
        .link
        .backend()?
        .get(&place.beside(UNCACHED).address(table))
    {
        Ok(Found::Record(notice)) => Some(notice.moment),
        _ => None,
    }
}
