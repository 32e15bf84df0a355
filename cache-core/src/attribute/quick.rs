//! The hits that need more than one look at memory, but no waiting and no copy of the key: those
//! in a session or a cached body, and those that rest on other functions' versions.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::{
    clock::{self, NEVER, Time},
    datum::Matcher,
    entry::{Entry, Head},
    graph::{Item, Reading, Reread, Seen},
    memory,
    session::{
        scope::Scope,
        state::{Kind, Sought},
        versions::with_sought,
    },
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
    /// The answer that the session gave before.
    pub(super) fn in_session(self, slot: Option<Sought<'_>>) -> Option<Arc<Entry>> {
        let answer = self
            .scope
            .session?
            .answer(self.table.call(self.hash, self.key))?;
        has_slot(&answer.entry, slot).then(|| self.served(answer.entry, answer.oldest_read))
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
            own.is_none_or(|own| with_sought(&own.reading.slot, |slot| has_slot(it, Some(slot))))
        };
        Some(
            match earlier.filter(|earlier| has_own_slot(&earlier.entry)) {
                Some(earlier) => self.served(earlier.entry, earlier.oldest_read),
                None => self.served(entry, oldest_read),
            },
        )
    }

    #[inline]
    fn is_fresh(self, head: &Head) -> bool {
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

    fn served(self, entry: Arc<Entry>, oldest_read: Time) -> Arc<Entry> {
        self.table.note_hit(&entry.head, &memory::pin());
        if let Some(caller) = self.scope.frame {
            entry.head.report(&self.table.identity, caller, oldest_read);
        }
        entry
    }
}

fn has_slot(entry: &Entry, slot: Option<Sought<'_>>) -> bool {
    slot.is_none_or(|slot| {
        entry
            .head
            .own_reading()
            .is_some_and(|own| own.slot.is(slot.id, slot.args))
    })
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
