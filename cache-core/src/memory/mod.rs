//! The memory tier of one function. Writers share a lock; readers take none.

#[cfg(feature = "test-util")]
mod check;
mod departed;
mod ghosts;
mod index;
mod policy;
mod queues;
mod reclaim;

use std::{any::Any, sync::atomic::Ordering::Relaxed};

use crossbeam_utils::CachePadded;

pub(crate) use self::reclaim::{Pin, pin, relieve_readers};
use self::{
    departed::Departed,
    index::{Index, Writer},
    policy::Policy,
    queues::{Node, Queue, Queues},
    reclaim::Bin,
};
use crate::{
    base::{
        cause::Cause,
        dyn_key::{DynKey, Matcher},
        sync::{Mutex, MutexGuard},
    },
    graph::{Entry, EntryData, EntryHeader, EntryType, Pair},
};

/// A sweep lets go of the lock after this many entries.
const SWEEP_STEP: usize = 1024;

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    pub(crate) is_exact_lru: bool,
}

impl Bounds {
    #[inline]
    fn is_unbounded(&self) -> bool {
        self.entries & self.bytes == usize::MAX
    }
}

/// `F` is the table's flights, which share the writers' lock.
pub(crate) struct Memory<F> {
    index: Index,
    entry_type: EntryType,
    bounds: Bounds,
    /// Padded, since readers need the fields above while a writer has this.
    writers: CachePadded<Mutex<Writers<F>>>,
}

/// The writers' lock, held.
pub(crate) struct Locked<'a, F> {
    memory: &'a Memory<F>,
    writers: MutexGuard<'a, Writers<F>>,
}

struct Writers<F> {
    flights: F,
    index: Writer,
    policy: Policy,
    departed: Departed,
    bin: Bin,
    evictions: u64,
    sweeps: u64,
}

/// How an entry is to go into memory.
pub(crate) struct Insertion<'a> {
    pub(crate) weight: usize,
    /// It can't be evicted until it is passed to [`Memory::unpin`].
    pub(crate) is_pinned: bool,
    /// Whether it may take the place of this entry of its key.
    pub(crate) may_replace: &'a dyn Fn(&EntryHeader) -> bool,
    /// Is given the entries that make room for it, or the entry itself if it is too heavy.
    pub(crate) evicted: Option<&'a mut Vec<Entry>>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    pub(crate) evictions: u64,
}

impl<F: Default> Memory<F> {
    pub(crate) fn new(entry_type: EntryType, bounds: Bounds) -> Self {
        let (index, writer) = index::new();
        let writers = Writers {
            flights: F::default(),
            index: writer,
            policy: Policy::new(Queues::new(entry_type), bounds.is_exact_lru),
            departed: Departed::default(),
            bin: Bin::default(),
            evictions: 0,
            sweeps: 0,
        };
        Self {
            index,
            entry_type,
            bounds,
            writers: CachePadded::new(Mutex::new(writers)),
        }
    }

    /// Looks at an entry without a lock or a write. It may overlook one that is being moved.
    #[inline(always)]
    pub(crate) fn peek<'a, K: Any, V: Any>(
        &'a self,
        pin: &'a Pin,
        hash: u64,
        matches: impl Fn(&K) -> bool,
    ) -> Option<&'a EntryData<Pair<K, V>>> {
        if !self.entry_type.is::<K, V>() {
            return None;
        }
        // SAFETY: the queues take only entries of this type, and the pin keeps them alive.
        let entry = |header: std::ptr::NonNull<EntryHeader>| unsafe {
            header.cast::<EntryData<Pair<K, V>>>().as_ref()
        };
        self.index
            .find(pin, hash, |header| matches(&entry(header).payload.key))
            .map(entry)
    }

    /// The same for any entry with this hash.
    #[inline]
    pub(crate) fn peek_header<'a>(&'a self, pin: &'a Pin, hash: u64) -> Option<&'a EntryHeader> {
        // SAFETY: the pin keeps it alive.
        self.index
            .find(pin, hash, |_| true)
            .map(|header| unsafe { header.as_ref() })
    }

    /// The same for a caller that keeps the entry, or doesn't know its type.
    #[inline]
    pub(crate) fn find(&self, hash: u64, matches: Matcher<'_>) -> Option<Entry> {
        // SAFETY: the queues take only entries of our type, and the pin keeps them alive.
        let entry = |header| unsafe { self.entry_type.widen(header) };
        let pin = pin();
        let header = self
            .index
            .find(&pin, hash, |header| matches(entry(header).payload.key()))?;
        Some(Entry::clone(&entry(header)))
    }

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_, F> {
        Locked {
            memory: self,
            writers: self.writers.lock(),
        }
    }

    /// The entry of this key, or why there is none. It overlooks nothing.
    #[inline]
    pub(crate) fn get(&self, hash: u64, key: &dyn DynKey) -> Result<Entry, Cause> {
        let writers = self.writers.lock();
        let entry = writers
            .index
            .has_hash(hash)
            .then(|| self.find(hash, &|other| key.same(other)))
            .flatten();
        entry.ok_or_else(|| writers.departed.cause(hash))
    }

    /// Notes why a key has no entry, for its next miss.
    pub(crate) fn note_absent(&self, hash: u64, cause: Cause) {
        self.writers.lock().departed.note(hash, cause);
    }

    #[inline(always)]
    pub(crate) fn note_use(&self, header: &EntryHeader) {
        if self.bounds.is_exact_lru {
            self.renew(header)
        } else {
            policy::note_use(header)
        }
    }

    #[inline(never)]
    fn renew(&self, header: &EntryHeader) {
        let queues = &mut self.writers.lock().policy.queues;
        if let Some(node) = queues
            .node_of(header)
            .filter(|_| Queue::of(header) != Some(Queue::Pinned))
        {
            queues.renew(node, Queue::Main);
        }
    }

    /// Puts `entry` in. Returns `false` if an entry of its key must stay instead.
    pub(crate) fn insert(&self, entry: &Entry, how: Insertion<'_>) -> bool {
        let (mut writers, hash) = (self.writers.lock(), entry.header.hash);
        let old = writers
            .index
            .has_hash(hash)
            .then(|| self.find(hash, &|key| key.same(entry.payload.key())))
            .flatten();
        if let Some(old) = &old {
            if !(how.may_replace)(&old.header) {
                drop(writers);
                return false;
            }
            let node = writers.policy.queues.node_of(&old.header);
            node.into_iter().for_each(|node| writers.remove(node));
        }
        writers.add(self, entry.clone(), old.is_some(), how);
        self.unlock(writers);
        true
    }

    /// Hands the results of a recursion to the eviction policy, in the order in which they were made.
    pub(crate) fn unpin(&self, mut entries: Vec<Entry>) {
        let mut writers = self.writers.lock();
        let excess = entries.len().saturating_sub(self.bounds.entries);
        // When most of the index is about to go, a new one is cheaper than so many removals.
        if excess > writers.index.len() / 2 {
            let kept = entries.split_off(excess);
            for entry in &entries {
                if let Some(node) = writers.pinned_node(&entry.header) {
                    writers.note_eviction(entry.header.hash);
                    drop(writers.policy.queues.remove(node));
                }
            }
            writers.bin.add_all(std::mem::replace(&mut entries, kept));
            writers.rebuild_index(self);
        }
        for header in entries.iter().map(|entry| &entry.header) {
            if let Some(node) = writers.pinned_node(header) {
                let queue = writers.make_room(self, header.hash, false, 0, None);
                // Its hits within the recursion say nothing about later use.
                header.uses.store(0, Relaxed);
                writers.policy.queues.renew(node, queue);
                writers.policy.rebalance();
            }
        }
        writers.resize_index(self);
        self.unlock(writers);
    }

    /// Takes out each entry that `verdict` gives a cause for. `verdict` runs under no lock, and
    /// may be shown an entry twice.
    pub(crate) fn sweep(&self, mut verdict: impl FnMut(&Entry) -> Option<Cause>) {
        let mut writers = self.writers.lock();
        writers.sweeps += 1;
        // Entries keep arriving behind the cursor, so the number of visits is bounded.
        let (sweep, mut visits) = (writers.sweeps, 2 * writers.index.len());
        drop(writers);
        loop {
            let entries = self
                .writers
                .lock()
                .policy
                .queues
                .advance(sweep, visits.min(SWEEP_STEP));
            if entries.is_empty() {
                return;
            }
            visits -= entries.len();
            let judged = entries
                .iter()
                .filter_map(|entry| Some((&entry.header, verdict(entry)?)));
            self.remove(&judged.collect::<Vec<_>>());
        }
    }

    /// Takes out those of these very entries that are still there.
    pub(crate) fn remove(&self, entries: &[(&EntryHeader, Cause)]) {
        let mut writers = self.writers.lock();
        for &(header, cause) in entries {
            if let Some(node) = writers.policy.queues.node_of(header) {
                writers.departed.note(header.hash, cause);
                writers.remove(node);
            }
        }
        writers.resize_index(self);
        self.unlock(writers);
    }

    #[inline]
    fn unlock(&self, writers: MutexGuard<'_, Writers<F>>) {
        let is_due = writers.is_bin_due();
        drop(writers);
        if is_due {
            self.collect();
        }
    }

    /// Frees the removed entries that no reader can still see.
    pub(crate) fn collect(&self) {
        let batches = self.writers.lock().bin.take();
        let waiting = reclaim::collect(batches);
        if !waiting.is_empty() {
            self.writers.lock().bin.put_back(waiting);
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        let writers = self.writers.lock();
        let (entries, bytes) = (writers.index.len(), writers.policy.queues.weight());
        Usage {
            entries,
            bytes,
            evictions: writers.evictions,
        }
    }
}

impl<'a, F: Default> Locked<'a, F> {
    #[inline]
    pub(crate) fn flights(&mut self) -> &mut F {
        &mut self.writers.flights
    }

    #[inline]
    pub(crate) fn has_hash(&self, hash: u64) -> bool {
        self.writers.index.has_hash(hash)
    }

    /// Why no entry has this hash, or `None` if one does.
    #[inline]
    pub(crate) fn absence(&self, hash: u64) -> Option<Cause> {
        (!self.has_hash(hash)).then(|| self.writers.departed.cause(hash))
    }

    /// Puts in an entry of no weight, whose hash no other has, and lets go of the lock.
    #[inline]
    pub(crate) fn add(mut self, entry: Entry, is_pinned: bool) -> Leftovers<'a, F> {
        let how = Insertion {
            weight: 0,
            is_pinned,
            may_replace: &|_| false,
            evicted: None,
        };
        Leftovers {
            _refused: self.writers.add(self.memory, entry, false, how),
            due: self.writers.is_bin_due().then_some(self.memory),
        }
    }
}

/// What an insertion has left to free. Dropping it runs the values' destructors, which may take long.
pub(crate) struct Leftovers<'a, F: Default> {
    _refused: Option<Entry>,
    due: Option<&'a Memory<F>>,
}

impl<F: Default> Drop for Leftovers<'_, F> {
    #[inline]
    fn drop(&mut self) {
        self.due.inspect(|memory| memory.collect());
    }
}

impl<F> Writers<F> {
    /// Puts in an entry whose key has none. If it can never fit, it is handed back, to be dropped
    /// under no lock.
    #[inline]
    fn add(
        &mut self,
        memory: &Memory<F>,
        entry: Entry,
        is_replacement: bool,
        how: Insertion<'_>,
    ) -> Option<Entry> {
        let hash = entry.header.hash;
        if memory.bounds.entries == 0 || how.weight > memory.bounds.bytes {
            self.departed.note(hash, Cause::Evicted);
            how.evicted
                .into_iter()
                .for_each(|evicted| evicted.push(entry.clone()));
            return Some(entry);
        }
        let queue = match how.is_pinned {
            true => Queue::Pinned,
            false if memory.bounds.is_unbounded() => Queue::Main,
            false => self.make_room(memory, hash, is_replacement, how.weight, how.evicted),
        };
        self.resize_index(memory);
        let node = self.policy.queues.push(queue, entry, how.weight);
        // SAFETY: the queues keep it until `Writers::remove`, which puts it in the bin.
        unsafe { self.index.insert(hash, node.pointer()) };
        self.policy.rebalance();
        None
    }

    /// Evicts until one more entry of this weight fits, and returns the queue for it.
    #[inline]
    fn make_room(
        &mut self,
        memory: &Memory<F>,
        hash: u64,
        is_replacement: bool,
        weight: usize,
        mut evicted: Option<&mut Vec<Entry>>,
    ) -> Queue {
        let queue = self.policy.receive(hash, is_replacement);
        while self.policy.queues.len() >= memory.bounds.entries
            || self.policy.queues.weight() > memory.bounds.bytes - weight
        {
            let Some(victim) = self.policy.victim(queue) else {
                break;
            };
            if let Some(evicted) = &mut evicted {
                // SAFETY: it is in the queues, which take only entries of this type.
                evicted.push(Entry::clone(&*unsafe {
                    memory.entry_type.widen(victim.pointer())
                }));
            }
            self.note_eviction(self.policy.queues.header(victim).hash);
            self.remove(victim);
        }
        queue
    }

    #[inline]
    fn is_bin_due(&self) -> bool {
        self.bin.is_due(self.index.len())
    }

    #[inline]
    fn pinned_node(&self, header: &EntryHeader) -> Option<Node> {
        (Queue::of(header) == Some(Queue::Pinned)).then(|| self.policy.queues.node_of(header))?
    }

    #[inline]
    fn note_eviction(&mut self, hash: u64) {
        self.departed.note(hash, Cause::Evicted);
        self.evictions += 1;
    }

    #[inline]
    fn remove(&mut self, node: Node) {
        let before = self.policy.queues.weight();
        let entry = self.policy.queues.remove(node);
        self.index.remove(entry.header.hash, node.pointer());
        self.bin.add(entry, before - self.policy.queues.weight());
    }

    #[inline]
    fn resize_index(&mut self, memory: &Memory<F>) {
        if !self.index.is_well_sized() {
            self.rebuild_index(memory);
        }
    }

    fn rebuild_index(&mut self, memory: &Memory<F>) {
        let queues = &self.policy.queues;
        let len = queues.len() + queues.len_of(Queue::Pinned);
        self.bin
            .add_buckets(self.index.rebuild(&memory.index, queues, len));
    }
}
