//! A result with its key and the terms on which it holds.

use std::{
    any::Any,
    sync::{
        Arc,
        atomic::{AtomicU8, AtomicU32, Ordering::Relaxed},
    },
};

use crate::{
    backend::Mark,
    cause::{Cause, Reason},
    clock::Time,
    datum::Datum,
    graph::{Basis, Edge, Frame, Identity, Part, Reading},
    ledger::{self, Tick},
    sync::{AtomicBool, AtomicU64},
};

/// The head comes first, so that a pointer to it is a thin pointer to the entry.
#[repr(C)]
pub(crate) struct Entry<D: ?Sized = dyn Payload> {
    pub(crate) head: Head,
    pub(crate) data: D,
}

/// The part of an entry that is the same for all types.
pub(crate) struct Head {
    pub(crate) hash: u64,
    pub(crate) deadline: Time,
    pub(crate) basis: Option<Arc<Basis>>,
    /// The tick up to which it is known to hold.
    checked: AtomicU64,
    /// It never will again.
    broken: AtomicBool,
    /// Recent hits, up to a few, for the eviction policy.
    pub(crate) uses: AtomicU8,
    /// Its place in the policy's order.
    pub(crate) place: AtomicU32,
}

/// A key and its value.
pub(crate) trait Payload: Any + Send + Sync {
    /// The key.
    fn key(&self) -> &dyn Datum;
    /// The value.
    fn value(&self) -> &dyn Any;
}

pub(crate) struct Pair<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
}

impl<K: Datum, V: Any + Send + Sync> Payload for Pair<K, V> {
    fn key(&self) -> &dyn Datum {
        &self.key
    }

    fn value(&self) -> &dyn Any {
        &self.value
    }
}

impl Entry {
    pub(crate) fn new<K: Datum, V: Any + Send + Sync>(head: Head, key: K, value: V) -> Arc<Self> {
        Arc::new(Entry {
            head,
            data: Pair { key, value },
        })
    }

    #[inline]
    pub(crate) fn pair<K: Any, V: Any>(&self) -> Option<&Pair<K, V>> {
        (&self.data as &dyn Any).downcast_ref()
    }
}

impl Head {
    pub(crate) fn new(hash: u64, checked: Tick, deadline: Time, basis: Option<Arc<Basis>>) -> Self {
        Self {
            hash,
            deadline,
            basis,
            checked: AtomicU64::new(checked),
            broken: AtomicBool::new(false),
            uses: AtomicU8::new(0),
            place: AtomicU32::new(0),
        }
    }

    #[inline]
    pub(crate) fn checked(&self) -> Tick {
        self.checked.load(Relaxed)
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.broken.load(Relaxed)
    }

    /// Makes it invalid from the start. Such an entry must never be put into memory.
    pub(crate) fn set_broken(&self) {
        self.broken.store(true, Relaxed);
    }

    /// Whether neither this result of `owner` nor anything below it was invalidated.
    pub(crate) fn holds(&self, owner: &Identity) -> bool {
        let (now, since) = (ledger::now(), self.checked());
        let broken = self.broken.load(Relaxed);
        if broken || since >= now {
            return !broken;
        }
        let holds = !self
            .own_marks(owner)
            .into_iter()
            .any(|mark| ledger::moved(mark, since))
            && ledger::remembers(since)
            && self.basis.as_ref().is_none_or(|basis| basis.holds(now));
        if holds {
            self.checked.fetch_max(now, Relaxed);
        } else {
            self.set_broken();
        }
        holds
    }

    /// What `moved` says was invalidated, if anything: this result itself, or a part below it.
    pub(crate) fn culprit(
        &self,
        owner: &Arc<Identity>,
        moved: impl Fn(Mark, Tick) -> bool,
    ) -> Option<Part> {
        let own = Part::Call(owner.clone(), self.hash);
        if own.any_mark(|mark| moved(mark, self.checked())) {
            return Some(own);
        }
        self.basis.as_ref()?.culprit(moved).cloned()
    }

    pub(crate) fn why_invalid(&self, owner: &Arc<Identity>) -> Reason {
        let culprit = self.culprit(owner, ledger::moved);
        culprit.map_or(Cause::Invalidated.into(), |part| {
            Cause::Invalidated.about(part)
        })
    }

    /// The marks of a [`Part::Call`], without the cost of making one.
    fn own_marks(&self, owner: &Identity) -> [Mark; 3] {
        [crate::mark::EVERYTHING, owner.table, self.hash].map(|mark| mark ^ owner.link.salt)
    }

    /// The reading of the function's own version, if it has one.
    #[inline]
    pub(crate) fn own_reading(&self) -> Option<&Arc<Reading>> {
        self.basis.as_ref()?.versions.as_ref()?.first()
    }

    /// When the latest version behind the result was read.
    pub(crate) fn newest_read(&self) -> Time {
        let versions = self
            .basis
            .as_ref()
            .and_then(|basis| basis.versions.as_ref());
        versions.map_or(0, |versions| versions.newest)
    }

    /// Makes the running `caller` depend on this result.
    pub(crate) fn report(&self, owner: &Arc<Identity>, caller: &Frame, oldest_read: Time) {
        // A session may hand out what was invalidated before the caller began.
        let stale = !self.holds(owner);
        let part = Part::Call(owner.clone(), self.hash);
        caller.update(|gathered| {
            gathered.add(Edge {
                part,
                below: self.basis.clone(),
            });
            gathered.expire_at(self.deadline);
            gathered.oldest_read = gathered.oldest_read.min(oldest_read);
            gathered.stale |= stale;
        });
    }
}
