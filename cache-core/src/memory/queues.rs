//! Owns the entries in memory, and keeps them in two queues with removal from anywhere.

use std::{
    ptr::NonNull,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::kind::Kind;
use crate::entry::{Entry, Head};

const NONE: u32 = u32::MAX;

/// A time on the queues' own clock, which wraps.
pub(super) type Stamp = u16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    Small,
    Main,
}

struct Node {
    /// From [`Kind::narrow`].
    entry: Option<NonNull<Head>>,
    older: u32,
    newer: u32,
}

// SAFETY: the pointer stands for an `Arc<Entry>`, which is `Send`.
unsafe impl Send for Node {}

#[derive(Clone, Copy)]
struct Ends {
    oldest: u32,
    newest: u32,
    len: usize,
}

/// An entry's place is its index in each of these lists. They are separate to spare padding.
pub(super) struct Queues {
    nodes: Vec<Node>,
    queue: Vec<Queue>,
    /// When it last became the newest of a queue.
    stamps: Vec<Stamp>,
    /// Empty while all weights are 0.
    weights: Vec<usize>,
    ends: [Ends; 2],
    /// The first of the vacant nodes, which are chained by `newer`.
    vacant: u32,
    weight: usize,
    now: Stamp,
    kind: Kind,
}

impl Queues {
    pub(super) const MAX_LEN: usize = NONE as usize;

    pub(super) fn new(kind: Kind) -> Self {
        let ends = [Ends {
            oldest: NONE,
            newest: NONE,
            len: 0,
        }; 2];
        Self {
            nodes: vec![],
            queue: vec![],
            stamps: vec![],
            weights: vec![],
            ends,
            vacant: NONE,
            weight: 0,
            now: 0,
            kind,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.ends[0].len + self.ends[1].len
    }

    pub(super) fn len_of(&self, queue: Queue) -> usize {
        self.ends[queue as usize].len
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    /// One more than the highest place in use.
    pub(super) fn places(&self) -> u32 {
        self.nodes.len() as u32
    }

    pub(super) fn now(&self) -> Stamp {
        self.now
    }

    pub(super) fn tick(&mut self) {
        self.now = self.now.wrapping_add(1);
    }

    pub(super) fn stamp(&self, place: u32) -> Stamp {
        self.stamps[place as usize]
    }

    pub(super) fn head(&self, place: u32) -> Option<&Head> {
        // SAFETY: the node keeps its entry alive.
        Some(unsafe { self.nodes.get(place as usize)?.entry?.as_ref() })
    }

    pub(super) fn get(&self, place: u32) -> Option<Arc<Entry>> {
        // SAFETY: the node keeps its entry alive, and `push` has checked its kind.
        Some(unsafe { self.kind.share(self.nodes.get(place as usize)?.entry?) })
    }

    pub(super) fn oldest(&self, queue: Queue) -> Option<u32> {
        Some(self.ends[queue as usize].oldest).filter(|&place| place != NONE)
    }

    pub(super) fn push(&mut self, queue: Queue, entry: Arc<Entry>, weight: usize) {
        if self.vacant == NONE {
            self.vacant = self.places();
            self.nodes.push(Node {
                entry: None,
                older: NONE,
                newer: NONE,
            });
            self.queue.push(queue);
            self.stamps.push(self.now);
        }
        let place = self.vacant;
        self.vacant = self.node(place).newer;
        entry.head.place.store(place, Relaxed);
        self.node(place).entry = Some(self.kind.narrow(entry));
        if weight > 0 {
            self.weights.resize(self.nodes.len(), 0);
            self.weights[place as usize] = weight;
            self.weight += weight;
        }
        self.link(place, queue);
    }

    pub(super) fn remove(&mut self, place: u32) -> Option<Arc<Entry>> {
        let head = self.nodes.get_mut(place as usize)?.entry.take()?;
        // SAFETY: this takes over the count that the node has just given up.
        let entry = unsafe { Arc::from_raw(self.kind.widen(head)) };
        self.unlink(place);
        self.node(place).newer = self.vacant;
        self.vacant = place;
        self.weight -= self
            .weights
            .get_mut(place as usize)
            .map_or(0, std::mem::take);
        if self.len() == 0 && self.nodes.len() > 64 {
            *self = Self::new(self.kind);
        }
        Some(entry)
    }

    /// Makes an entry the newest of `queue`.
    pub(super) fn renew(&mut self, place: u32, queue: Queue) {
        self.unlink(place);
        self.link(place, queue);
    }

    fn node(&mut self, place: u32) -> &mut Node {
        &mut self.nodes[place as usize]
    }

    fn link(&mut self, place: u32, queue: Queue) {
        let ends = &mut self.ends[queue as usize];
        let older = std::mem::replace(&mut ends.newest, place);
        ends.len += 1;
        match older {
            NONE => ends.oldest = place,
            _ => self.node(older).newer = place,
        }
        let node = self.node(place);
        (node.older, node.newer) = (older, NONE);
        self.queue[place as usize] = queue;
        self.stamps[place as usize] = self.now;
    }

    fn unlink(&mut self, place: u32) {
        let &mut Node { older, newer, .. } = self.node(place);
        let ends = &mut self.ends[self.queue[place as usize] as usize];
        ends.len -= 1;
        match older {
            NONE => ends.oldest = newer,
            _ => self.nodes[older as usize].newer = newer,
        }
        match newer {
            NONE => ends.newest = older,
            _ => self.nodes[newer as usize].older = older,
        }
    }
}

impl Drop for Queues {
    fn drop(&mut self) {
        for head in self.nodes.iter().filter_map(|node| node.entry) {
            // SAFETY: the node owns a count, and is never used again.
            drop(unsafe { Arc::from_raw(self.kind.widen(head)) });
        }
    }
}
