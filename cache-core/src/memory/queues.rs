//! Owns the entries in memory, and keeps them in two queues with removal from anywhere.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use crate::entry::Entry;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    Small,
    Main,
}

struct Node {
    entry: Option<Arc<Entry>>,
    older: u32,
    newer: u32,
}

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
    /// Empty while all weights are 0.
    weights: Vec<usize>,
    ends: [Ends; 2],
    /// The first of the vacant nodes, which are chained by `newer`.
    vacant: u32,
    weight: usize,
}

impl Default for Queues {
    fn default() -> Self {
        let ends = [Ends {
            oldest: NONE,
            newest: NONE,
            len: 0,
        }; 2];
        Self {
            nodes: vec![],
            queue: vec![],
            weights: vec![],
            ends,
            vacant: NONE,
            weight: 0,
        }
    }
}

impl Queues {
    pub(super) const MAX_LEN: usize = NONE as usize;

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

    pub(super) fn get(&self, place: u32) -> Option<&Arc<Entry>> {
        self.nodes.get(place as usize)?.entry.as_ref()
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
        }
        let place = self.vacant;
        self.vacant = self.node(place).newer;
        entry.head.place.store(place, Relaxed);
        self.node(place).entry = Some(entry);
        if weight > 0 {
            self.weights.resize(self.nodes.len(), 0);
            self.weights[place as usize] = weight;
            self.weight += weight;
        }
        self.link(place, queue);
    }

    pub(super) fn remove(&mut self, place: u32) -> Option<Arc<Entry>> {
        let entry = self.nodes.get_mut(place as usize)?.entry.take()?;
        self.unlink(place);
        self.node(place).newer = self.vacant;
        self.vacant = place;
        self.weight -= self
            .weights
            .get_mut(place as usize)
            .map_or(0, std::mem::take);
        if self.len() == 0 && self.nodes.len() > 64 {
            *self = Self::default();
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
