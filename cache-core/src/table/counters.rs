//! What one function counts.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU8, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use crossbeam_utils::CachePadded;

use crate::{base::cause::Cause, memory::Pin};

/// After a run of less than this many nanoseconds, only one run in [`SAMPLE`] is timed.
const SHORT_RUN: u64 = 5_000;
const SAMPLE: u8 = 32;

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
    pub(crate) audits: Counter,
    pub(crate) audit_failures: Counter,
    pub(crate) audits_skipped: Counter,
    pub(crate) compute_nanos: Counter,
    timed_runs: Counter,
    /// How many runs go untimed before the next is timed, plus one. 0 while all are timed.
    until_sample: AtomicU8,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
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

    #[inline(always)]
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

    /// For how many runs the one that begins now stands, if it is to be timed. The clock would take
    /// longer than many bodies do. A race here only shifts the sample.
    #[inline]
    pub(crate) fn sample(&self) -> Option<u8> {
        match self.rare.until_sample.load(Relaxed) {
            0 => Some(1),
            1 => {
                self.rare.until_sample.store(SAMPLE, Relaxed);
                Some(SAMPLE)
            }
            left => {
                self.rare.until_sample.store(left - 1, Relaxed);
                None
            }
        }
    }

    /// A recursive run is slow by the sum of those below it, and so doesn't end the sampling.
    pub(crate) fn note_run_time(&self, nanos: u64, runs: u8, is_recursive: bool) {
        let (rare, runs) = (&self.rare, u64::from(runs));
        // A slow run among fast ones is an exception, and stands for itself alone.
        let is_short = nanos < SHORT_RUN;
        rare.compute_nanos
            .add(if is_short { nanos * runs } else { nanos });
        rare.timed_runs.add(if is_short { runs } else { 1 });
        match is_short {
            true if runs == 1 => rare.until_sample.store(SAMPLE, Relaxed),
            false if !is_recursive => rare.until_sample.store(0, Relaxed),
            _ => {}
        }
    }

    pub(crate) fn mean_run_time(&self) -> Option<Duration> {
        let mean = self
            .rare
            .compute_nanos
            .get()
            .checked_div(self.rare.timed_runs.get());
        mean.map(Duration::from_nanos)
    }

    pub(crate) fn hits(&self) -> u64 {
        self.hits
            .iter()
            .map(|stripe| stripe.own.load(Relaxed) + stripe.shared.load(Relaxed))
            .sum()
    }
}
