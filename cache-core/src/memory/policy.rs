//! Which entry leaves when memory is full.
//!
//! The default is S3-FIFO (Yang et al., SOSP 2023). Newcomers wait in a small queue and leave from
//! there unless they were used, so a scan can't flush the main queue. A hit only sets a bit or two
//! in its entry, and takes no lock.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::queues::{Queue, Queues};
use crate::entry::{Entry, Head};

const MAX_USES: u8 = 3;

pub(super) struct Policy {
    pub(super) queues: Queues,
    exact_lru: bool,
    /// Fingerprints of keys that left the small queue unused. If one returns, it was wanted after all.
    ghosts: Vec<u16>,
}

/// Notes a hit. Once an entry is hot, this writes nothing.
#[inline]
pub(super) fn note_use(head: &Head) {
    let uses = head.uses.load(Relaxed);
    if uses < MAX_USES {
        head.uses.store(uses + 1, Relaxed);
    }
}

impl Policy {
    pub(super) fn new(exact_lru: bool) -> Self {
        Self {
            queues: Queues::default(),
            exact_lru,
            ghosts: Vec::new(),
        }
    }

    /// Takes in an entry. `familiar` says that it replaces one of the same key.
    pub(super) fn admit(&mut self, entry: Arc<Entry>, weight: usize, familiar: bool) {
        let returned = self
            .ghost(entry.head.hash)
            .is_some_and(|(slot, print)| *slot == print);
        let queue = if self.exact_lru || familiar || returned {
            Queue::Main
        } else {
            Queue::Small
        };
        self.queues.push(queue, entry, weight);
    }

    /// The place of the entry that should leave next.
    pub(super) fn victim(&mut self) -> Option<u32> {
        // Readers may keep using entries meanwhile, so second chances are rationed.
        for _ in 0..self.queues.len() * usize::from(MAX_USES) {
            let small = self.queues.len_of(Queue::Small);
            let queue = if small * 10 >= self.queues.len() {
                Queue::Small
            } else {
                Queue::Main
            };
            let place = self.queues.oldest(queue)?;
            let head = &self.queues.get(place)?.head;
            let (uses, hash) = (head.uses.load(Relaxed), head.hash);
            if uses == 0 || self.exact_lru {
                if queue == Queue::Small {
                    self.remember(hash);
                }
                return Some(place);
            }
            head.uses.store(uses - 1, Relaxed);
            self.queues.renew(place, Queue::Main);
        }
        self.queues
            .oldest(Queue::Main)
            .or(self.queues.oldest(Queue::Small))
    }

    fn remember(&mut self, hash: u64) {
        if self.ghosts.len() < self.queues.len() / 2 + 1 {
            self.ghosts = vec![0; self.queues.len() + 1];
        }
        if let Some((slot, print)) = self.ghost(hash) {
            *slot = print;
        }
    }

    fn ghost(&mut self, hash: u64) -> Option<(&mut u16, u16)> {
        let at = (hash as usize).checked_rem(self.ghosts.len())?;
        Some((&mut self.ghosts[at], (hash >> 40) as u16 | 1))
    }
}
