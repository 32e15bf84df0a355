//! A cached function that tells which version it saw, for the tests of a middleware.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use versioned_cache::versioned_cache;

/// One test's counts. Its version moves with each read, so a second read can't go unnoticed.
#[derive(Default)]
pub(crate) struct Probe {
    reads: AtomicU64,
    runs: AtomicU64,
}

impl Probe {
    /// It lives for good, so that its address can be a key.
    pub(crate) fn leak() -> &'static Self {
        Box::leak(Box::default())
    }

    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// The number of its run, under a version that is new in each session.
    #[versioned_cache(skip(self), key = self.id(), version = next_version(self))]
    pub(crate) fn moving(&self) -> u64 {
        self.runs.fetch_add(1, SeqCst) + 1
    }

    /// The number of its run, with no version.
    #[versioned_cache(skip(self), key = self.id())]
    pub(crate) fn steady(&self) -> u64 {
        self.runs.fetch_add(1, SeqCst) + 1
    }

    pub(crate) fn version_reads(&self) -> u64 {
        self.reads.load(SeqCst)
    }
}

fn next_version(probe: &Probe) -> u64 {
    probe.reads.fetch_add(1, SeqCst)
}
