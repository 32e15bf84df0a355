//! What one function counts.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use crossbeam_utils::CachePadded;

use crate::{cause::Cause, memory::Pin};

pub(crate) struct Counters {
    hits: Box<[CachePadded<Stripe>]>,
    pub(crate) rare: CachePadded<Rare>,
}

/// Hits are counted per thread, so that they write no cache line that others read.
#[derive(Default)]
struct Stripe {
    /// Of the one thread with this stripe's number, which needs no atomic addition.
    own: AtomicU64,
    /// Of threads with numbers past the last stripe.
    shared: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Rare {
    pub(crate) store_hits: Counter,
    pub(crate) misses: [Counter; Cause::ALL.len()],
    pub(crate) stale_hits: Counter,
    pub(crate) takeovers: Counter,
    pub(crate) store_errors: Counter,
    pub(crate) not_persisted: Counter,
    pub(crate) compute_nanos: Counter,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Counters {
    pub(crate) fn new() -> Self {
        static STRIPES: LazyLock<usize> = LazyLock::new(|| {
            let cores = thread::available_parallelism().map_or(1, usize::from);
            (2 * cores).clamp(8, 128)
        });
        let hits = (0..*STRIPES).map(|_| CachePadded::default()).collect();
        Self {
            hits,
            rare: CachePadded::default(),
        }
    }

    #[inline]
    pub(crate) fn hit(&self, pin: &Pin) {
        match self.hits.get(pin.thread()) {
            Some(stripe) => stripe.own.store(stripe.own.load(Relaxed) + 1, Relaxed),
            None => self.shared_hit(pin.thread()),
        }
    }

    #[inline(never)]
    fn shared_hit(&self, thread: usize) {
        self.hits[thread % self.hits.len()]
            .shared
            .fetch_add(1, Relaxed);
    }

    pub(crate) fn hits(&self) -> u64 {
        self.hits
            .iter()
            .map(|stripe| stripe.own.load(Relaxed) + stripe.shared.load(Relaxed))
            .sum()
    }
}
