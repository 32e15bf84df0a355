//! The hits that `peek` leaves, but that need no waiting and no copy of the key: those that rest on
//! several versions, or on one that the session has only just read.

use std::sync::Arc;

use smallvec::SmallVec;

use super::key::Borrowed;
use crate::{
    clock::{self, NEVER, Time},
    datum::{Datum, Matcher},
    entry::{Entry, Head},
    graph::{Item, Reading, Reread, Seen},
    hashing,
    memory::{self, Pin},
    session::{
        scope::{self, Intent, Scope},
        state::Kind,
        versions::with_sought,
    },
    site::Instance,
    table::Table,
};

/// Versions read on the way to a miss with no session, so that they aren't read again.
pub(super) type Readings = SmallVec<[Seen; 4]>;

#[derive(Clone, Copy)]
pub(super) struct Look<'a> {
    pub(super) table: &'a Table,
    pub(super) scope: &'a Scope<'a>,
    pub(super) hash: u64,
    pub(super) key: Matcher<'a>,
}

impl Look<'_> {
    /// Gives `look` a call as it is made here, and what is wanted of it.
    #[inline(always)]
    pub(super) fn with<T>(
        instance: &Instance,
        key: &impl Borrowed,
        intent: Intent,
        look: impl FnOnce(Look<'_>, Intent) -> T,
    ) -> T {
        let table = &*instance.table;
        let hash = hashing::quick(table.seed, key);
        let key = &|other: &dyn Datum| other.get().is_some_and(|other| key.matches(other));
        scope::with(|scope| {
            let hash = hash ^ scope.sandbox.map_or(0, |sandbox| sandbox.salt);
            let intent = match scope.intent {
                Some((site, asked))
                    if site == instance.site.address() && intent == Intent::Call =>
                {
                    asked
                }
                _ => intent,
            };
            look(
                Look {
                    table,
                    scope,
                    hash,
                    key,
                },
                intent,
            )
        })
    }

    /// The entry in memory, whether or not it holds.
    pub(super) fn candidate(self) -> Option<Arc<Entry>> {
        let shared = self
            .scope
            .session
            .is_none_or(|session| session.kind != Kind::Isolated);
        shared.then(|| self.table.memory.try_get(self.hash, self.key))?
    }

    /// Serves `entry` if that takes no waiting. `own` is the caller's own version.
    pub(super) fn accept(
        self,
        entry: Arc<Entry>,
        own: Option<&Seen>,
        read: &mut Readings,
    ) -> Option<Arc<Entry>> {
        let head = &entry.head;
        let mut links = head.basis.iter().flat_map(|basis| &basis.links);
        let fresh = links.all(|link| link.is_current()) && self.is_fresh(head);
        let generation = self.scope.session.map(|session| session.generation());
        let oldest_read = fresh.then(|| self.compare(&entry, own, read))??;
        // Reading the versions below it may have taken a while.
        if head.deadline != NEVER && !read.is_empty() && !self.is_fresh(head) {
            return None;
        }
        let call = self.table.call(self.hash, self.key);
        let session = self.scope.session.zip(generation);
        let earlier = session
            .and_then(|(session, generation)| session.hold(generation, call, &entry, oldest_read));
        let has_own_slot = |it: &Entry| {
            let old = it.head.own_reading();
            own.is_none_or(|own| old.is_some_and(|old| old.slot.same(&own.reading.slot)))
        };
        let earlier = earlier.filter(|earlier| has_own_slot(&earlier.entry));
        let (entry, oldest_read) =
            earlier.map_or((entry, oldest_read), |it| (it.entry, it.oldest_read));
        self.note_served(&entry.head, oldest_read, &memory::pin());
        Some(entry)
    }

    #[inline]
    pub(super) fn is_fresh(self, head: &Head) -> bool {
        let sandbox = self.scope.sandbox;
        self.table.is_fresh(head) && sandbox.is_none_or(|sandbox| sandbox.now() < head.deadline)
    }

    fn compare(self, entry: &Entry, mut own: Option<&Seen>, read: &mut Readings) -> Option<Time> {
        let versions = entry
            .head
            .basis
            .as_ref()
            .and_then(|basis| basis.versions.as_ref());
        let mut oldest = NEVER;
        for item in versions.iter().flat_map(|versions| &versions.items) {
            let Item::Reading(old) = item else {
                return None;
            };
            let at = match (own.take(), self.scope.session) {
                (Some(own), _) => own.reading.same(old).then_some(own.at),
                (None, Some(session)) => {
                    let seen = with_sought(&old.slot, |slot| session.seen(slot))?;
                    seen.reading.value.same(&*old.value).then_some(seen.at)
                }
                (None, None) => read_again(old, read),
            };
            oldest = oldest.min(at?);
        }
        own.is_none().then_some(oldest)
    }

    #[inline]
    pub(super) fn note_served(self, head: &Head, oldest_read: Time, pin: &Pin) {
        self.table.note_hit(head, pin);
        if let Some(caller) = self.scope.frame {
            head.report(&self.table.identity, caller, oldest_read);
        }
    }
}

/// Reads a slot with no session, and tells when if the version is the same.
fn read_again(old: &Arc<Reading>, read: &mut Readings) -> Option<Time> {
    let reader = old
        .slot
        .reader
        .as_ref()
        .filter(|reader| !reader.is_async())?;
    let at = clock::now();
    let (reading, same) = match reader.read(&*old.slot.args, Some(&*old.value)) {
        Reread::Same => (Some(old.clone()), true),
        Reread::Value(value) => (
            Some(Arc::new(Reading {
                slot: old.slot.clone(),
                value,
                read_at: at,
            })),
            false,
        ),
        Reread::Failed | Reread::Later(_) => (None, false),
    };
    read.extend(reading.map(|reading| Seen { reading, at }));
    same.then_some(at)
}
