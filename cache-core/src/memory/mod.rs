//! The memory tier of one function. Writers share a lock; readers take none.

mod departed;
mod ghosts;
mod index;
pub(crate) mod janitor;
mod kind;
mod policy;
mod queues;
mod reclaim;

use std::{
    any::Any,
    marker::PhantomData,
    ptr::NonNull,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

pub(crate) use self::reclaim::{Pin, pin};
use self::{
    departed::Departed,
    index::{Index, Writer},
    kind::Kind,
    policy::Policy,
    queues::{Queue, Queues},
    reclaim::Garbage,
};
use crate::{
    cause::Cause,
    datum::{Datum, Matcher},
    entry::{Entry, Head, Pair},
    sync::Mutex,
};

/// A sweep lets go of the lock after this many entries.
const SWEEP_STEP: u32 = 1024;

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    pub(crate) exact_lru: bool,
}

pub(crate) struct Memory {
    index: Index,
    kind: Kind,
    bounds: Bounds,
    /// Padded, since readers need the fields above while a writer has this.
    writers: CachePadded<Writers>,
}

struct Writers {
    state: Mutex<State>,
    insertions: AtomicU64,
}

struct State {
    index: Writer,
    policy: Policy,
    departed: Departed,
    evictions: u64,
}

/// Entries that have been taken out. They are retired when this is dropped, so let go of locks first.
#[derive(Default)]
pub(crate) struct Removed {
    pub(crate) evicted: SmallVec<[Arc<Entry>; 1]>,
    other: SmallVec<[Garbage; 1]>,
}

impl FromIterator<Arc<Entry>> for Removed {
    fn from_iter<I: IntoIterator<Item = Arc<Entry>>>(entries: I) -> Self {
        Self {
            evicted: SmallVec::new(),
            other: entries.into_iter().map(Garbage::Entry).collect(),
        }
    }
}

impl Drop for Removed {
    fn drop(&mut self) {
        reclaim::retire(
            self.evicted
                .drain(..)
                .map(Garbage::Entry)
                .chain(self.other.drain(..)),
        );
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    pub(crate) evictions: u64,
}

/// An entry of the memory's kind that was found under a pin.
pub(crate) struct Peeked<'a, K, V>(
    NonNull<Entry<Pair<K, V>>>,
    PhantomData<&'a Entry<Pair<K, V>>>,
);

impl<'a, K: Datum, V: Any + Send + Sync> Peeked<'a, K, V> {
    #[inline]
    pub(crate) fn get(&self) -> &'a Entry<Pair<K, V>> {
        // SAFETY: `insert` takes only entries of this type, and the pin keeps them alive.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub(crate) fn share(&self) -> Arc<Entry> {
        // SAFETY: as in `get`, and the pointer came from an `Arc`.
        unsafe { Kind::of::<K, V>().share(self.0.cast()) }
    }
}

impl Memory {
    pub(crate) fn new<K: Datum, V: Any + Send + Sync>(mut bounds: Bounds) -> Self {
        bounds.entries = bounds.entries.min(Queues::MAX_LEN);
        let (index, writer) = index::new();
        let kind = Kind::of::<K, V>();
        let policy = Policy::new(Queues::new(kind), bounds.exact_lru);
        let state = State {
            index: writer,
            policy,
            departed: Departed::default(),
            evictions: 0,
        };
        let writers = Writers {
            state: Mutex::new(state),
            insertions: AtomicU64::new(0),
        };
        Self {
            index,
            kind,
            bounds,
            writers: CachePadded::new(writers),
        }
    }

    /// Looks at an entry without a lock or a write. It may overlook one that is being moved.
    #[inline]
    pub(crate) fn peek<'a, K: Datum, V: Any + Send + Sync>(
        &'a self,
        pin: &'a Pin,
        hash: u64,
        matches: impl Fn(&K) -> bool,
    ) -> Option<Peeked<'a, K, V>> {
        if !self.kind.is::<K, V>() {
            return None;
        }
        let entry = |head: NonNull<Head>| Peeked(head.cast::<Entry<Pair<K, V>>>(), PhantomData);
        self.index
            .find(pin, hash, |head| matches(&entry(head).get().data.key))
            .map(entry)
    }

    /// The same for a caller that keeps the entry, or doesn't know its type.
    pub(crate) fn try_get(&self, hash: u64, matches: Matcher<'_>) -> Option<Arc<Entry>> {
        let pin = pin();
        // SAFETY: `insert` takes only entries of our kind, and the pin keeps them alive.
        let accept = |head| matches(unsafe { &*self.kind.widen(head) }.data.key());
        let head = self.index.find(&pin, hash, accept)?;
        // SAFETY: as above.
        Some(unsafe { self.kind.share(head) })
    }

    /// The entry of this key, or why there is none.
    pub(crate) fn get(&self, hash: u64, key: &dyn Datum) -> Result<Arc<Entry>, Cause> {
        let state = self.writers.state.lock();
        let entry = self.try_get(hash, &|other| key.same(other));
        entry.ok_or_else(|| state.departed.cause(hash).unwrap_or(Cause::NeverComputed))
    }

    /// Rises with each insertion. A caller's own lock orders it with that of the inserter.
    pub(crate) fn insertions(&self) -> u64 {
        self.writers.insertions.load(Relaxed)
    }

    #[inline]
    pub(crate) fn note_use(&self, head: &Head) {
        if self.bounds.exact_lru {
            self.renew(head)
        } else {
            policy::note_use(head)
        }
    }

    fn renew(&self, head: &Head) {
        let mut state = self.writers.state.lock();
        if let Some(place) = state.place_of(head) {
            state.policy.queues.renew(place, Queue::Main);
        }
    }

    pub(crate) fn has_room_for(&self, weight: usize) -> bool {
        self.bounds.entries > 0 && weight <= self.bounds.bytes
    }

    /// Puts `entry` in, unless there is one of its key that `may_replace` protects. One that is too
    /// heavy counts as evicted at once.
    pub(crate) fn insert(
        &self,
        entry: &Arc<Entry>,
        weight: usize,
        may_replace: impl FnOnce(&Head) -> bool,
    ) -> Removed {
        let mut removed = Removed::default();
        let mut state = self.writers.state.lock();
        let old = self.try_get(entry.head.hash, &|key| key.same(entry.data.key()));
        if let Some(old) = &old {
            if !may_replace(&old.head) {
                return removed;
            }
            removed.other.extend(
                state
                    .remove(old.head.place.load(Relaxed))
                    .map(Garbage::Entry),
            );
        }
        if !self.has_room_for(weight) {
            state.departed.note(entry.head.hash, Cause::Evicted);
            removed.evicted.push(entry.clone());
            return removed;
        }
        let queue = state.policy.receive(entry.head.hash, old.is_some());
        while state.policy.queues.len() >= self.bounds.entries
            || state.policy.queues.weight() > self.bounds.bytes - weight
        {
            let Some(victim) = state
                .policy
                .victim(queue)
                .and_then(|place| state.remove(place))
            else {
                break;
            };
            state.departed.note(victim.head.hash, Cause::Evicted);
            state.evictions += 1;
            removed.evicted.push(victim);
        }
        removed.other.extend(state.index.make_room(&self.index));
        state.policy.admit(queue, entry.clone(), weight);
        // SAFETY: the queues keep it until `State::remove`, whose callers all put it in a `Removed`.
        unsafe { state.index.insert(entry) };
        self.writers
            .insertions
            .store(self.insertions() + 1, Relaxed);
        removed
    }

    /// Takes out each entry that `verdict` gives a cause for. `verdict` runs under no lock.
    pub(crate) fn sweep(&self, mut verdict: impl FnMut(&Arc<Entry>) -> Option<Cause>) {
        let places = self.writers.state.lock().policy.queues.places();
        for first in (0..places).step_by(SWEEP_STEP as usize) {
            let state = self.writers.state.lock();
            let step = first..places.min(first.saturating_add(SWEEP_STEP));
            let entries: Vec<_> = step.filter_map(|at| state.policy.queues.get(at)).collect();
            drop(state);
            let judged = entries
                .iter()
                .filter_map(|entry| Some((&entry.head, verdict(entry)?)));
            let removed = self.remove(&judged.collect::<Vec<_>>());
            drop((entries, removed));
        }
    }

    /// Takes out those of these very entries that are still there.
    pub(crate) fn remove(&self, entries: &[(&Head, Cause)]) -> Removed {
        let mut removed = Removed::default();
        let mut state = self.writers.state.lock();
        for &(head, cause) in entries {
            if let Some(entry) = state.place_of(head).and_then(|place| state.remove(place)) {
                state.departed.note(head.hash, cause);
                removed.other.push(Garbage::Entry(entry));
            }
        }
        removed.other.extend(state.index.make_room(&self.index));
        removed
    }

    pub(crate) fn usage(&self) -> Usage {
        let state = self.writers.state.lock();
        let queues = &state.policy.queues;
        Usage {
            entries: queues.len(),
            bytes: queues.weight(),
            evictions: state.evictions,
        }
    }
}

impl State {
    fn place_of(&self, head: &Head) -> Option<u32> {
        let place = head.place.load(Relaxed);
        std::ptr::eq(self.policy.queues.head(place)?, head).then_some(place)
    }

    fn remove(&mut self, place: u32) -> Option<Arc<Entry>> {
        let entry = self.policy.queues.remove(place)?;
        self.index.remove(&entry.head);
        Some(entry)
    }
}
