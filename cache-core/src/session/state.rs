//! What a session holds: the versions it has read and the results it has given.

use std::{
    any::Any,
    mem, ptr,
    sync::{Arc, atomic::Ordering::*},
};

use event_listener::{Event, EventListener};
use foldhash::HashMap;
use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::{
    backend::Mark,
    clock::{self, NEVER, Time},
    datum::Matcher,
    entry::{Entry, Head},
    graph::{Identity, Reading, Seen, SlotId, Versions},
    ledger::Tick,
    memory::{Pin, Removed},
    sync::{self, AtomicU64, Mutex, ThreadId},
};

const MAX_RESULTS: usize = 10_000;
/// Past this many, a session's own invalidations are no longer told from others'.
const MAX_OWN_MARKS: usize = 65_536;
/// Room for a typical request, so that it needn't grow its tables.
const TYPICAL: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Made for an outermost call that has no session. It holds versions only.
    Implicit,
    Shared,
    Isolated,
}

pub(crate) struct State {
    pub(crate) kind: Kind,
    /// The count of resets. What began before one is not held after it.
    generation: AtomicU64,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    /// When it was last reset. A result of a version read before that is not held.
    reset_at: Time,
    slots: HashTable<Seen>,
    /// Slots being read, by hash. Two that collide merely take turns.
    claims: SmallVec<[(u64, Option<ThreadId>); 2]>,
    claim_ended: Option<Event>,
    /// What leaves it is retired, since [`State::peek`] lends entries out.
    results: HashTable<Answer>,
    own_marks: HashMap<Mark, Tick>,
    /// How many invalidations it has made. Their ticks won't do: they may be noted out of order.
    own_count: u64,
    /// Long lists of versions already compared, with their oldest read if all were the same. The
    /// `Arc` keeps the address from being reused.
    compared: HashMap<usize, (Arc<Versions>, Option<Time>)>,
}

#[derive(Clone)]
pub(crate) struct Answer {
    pub(crate) entry: Arc<Entry>,
    pub(crate) oldest_read: Time,
    /// The address of the function's table.
    table: usize,
    /// None of the session's first so many invalidations reaches it.
    spared_until: u64,
}

/// A call's key, as the session files it.
#[derive(Clone, Copy)]
pub(crate) struct Call<'a> {
    pub(crate) owner: &'a Arc<Identity>,
    pub(crate) table: usize,
    pub(crate) hash: u64,
    pub(crate) key: Matcher<'a>,
}

/// A slot, whose arguments may be borrowed.
#[derive(Clone, Copy)]
pub(crate) struct Sought<'a> {
    pub(crate) id: SlotId,
    pub(crate) hash: u64,
    pub(crate) args: Matcher<'a>,
}

pub(crate) enum Turn {
    Known(Seen),
    /// The caller is to read the slot, and then to call [`State::release`] with this generation.
    Claimed(u64),
    /// Someone else is reading it.
    Busy(EventListener),
    /// The caller is to read it, although someone has claimed it.
    Unclaimed,
}

impl State {
    pub(crate) fn new(kind: Kind) -> Arc<Self> {
        Arc::new(Self {
            kind,
            generation: AtomicU64::new(0),
            held: Mutex::default(),
        })
    }

    #[inline]
    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    pub(crate) fn reset(&self) {
        let mut held = self.held.lock();
        self.generation.fetch_add(1, Relaxed);
        let mut forgotten = mem::take(&mut *held);
        held.reset_at = clock::now();
        drop(held);
        let _retired: Removed = forgotten.results.drain().map(|it| it.entry).collect();
        forgotten
            .claim_ended
            .inspect(|event| _ = event.notify(usize::MAX));
    }

    pub(crate) fn seen(&self, slot: Sought<'_>) -> Option<Seen> {
        self.held.lock().seen(slot).cloned()
    }

    pub(crate) fn all_seen(&self) -> Vec<Seen> {
        self.held.lock().slots.iter().cloned().collect()
    }

    /// Asks for a slot's value, or for the right to read it. A reader that `blocks` its thread is
    /// not waited for from that thread.
    pub(crate) fn turn(&self, slot: Sought<'_>, blocks: bool) -> Turn {
        let thread = sync::this_thread();
        let mut held = self.held.lock();
        if let Some(seen) = held.seen(slot) {
            return Turn::Known(seen.clone());
        }
        match held.claims.iter().find(|(hash, _)| *hash == slot.hash) {
            Some(&(_, blocked)) if blocked == Some(thread) => Turn::Unclaimed,
            Some(_) => Turn::Busy(held.claim_ended.get_or_insert_default().listen()),
            None => {
                held.claims.push((slot.hash, blocks.then_some(thread)));
                Turn::Claimed(self.generation())
            }
        }
    }

    /// Ends the `claim` on a slot, if there is one, and keeps what was `read`. If the session
    /// has a value already, that one stands, and is returned.
    pub(crate) fn release(
        &self,
        generation: u64,
        claim: Option<u64>,
        read: Option<&Seen>,
    ) -> Option<Seen> {
        let mut held = self.held.lock();
        if generation != self.generation() {
            return None;
        }
        held.claims.retain(|(hash, _)| Some(*hash) != claim);
        let waiters = held.claim_ended.take();
        let earlier = read.and_then(|read| {
            let hash = |seen: &Seen| seen.reading.slot.hash;
            let same = |seen: &Seen| seen.reading.slot.same(&read.reading.slot);
            if held.slots.capacity() == 0 && self.kind != Kind::Implicit {
                held.slots.reserve(TYPICAL, hash);
            }
            let earlier = held.slots.find(hash(read), same).cloned();
            if earlier.is_none() {
                held.slots.insert_unique(hash(read), read.clone(), hash);
            }
            earlier
        });
        drop(held);
        waiters.inspect(|event| _ = event.notify(usize::MAX));
        earlier
    }

    pub(crate) fn compared(&self, list: &Arc<Versions>) -> Option<Option<Time>> {
        self.held
            .lock()
            .compared
            .get(&Arc::as_ptr(list).addr())
            .map(|(_, outcome)| *outcome)
    }

    pub(crate) fn note_compared(
        &self,
        generation: u64,
        list: &Arc<Versions>,
        outcome: Option<Time>,
    ) {
        let mut held = self.held.lock();
        if generation == self.generation() {
            held.compared
                .insert(Arc::as_ptr(list).addr(), (list.clone(), outcome));
        }
    }

    /// The answer that the session gave to this call, unless it has invalidated that since.
    pub(crate) fn answer(&self, call: Call<'_>) -> Option<Answer> {
        if self.kind == Kind::Implicit {
            return None;
        }
        let mut held = self.held.lock();
        let (answer, _outdated) = held.answer(call);
        drop(held);
        answer
    }

    /// [`Self::answer`] for a caller that knows the types, and writes nothing to the entry. It
    /// gives the head, the value and the oldest read.
    #[inline]
    pub(crate) fn peek<'a, K: Any, V: Any>(
        &'a self,
        _: &'a Pin,
        call: Call<'_>,
        matches: impl Fn(&K) -> bool,
    ) -> Option<(&'a Head, &'a V, Time)> {
        if self.kind == Kind::Implicit {
            return None;
        }
        loop {
            let held = self.held.lock();
            let mut value = None;
            let answer = held.results.find(call.hash, |answer| {
                // SAFETY: the session keeps the entry or retires it, so it outlives the pin.
                let entry = unsafe { &*ptr::from_ref(&*answer.entry) };
                let pair = answer.may_be(call).then(|| entry.pair::<K, V>()).flatten();
                value = pair
                    .filter(|pair| matches(&pair.key))
                    .map(|pair| (&entry.head, &pair.value));
                value.is_some()
            })?;
            if answer.spared_until == held.own_count {
                return value.map(|(head, value)| (head, value, answer.oldest_read));
            }
            drop(held);
            self.answer(call)?;
        }
    }

    /// Holds the answer to a call. If the session gave another meanwhile, that one stands, and is returned.
    pub(crate) fn hold(
        &self,
        generation: u64,
        call: Call<'_>,
        entry: &Arc<Entry>,
        oldest_read: Time,
    ) -> Option<Answer> {
        if self.kind == Kind::Implicit {
            return None;
        }
        let mut held = self.held.lock();
        let (earlier, _outdated) = held.answer(call);
        if earlier.is_none() && generation == self.generation() {
            held.keep(call, oldest_read, || entry.clone());
        }
        drop(held);
        earlier
    }

    /// Holds a result that rests on no version but `reading`, and tells when the session read that.
    /// It does neither unless the session has seen the same version, and has no answer yet.
    #[inline]
    pub(crate) fn adopt(
        &self,
        generation: u64,
        call: Call<'_>,
        reading: Option<&Reading>,
        entry: impl FnOnce() -> Arc<Entry>,
    ) -> Option<Time> {
        let mut held = self.held.lock();
        let oldest_read = match reading {
            Some(old) => {
                held.slots
                    .find(old.slot.hash, |seen| seen.reading.same(old))?
                    .at
            }
            None => NEVER,
        };
        if held
            .results
            .find(call.hash, |answer| answer.may_be(call))
            .is_some()
        {
            return None;
        }
        if self.kind != Kind::Implicit && generation == self.generation() {
            held.keep(call, oldest_read, entry);
        }
        Some(oldest_read)
    }

    /// Notes an invalidation made within this session.
    pub(crate) fn note_own(&self, marks: impl Iterator<Item = Mark>, tick: Tick) {
        if self.kind == Kind::Implicit {
            return;
        }
        let mut held = self.held.lock();
        held.own_count += 1;
        for mark in marks {
            if held.own_marks.len() < MAX_OWN_MARKS {
                let stamp = held.own_marks.entry(mark).or_default();
                *stamp = tick.max(*stamp);
            }
        }
    }
}

impl Answer {
    /// Whether only the key is left to compare.
    #[inline]
    fn may_be(&self, call: Call<'_>) -> bool {
        self.table == call.table && self.entry.head.hash == call.hash
    }
}

impl Held {
    #[inline]
    fn keep(&mut self, call: Call<'_>, oldest_read: Time, entry: impl FnOnce() -> Arc<Entry>) {
        if oldest_read < self.reset_at || self.results.len() >= MAX_RESULTS {
            return;
        }
        let hash = |answer: &Answer| answer.entry.head.hash;
        if self.results.capacity() == 0 {
            self.results.reserve(TYPICAL, hash);
        }
        let answer = Answer {
            entry: entry(),
            oldest_read,
            table: call.table,
            spared_until: 0,
        };
        self.results.insert_unique(call.hash, answer, hash);
    }

    fn seen(&self, slot: Sought<'_>) -> Option<&Seen> {
        self.slots
            .find(slot.hash, |seen| seen.reading.slot.is(slot.id, slot.args))
    }

    /// The answer to a call; or else an outdated one, to be dropped outside the lock.
    fn answer(&mut self, call: Call<'_>) -> (Option<Answer>, Option<Removed>) {
        let is_it = |it: &Answer| it.may_be(call) && (call.key)(it.entry.data.key());
        let Ok(mut found) = self.results.find_entry(call.hash, is_it) else {
            return (None, None);
        };
        let answer = found.get_mut();
        let head = &answer.entry.head;
        if answer.spared_until < self.own_count && !head.holds(call.owner) {
            let own = |mark, since| {
                self.own_marks
                    .get(&mark)
                    .is_some_and(|&stamp| stamp > since)
            };
            if self.own_marks.len() == MAX_OWN_MARKS || head.culprit(call.owner, own).is_some() {
                return (None, Some(Removed::from_iter([found.remove().0.entry])));
            }
        }
        answer.spared_until = self.own_count;
        (Some(answer.clone()), None)
    }
}
