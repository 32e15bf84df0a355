//! Which entry leaves when memory is full.
//!
//! Newcomers wait in a small queue and leave from there unless they were used, so a scan can't
//! flush the main queue, where each use buys one more round. That much is S3-FIFO (Yang et al.,
//! SOSP 2023). A hit only counts up to a few in its entry, and takes no lock.
//!
//! Keys that have left are remembered for a while, which adds two things:
//! - One that returns enters the main queue only if it came back sooner than that queue's next
//!   victim has. So a loop over more keys than fit keeps hitting on those that do.
//! - It moves the border in favour of the queue that it left: the more, the less room that lacked.

use std::sync::atomic::Ordering::Relaxed;

use super::{
    ghosts::{Ghost, Ghosts},
    queues::{Node, Queue, Queues, Stamp},
};
use crate::graph::EntryHeader;

const MAX_USES: u8 = 3;
/// The least and the greatest share of the entries that the small queue has.
const SMALL_SHARE: (f64, f64) = (0.01, 0.5);
/// A key that this share of all entries would have saved moves the border by a whole entry.
const NEAR: f64 = 1.0 / 16.0;
/// The clock ticks at most this often while as many entries arrive as there are.
const TICKS_PER_TURNOVER: usize = 1024;

pub(super) struct Policy {
    pub(super) queues: Queues,
    exact_lru: bool,
    ghosts: Ghosts,
    /// The length that the small queue should have.
    border: f64,
    /// Arrivals since the queues' clock ticked.
    arrivals: usize,
}

/// Notes a hit. Once an entry is hot, this writes nothing.
#[inline]
pub(super) fn note_use(header: &EntryHeader) {
    let uses = header.uses.load(Relaxed);
    if uses < MAX_USES {
        header.uses.store(uses + 1, Relaxed);
    }
}

impl Policy {
    pub(super) fn new(queues: Queues, exact_lru: bool) -> Self {
        Self {
            queues,
            exact_lru,
            ghosts: Ghosts::default(),
            border: 1.0,
            arrivals: 0,
        }
    }

    /// Picks the queue for a key that is about to come in. `is_replacement` says that it was just here.
    pub(super) fn receive(&mut self, hash: u64, is_replacement: bool) -> Queue {
        if self.exact_lru || is_replacement {
            return Queue::Main;
        }
        let len = self.queues.len();
        self.arrivals += 1;
        if self.arrivals > len / TICKS_PER_TURNOVER {
            self.arrivals = 0;
            self.queues.tick();
        }
        let queue = self
            .ghosts
            .take(hash)
            .map_or(Queue::Small, |ghost| self.readmit(ghost));
        let (least, most) = (len as f64 * SMALL_SHARE.0, len as f64 * SMALL_SHARE.1);
        self.border = self.border.clamp(least, most).max(1.0);
        queue
    }

    /// Picks the queue for a key that has returned, and learns from it.
    fn readmit(&mut self, ghost: Ghost) -> Queue {
        self.turn_main();
        let age = |stamp: Stamp| f64::from(self.queues.now().wrapping_sub(stamp));
        let oldest = |queue| {
            self.queues
                .oldest(queue)
                .map(|node| age(self.queues.header(node).stamp.load(Relaxed)))
        };
        let away = age(ghost.stamp);
        let deserving = oldest(Queue::Main).is_none_or(|idle| away < idle);

        // An entry's stay in a queue is in proportion to the queue's length.
        let length = self.queues.len_of(ghost.queue).max(1) as f64;
        let lacking = length * (away / oldest(ghost.queue).unwrap_or(0.0).max(1.0) - 1.0);
        let near = self.queues.len() as f64 * NEAR;
        let step = if lacking > near {
            (near / lacking).powi(2)
        } else {
            1.0
        };
        match ghost.queue {
            Queue::Small if deserving => self.border += step,
            Queue::Small | Queue::Pinned => {}
            // Such a key has to earn its place again, which costs a second miss.
            Queue::Main => self.border -= 2.0 * step,
        }
        if deserving { Queue::Main } else { Queue::Small }
    }

    /// The entry that should leave for one that is to enter `entering`.
    pub(super) fn victim(&mut self, entering: Queue) -> Option<Node> {
        if self.exact_lru {
            return self.queues.oldest(Queue::Main);
        }
        let newcomers = usize::from(entering == Queue::Small);
        let (queue, node) = loop {
            let has_room = self.queues.len_of(Queue::Small) + newcomers <= self.border as usize;
            if has_room && let Some(node) = self.turn_main() {
                break (Queue::Main, node);
            }
            let Some(node) = self.queues.oldest(Queue::Small) else {
                break (Queue::Main, self.turn_main()?);
            };
            let uses = &self.queues.header(node).uses;
            if uses.load(Relaxed) == 0 {
                break (Queue::Small, node);
            }
            uses.store(0, Relaxed);
            self.queues.renew(node, Queue::Main);
        };
        let (hash, stamp) = (
            self.queues.header(node).hash,
            self.queues.header(node).stamp.load(Relaxed),
        );
        self.ghosts
            .put(hash, Ghost { queue, stamp }, self.queues.len());
        Some(node)
    }

    /// Sends used entries round the main queue again, until its oldest is unused.
    fn turn_main(&mut self) -> Option<Node> {
        // Readers may keep using entries meanwhile, so the rounds are rationed.
        for _ in 0..self.queues.len_of(Queue::Main) * usize::from(MAX_USES) {
            let node = self.queues.oldest(Queue::Main)?;
            let uses = &self.queues.header(node).uses;
            let Some(left) = uses.load(Relaxed).checked_sub(1) else {
                break;
            };
            uses.store(left, Relaxed);
            self.queues.renew(node, Queue::Main);
        }
        self.queues.oldest(Queue::Main)
    }

    /// Call it when an entry has joined a queue.
    #[inline]
    pub(super) fn rebalance(&mut self) {
        // Nothing had to leave the small queue, so there is room to spare.
        if self.queues.len_of(Queue::Small) as f64 > self.border
            && let Some(node) = self.queues.oldest(Queue::Small)
        {
            self.queues.renew(node, Queue::Main);
        }
    }
}
