//! The invalidations that an open transaction holds back.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use foldhash::HashSet;

use crate::{base::sync::Mutex, format::tag::Tag};

#[derive(Default)]
pub(crate) struct Transaction {
    has_ended: AtomicBool,
    deferred: Mutex<Deferred>,
}

/// Tags of the cached functions' store.
#[derive(Default)]
pub(crate) struct Deferred {
    pub(crate) here: HashSet<Tag>,
    pub(crate) in_store: HashSet<Tag>,
}

impl Transaction {
    pub(crate) fn is_open(&self) -> bool {
        !self.has_ended.load(SeqCst)
    }

    /// Returns `false` if the transaction has ended, as it may have for a task that it spawned.
    pub(crate) fn defer(&self, here: &[Tag], in_store: &[Tag]) -> bool {
        let mut deferred = self.deferred.lock();
        let is_open = self.is_open();
        if is_open {
            deferred.here.extend(here);
            deferred.in_store.extend(in_store);
        }
        is_open
    }

    pub(crate) fn end(&self) -> Deferred {
        let mut deferred = self.deferred.lock();
        self.has_ended.store(true, SeqCst);
        std::mem::take(&mut *deferred)
    }
}
