//! A session's state, and the answers that it has given.

use std::{
    cell::Cell,
    mem::{self, ManuallyDrop},
    ops::Deref,
    sync::{
        Arc,
        atomic::{self, Ordering::*},
    },
};

use foldhash::HashMap;
use hashbrown::HashTable;

use super::slots::Slots;
use crate::{
    base::{
        clock::{self, Time},
        dyn_key::Matcher,
        sync::{AtomicU64, Mutex},
    },
    format::tag::Tag,
    graph::{Entry, Identity, Reached},
    revision::Revision,
};

const MAX_ANSWERS: usize = 10_000;
/// Past this many, a session's own invalidations are no longer told from others'.
const MAX_OWN_TAGS: usize = 65_536;
/// A session whose tables have grown past this isn't kept for reuse.
pub(super) const MAX_SPARE: usize = 64;

std::thread_local! {
    /// The last session that ended on this thread. Reusing it spares the next its allocations.
    static SPARE: Cell<Option<Arc<SessionState>>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SessionKind {
    /// Made for an outermost call that has no session. It holds versions only.
    Implicit,
    Shared,
    Isolated,
}

pub(crate) struct SessionState {
    pub(crate) kind: SessionKind,
    /// The count of resets. What began before one is not held after it.
    generation: AtomicU64,
    /// A bit for the hash of each answer that it has held. It spares most first calls the lock.
    answered: atomic::AtomicU64,
    pub(super) held: Mutex<Held>,
}

#[derive(Clone)]
pub(crate) struct SessionRef(ManuallyDrop<Arc<SessionState>>);

#[derive(Default)]
pub(super) struct Held {
    pub(super) slots: Slots,
    answers: HashTable<Answer>,
    /// When it was last reset. A result of a version read before that is not held.
    reset_at: Time,
    own: Option<Box<OwnInvalidations>>,
}

#[derive(Default)]
struct OwnInvalidations {
    tags: HashMap<Tag, Revision>,
    /// Their revisions can't serve as the count, since they may be noted out of order.
    count: u64,
    reached: Reached,
}

struct Answer {
    entry: Entry,
    oldest_read: Time,
    table: usize,
    /// None of the session's first so many invalidations reaches it.
    spared_until: u64,
}

/// A call, as the session files its answer.
#[derive(Clone, Copy)]
pub(crate) struct CallKey<'a> {
    pub(crate) owner: &'a Identity,
    /// The address of the function's table.
    pub(crate) table: usize,
    pub(crate) hash: u64,
    pub(crate) key: Matcher<'a>,
}

impl SessionRef {
    #[inline]
    pub(crate) fn new(kind: SessionKind) -> Self {
        let mut spare = SPARE.try_with(Cell::take).ok().flatten();
        let reused = spare
            .as_mut()
            .and_then(Arc::get_mut)
            .map(|state| state.kind = kind);
        let state = reused.and(spare).unwrap_or_else(|| {
            Arc::new(SessionState {
                kind,
                generation: AtomicU64::new(0),
                answered: 0.into(),
                held: Mutex::default(),
            })
        });
        Self(ManuallyDrop::new(state))
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Deref for SessionRef {
    type Target = SessionState;

    #[inline]
    fn deref(&self) -> &SessionState {
        &self.0
    }
}

impl Drop for SessionRef {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let mut state = unsafe { ManuallyDrop::take(&mut self.0) };
        if Arc::strong_count(&state) == 1
            && Arc::get_mut(&mut state).is_some_and(SessionState::empty)
        {
            let _ = SPARE.try_with(|spare| spare.set(Some(state)));
        }
    }
}

impl SessionState {
    /// Drops all that it holds, if it is worth reusing.
    #[inline]
    fn empty(&mut self) -> bool {
        let held = self.held.get_mut();
        let is_reusable =
            held.reset_at == 0 && held.answers.capacity() <= MAX_SPARE && held.slots.empty();
        if is_reusable {
            held.answers.clear();
            held.own = None;
            *self.answered.get_mut() = 0;
        }
        is_reusable
    }

    #[inline]
    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    #[inline]
    pub(crate) fn may_have_answer(&self, hash: u64) -> bool {
        self.answered.load(Relaxed) & bit_of(hash) != 0
    }

    pub(crate) fn reset(&self) {
        let mut held = self.held.lock();
        self.generation.fetch_add(1, Relaxed);
        let mut forgotten = mem::take(&mut *held);
        held.reset_at = clock::now();
        drop(held);
        forgotten.slots.wake_waiters();
    }

    /// The answer that the session gave to this call, with the time of its oldest version read,
    /// unless the session has invalidated it since.
    #[inline]
    pub(crate) fn answer(&self, call: CallKey<'_>) -> Option<(Entry, Time)> {
        if self.kind == SessionKind::Implicit {
            return None;
        }
        let mut outdated = None;
        self.held.lock().answer(call, &mut outdated)
    }

    /// Holds the answer to a call. If the session gave another meanwhile, that one stands, and is returned.
    #[inline]
    pub(crate) fn hold(
        &self,
        generation: u64,
        call: CallKey<'_>,
        entry: &Entry,
        oldest_read: Time,
    ) -> Option<(Entry, Time)> {
        if self.kind == SessionKind::Implicit {
            return None;
        }
        let mut outdated = None;
        let mut held = self.held.lock();
        let earlier = held.answer(call, &mut outdated);
        let is_current = generation == self.generation() && oldest_read >= held.reset_at;
        if earlier.is_none() && is_current && held.answers.len() < MAX_ANSWERS {
            let answered = self.answered.load(Relaxed) | bit_of(call.hash);
            self.answered.store(answered, Relaxed);
            let answer = Answer {
                entry: entry.clone(),
                oldest_read,
                table: call.table,
                spared_until: 0,
            };
            held.answers
                .insert_unique(call.hash, answer, |it| it.entry.header.hash);
        }
        drop(held);
        earlier
    }

    /// Forgets the answer to a call, since the session has replaced it.
    pub(crate) fn forget(&self, call: CallKey<'_>) {
        let mut held = self.held.lock();
        let found = held.answers.find_entry(call.hash, |it| it.is_for(call));
        let _forgotten = found.ok().map(|it| it.remove().0);
        drop(held);
    }

    /// Notes an invalidation made within this session.
    pub(crate) fn note_own(&self, tags: impl Iterator<Item = Tag>, revision: Revision) {
        if self.kind == SessionKind::Implicit {
            return;
        }
        let mut held = self.held.lock();
        let own = held.own.get_or_insert_default();
        own.count += 1;
        let _outdated = mem::take(&mut own.reached);
        for tag in tags.take(MAX_OWN_TAGS - own.tags.len()) {
            let latest = own.tags.entry(tag).or_default();
            *latest = revision.max(*latest);
        }
        drop(held);
    }
}

#[inline]
fn bit_of(hash: u64) -> u64 {
    1 << (hash >> 32 & 63)
}

impl Answer {
    #[inline]
    fn is_for(&self, call: CallKey<'_>) -> bool {
        (self.table, self.entry.header.hash) == (call.table, call.hash)
            && (call.key)(self.entry.payload.key())
    }
}

impl Held {
    /// An answer that turns out to be `outdated` is left there, to be dropped outside the lock.
    #[inline]
    fn answer(&mut self, call: CallKey<'_>, outdated: &mut Option<Entry>) -> Option<(Entry, Time)> {
        let mut found = self
            .answers
            .find_entry(call.hash, |it| it.is_for(call))
            .ok()?;
        let answer = found.get_mut();
        if let Some(own) = self
            .own
            .as_mut()
            .filter(|own| answer.spared_until < own.count)
        {
            if own.reach(&answer.entry, call.owner) {
                *outdated = Some(found.remove().0.entry);
                return None;
            }
            answer.spared_until = own.count;
        }
        Some((answer.entry.clone(), answer.oldest_read))
    }
}

impl OwnInvalidations {
    fn reach(&mut self, entry: &Entry, owner: &Identity) -> bool {
        let (Self { tags, reached, .. }, header) = (self, &entry.header);
        let is_own = |tag, since| tags.get(&tag).is_some_and(|&at| at > since);
        !header.is_valid(owner)
            && (tags.len() == MAX_OWN_TAGS
                || owner
                    .own_tags(header.hash)
                    .iter()
                    .any(|&tag| is_own(tag, header.validity.verified_at()))
                || header
                    .dependencies
                    .as_ref()
                    .is_some_and(|it| it.is_reached_by(is_own, reached)))
    }
}
