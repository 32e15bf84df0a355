//! One run for many processes. All of this may block.
//!
//! A process that finds a run's lease taken holds a second one, which says that somebody waits. If
//! the result then turns out not to be cached, the runner leaves a short-lived record to say so,
//! and the waiters all run at once instead of one after another.

use std::time::Duration;

use super::{Place, StoredRead};
use crate::{
    Error,
    base::{
        clock::{self, Time},
        hashing,
    },
    format::backend::{self, Found, Record},
    graph::{Dependency, SessionRead},
    table::Table,
};

const UNCACHED: &str = "\0uncached";
const NOTICE_LIFE: Duration = Duration::from_secs(10);

pub(crate) type Held = Box<dyn backend::Lease>;

/// The names of one run's leases.
#[derive(Clone, Copy)]
pub(crate) struct LeaseName(u128);

impl LeaseName {
    /// It changes when one of the `declared` dependencies is invalidated, so later callers don't wait for
    /// a run that began before that.
    pub(crate) fn of(
        table: &Table,
        place: &Place,
        versions: &[SessionRead],
        declared: &[Dependency],
    ) -> Result<Self, Error> {
        let mut tags = Vec::new();
        declared
            .iter()
            .for_each(|it| it.stored_tags(|tag| tags.push(tag)));
        let stamps = table
            .log
            .backend()
            .map(|backend| backend.stamps(&tags))
            .transpose()?;
        let invalidated = stamps.and_then(|stamps| stamps.latest.into_iter().max());
        let versions = versions.iter().filter_map(|own| StoredRead::of(&own.read));
        let mut versions = versions.map(|it| (it.owner, it.function, it.args, it.version));
        let run = (
            &table.name,
            table.identity.code,
            &place.key,
            versions.next(),
            invalidated,
        );
        let name = versions.fold(hashing::stable(&run), |name, next| {
            hashing::stable(&(name, next))
        });
        Ok(Self(name & !1))
    }

    /// The name for a refresh, which ordinary callers must not wait for.
    pub(crate) fn for_refresh(self) -> Self {
        Self(self.0 ^ 1 << 100)
    }

    /// The name for whoever takes over from a runner that is too slow.
    pub(crate) fn successor(self) -> Self {
        Self(self.0.wrapping_add(2))
    }

    pub(crate) fn try_run(self, table: &Table) -> Result<Option<Held>, Error> {
        table
            .log
            .backend()
            .map_or(Ok(None), |backend| backend.lease(self.0))
    }

    pub(crate) fn try_wait(self, table: &Table) -> Result<Option<Held>, Error> {
        Self(self.0 | 1).try_run(table)
    }

    /// Tells those who wait, if any, that no result will come.
    pub(crate) fn announce_uncached(self, table: &Table, place: &Place) -> Result<(), Error> {
        let (Some(backend), None) = (table.log.backend(), self.try_wait(table)?) else {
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
        .log
        .backend()?
        .get(&place.beside(UNCACHED).address(table))
    {
        Ok(Found::Record(notice)) => Some(notice.moment),
        _ => None,
    }
}
