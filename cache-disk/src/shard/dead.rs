//! Tells which records are of no more use, and when they fill enough of a shard to rewrite it.
//!
//! Nothing is written to a shard when a record expires or is invalidated, so writers take samples.

use std::sync::atomic::Ordering::Relaxed;

use cache_core::backend::fatal_marks;

use super::{index::Entry, record::Head, view::View};
use crate::log::Invalidations;

/// Dead bytes are left alone until they are this many, and half of the file.
pub(super) const MIN_DEAD: u64 = 1 << 20;
const SAMPLE: usize = 32;
/// The nanoseconds between the samples of a shard that grows slowly.
const INTERVAL: u64 = 10_000_000_000;

/// What makes a record dead, as of one moment.
#[derive(Debug)]
pub(crate) struct Cutoff {
    pub(crate) now: u64,
    /// `None` if the log can't be read.
    pub(crate) log: Option<Invalidations>,
}

impl View<'_> {
    pub(super) fn is_dead(&self, entry: Entry, head: &Head, cutoff: &Cutoff) -> bool {
        let is_invalidated = |log: &Invalidations| {
            let fatal = fatal_marks(&self.basis(entry.offset, head)?)?;
            Some(log.rule_out(fatal.0, &fatal.1))
        };
        head.expires_at.is_some_and(|expiry| expiry <= cutoff.now)
            || cutoff.log.as_ref().and_then(is_invalidated) == Some(true)
    }

    /// True at the first write through this handle, and then whenever the shard has grown by a
    /// sixteenth or some time has passed.
    pub(crate) fn is_sample_due(&self, now: u64) -> bool {
        let (len, time) = (&self.shard.sampled_len, &self.shard.sampled_at);
        let is_due = self.len > MIN_DEAD
            && (self.len > len.load(Relaxed) / 16 * 17
                || now.abs_diff(time.load(Relaxed)) > INTERVAL);
        if is_due {
            len.store(self.len, Relaxed);
            time.store(now, Relaxed);
        }
        is_due
    }

    /// Whether over half of the bytes in a sample of the records are dead.
    pub(crate) fn seems_mostly_dead(&self, cutoff: &Cutoff) -> bool {
        // Slots are in the order of their hashes, so neighbours are a random choice.
        let slots = self.index.probe(self.hash(&cutoff.now.to_le_bytes()));
        let entries = slots.filter_map(|slot| self.index.get(slot));
        let records = entries.filter_map(|entry| Some((entry, self.head(entry.offset)?)));
        let (mut dead, mut all) = (0, 0);
        for (entry, head) in records.take(SAMPLE) {
            all += head.len();
            dead += head.len() * u64::from(self.is_dead(entry, &head, cutoff));
        }
        dead > all / 2
    }
}
