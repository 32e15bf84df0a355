//! Owns the entries in memory, and keeps them in queues that are linked through their headers.

use std::{
    mem::ManuallyDrop,
    ptr::{self, NonNull},
    sync::atomic::Ordering::Relaxed,
};

use foldhash::HashMap;

use crate::graph::{Entry, EntryHeader, EntryType};

/// A time on the queues' own clock, which wraps.
pub(super) type Stamp = u16;

/// An entry only ever moves to a later queue of this list. In a header, 0 stands for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    /// Results of a recursion that is still running. They are not evicted.
    Pinned = 1,
    Small = 2,
    Main = 3,
}

/// An entry in these queues. It is valid until that entry is removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Node(NonNull<EntryHeader>);

#[derive(Clone, Copy, Default)]
struct Ends {
    oldest: Option<Node>,
    newest: Option<Node>,
    len: usize,
}

// The links are atomics only because headers are shared. They are used under memory's lock alone.
pub(super) struct Queues {
    ends: [Ends; 3],
    /// By address. Entries that weigh nothing are left out.
    weights: HashMap<usize, usize>,
    weight: usize,
    /// For each sweep in progress, its number and the entry that it will visit next.
    cursors: Vec<(u64, Option<Node>)>,
    now: Stamp,
    entry_type: EntryType,
}

// SAFETY: its pointers stand for `Entry`s, which are `Send`.
unsafe impl Send for Queues {}

impl Queue {
    pub(super) const ALL: [Self; 3] = [Self::Pinned, Self::Small, Self::Main];

    #[inline]
    pub(super) fn of(header: &EntryHeader) -> Option<Self> {
        Self::ALL
            .get(usize::from(header.queue.load(Relaxed)).wrapping_sub(1))
            .copied()
    }
}

impl Node {
    #[inline]
    pub(super) fn pointer(self) -> NonNull<EntryHeader> {
        self.0
    }

    fn raw(node: Option<Self>) -> *mut EntryHeader {
        node.map_or(ptr::null_mut(), |node| node.0.as_ptr())
    }
}

impl Queues {
    pub(super) fn new(entry_type: EntryType) -> Self {
        let (ends, weights, cursors) = Default::default();
        Self {
            ends,
            weights,
            weight: 0,
            cursors,
            now: 0,
            entry_type,
        }
    }

    /// The entries that count towards the capacity, which pinned ones don't.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len_of(Queue::Small) + self.len_of(Queue::Main)
    }

    #[inline]
    pub(super) fn len_of(&self, queue: Queue) -> usize {
        self.ends[queue as usize - 1].len
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    #[cfg(feature = "test-util")]
    pub(super) fn weight_of(&self, node: Node) -> usize {
        self.weights
            .get(&node.0.addr().get())
            .map_or(0, |&weight| weight)
    }

    pub(super) fn now(&self) -> Stamp {
        self.now
    }

    pub(super) fn tick(&mut self) {
        self.now = self.now.wrapping_add(1);
    }

    #[inline]
    pub(super) fn header(&self, node: Node) -> &EntryHeader {
        // SAFETY: the queues keep the entry alive, and nothing is removed while they are borrowed.
        unsafe { node.0.as_ref() }
    }

    #[inline]
    pub(super) fn oldest(&self, queue: Queue) -> Option<Node> {
        self.ends[queue as usize - 1].oldest
    }

    /// The node of an entry of this table, if it is still in memory.
    #[inline]
    pub(super) fn node_of(&self, header: &EntryHeader) -> Option<Node> {
        let queue = Queue::of(header)?;
        // The pointer is taken from its neighbour, since `header` may not reach the whole entry.
        match NonNull::new(header.older.load(Relaxed)) {
            Some(older) => self.newer(Node(older)),
            None => self.oldest(queue),
        }
    }

    fn newer(&self, node: Node) -> Option<Node> {
        NonNull::new(self.header(node).newer.load(Relaxed)).map(Node)
    }

    /// The entry after `node` in the order of all queues, or with none the first.
    fn next(&self, node: Option<Node>) -> Option<Node> {
        let queue = node.and_then(|node| Queue::of(self.header(node)));
        let mut later = self.ends[queue.map_or(0, |queue| queue as usize)..].iter();
        node.and_then(|node| self.newer(node))
            .or_else(|| later.find_map(|ends| ends.oldest))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Node> {
        std::iter::successors(self.next(None), |&node| self.next(Some(node)))
    }

    /// The next entries of the sweep with this number. It ends when this gives none, or is asked for none.
    pub(super) fn advance(&mut self, sweep: u64, count: usize) -> Vec<Entry> {
        let at = self.cursors.iter().position(|&(number, _)| number == sweep);
        let mut next = match at {
            Some(at) => self.cursors.swap_remove(at).1,
            None => self.next(None),
        };
        let mut entries = Vec::new();
        while let Some(node) = next.filter(|_| entries.len() < count) {
            // SAFETY: `push` has narrowed it, and the queues keep it alive.
            entries.push(Entry::clone(&*unsafe { self.entry_type.widen(node.0) }));
            next = self.next(Some(node));
        }
        self.cursors
            .extend((!entries.is_empty()).then_some((sweep, next)));
        entries
    }

    #[inline]
    pub(super) fn push(&mut self, queue: Queue, entry: Entry, weight: usize) -> Node {
        let node = Node(self.entry_type.narrow(entry));
        if weight > 0 {
            self.weights.insert(node.0.addr().get(), weight);
            self.weight += weight;
        }
        self.link(node, queue);
        node
    }

    #[inline]
    pub(super) fn remove(&mut self, node: Node) -> Entry {
        self.unlink(node);
        self.header(node).queue.store(0, Relaxed);
        if self.weight > 0 {
            self.weight -= self.weights.remove(&node.0.addr().get()).unwrap_or(0);
            if self.weights.capacity() > 8 * self.weights.len() + 64 {
                self.weights.shrink_to_fit();
            }
        }
        // SAFETY: this takes over the count that the queues have just given up.
        ManuallyDrop::into_inner(unsafe { self.entry_type.widen(node.0) })
    }

    /// Makes an entry the newest of `queue`.
    #[inline]
    pub(super) fn renew(&mut self, node: Node, queue: Queue) {
        if self.ends[queue as usize - 1].newest == Some(node) {
            return self.header(node).stamp.store(self.now, Relaxed);
        }
        self.unlink(node);
        self.link(node, queue);
    }

    #[inline]
    fn link(&mut self, node: Node, queue: Queue) {
        let ends = &mut self.ends[queue as usize - 1];
        let older = ends.newest.replace(node);
        ends.len += 1;
        match older {
            None => ends.oldest = Some(node),
            Some(older) => self.header(older).newer.store(node.0.as_ptr(), Relaxed),
        }
        let header = self.header(node);
        header.older.store(Node::raw(older), Relaxed);
        header.newer.store(ptr::null_mut(), Relaxed);
        header.queue.store(queue as u8, Relaxed);
        header.stamp.store(self.now, Relaxed);
    }

    #[inline]
    fn unlink(&mut self, node: Node) {
        for at in 0..self.cursors.len() {
            if self.cursors[at].1 == Some(node) {
                self.cursors[at].1 = self.next(Some(node));
            }
        }
        let header = self.header(node);
        let queue = usize::from(header.queue.load(Relaxed)) - 1;
        let (older, newer) = (
            NonNull::new(header.older.load(Relaxed)).map(Node),
            self.newer(node),
        );
        self.ends[queue].len -= 1;
        match older {
            None => self.ends[queue].oldest = newer,
            Some(older) => self.header(older).newer.store(Node::raw(newer), Relaxed),
        }
        match newer {
            None => self.ends[queue].newest = older,
            Some(newer) => self.header(newer).older.store(Node::raw(older), Relaxed),
        }
    }
}

impl Drop for Queues {
    fn drop(&mut self) {
        while let Some(node) = self.next(None) {
            drop(self.remove(node));
        }
    }
}
