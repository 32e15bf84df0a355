//! Judges a result that is in memory, and says why not if it can't be served. The quick looks of
//! `attribute` only accept what this would, and leave all doubt to it.

use std::sync::Arc;

use super::Call;
use crate::{
    cause::{Cause, Reason},
    clock::{self, NEVER, Time},
    entry::Entry,
    flight::Landing,
    graph::Kind,
    memory,
    session::{state, versions},
};

/// A result whose marks and versions hold for this caller.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) entry: Arc<Entry>,
    /// When the session read the earliest of those versions.
    pub(crate) oldest_read: Time,
}

impl Call {
    /// A current result, or else whichever entry was there.
    pub(crate) async fn look_in_memory(
        &mut self,
        trusted: bool,
    ) -> Result<Found, Option<Arc<Entry>>> {
        let entry = self
            .table
            .memory
            .get(self.hash, &*self.key)
            .map_err(|cause| {
                self.reason = cause.into();
                None
            })?;
        if !trusted {
            self.reason = Cause::Unproven.about("the store is out of reach");
            return Err(Some(entry));
        }
        let found = self.consider(entry.clone(), self.now()).await;
        // Reading the versions below it may have taken a while.
        let found = found.and_then(|found| self.unless_aged(found, self.now()));
        found.ok_or(Some(entry))
    }

    pub(super) fn memory_changed(&self, insertions: u64, old: Option<&Arc<Entry>>) -> bool {
        let now = || self.table.memory.get(self.hash, &*self.key).ok();
        self.table.memory.insertions() != insertions
            && now().is_some_and(|now| old.is_none_or(|old| !Arc::ptr_eq(&now, old)))
    }

    /// The entry if it was current at `time`. Otherwise it notes why not, and keeps an aged one.
    pub(crate) async fn consider(&mut self, entry: Arc<Entry>, time: Time) -> Option<Found> {
        match self.judge(&entry, time).await {
            Ok(oldest_read) => self.unless_aged(Found { entry, oldest_read }, time),
            Err(reason) => {
                self.reason = reason;
                None
            }
        }
    }

    pub(super) fn unless_aged(&mut self, found: Found, time: Time) -> Option<Found> {
        if time < found.entry.head.deadline || self.accepts_any_age {
            return Some(found);
        }
        self.reason = Cause::Expired.into();
        self.aged = Some(found);
        None
    }

    async fn judge(&self, entry: &Entry, time: Time) -> Result<Time, Reason> {
        let head = &entry.head;
        for link in head.basis.iter().flat_map(|basis| &basis.links) {
            if !link.catch_up(self.wait).await {
                return Err(Cause::Unproven.about("the store of a named cache is out of reach"));
            }
        }
        if !head.holds(&self.table.identity) {
            return Err(head.why_invalid(&self.table.identity));
        }
        if time >= self.table.useless_at(head.deadline) {
            return Err(Cause::Expired.into());
        }
        if let Some(own) = &self.version
            && !self.has_own_slot(entry)
        {
            return Err(Cause::VersionChanged.about(own.reading.slot.name));
        }
        match head
            .basis
            .as_ref()
            .and_then(|basis| basis.versions.as_ref())
        {
            Some(list) => versions::compare(&self.session, list, self.wait).await,
            None => Ok(NEVER),
        }
    }

    /// The aged result, if it is no more than `allowance` past its time and otherwise still holds.
    pub(super) fn forgiven(&mut self, allowance: std::time::Duration) -> Option<Found> {
        let aged = self.aged.as_ref()?;
        let head = &aged.entry.head;
        let forgiven = self.now() < clock::after(head.deadline, allowance)
            && self.table.link.is_current()
            && head.holds(&self.table.identity);
        forgiven.then(|| {
            self.table.counters.rare.stale_hits.add(1);
            aged.clone()
        })
    }

    /// Counts a hit in memory, and serves it.
    pub(crate) fn hit(&mut self, found: Found) -> Arc<Entry> {
        self.table.note_hit(&found.entry.head, &memory::pin());
        self.serve(found)
    }

    /// Gives a result to the waiters, the session and the caller.
    pub(crate) fn serve(&mut self, found: Found) -> Arc<Entry> {
        self.land(Landing::Result(found.entry.clone()));
        self.answer(found)
    }

    /// Gives a result to the session and the caller. An earlier answer of the session prevails.
    pub(super) fn answer(&mut self, Found { entry, oldest_read }: Found) -> Arc<Entry> {
        let hold = |call: state::Call<'_>| {
            self.session
                .hold(self.generation, call, &entry, oldest_read)
        };
        // An item of a named cache can be written, so a session doesn't hold it.
        let earlier = (self.table.identity.kind != Kind::Set)
            .then(|| self.as_held(hold))
            .flatten();
        let earlier = earlier.filter(|answer| self.has_own_slot(&answer.entry));
        let (entry, oldest_read) =
            earlier.map_or((entry, oldest_read), |it| (it.entry, it.oldest_read));
        if let Some(caller) = &self.context.frame {
            entry.head.report(&self.table.identity, caller, oldest_read);
        }
        self.reported = true;
        entry
    }

    pub(super) fn has_own_slot(&self, entry: &Entry) -> bool {
        let old = entry.head.own_reading();
        self.version
            .as_ref()
            .is_none_or(|own| old.is_some_and(|old| old.slot.same(&own.reading.slot)))
    }

    pub(super) fn as_held<T>(&self, look: impl FnOnce(state::Call<'_>) -> T) -> T {
        look(self.table.call(self.hash, &|key| key.same(&*self.key)))
    }
}
