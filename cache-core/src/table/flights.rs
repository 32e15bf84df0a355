//! Runs in progress, so that callers of one key and version share one.
//!
//! They are kept under the lock of their table's memory, so a plain miss takes one lock to look and
//! claim, and one to keep its result and end its flight.

use std::{
    ptr::{self, NonNull},
    sync::{Arc, OnceLock},
};

use event_listener::Event;
use hashbrown::{HashTable, hash_table};
use smallvec::SmallVec;

use super::Table;
use crate::{
    base::dyn_key::DynKey,
    format::backend::Lease,
    graph::{Entry, SessionRead, Unfilled, VersionRead},
    revision::Revision,
    session::Frame,
};

#[derive(Default)]
pub(crate) struct Flights(HashTable<Flight>);

/// Drop it under no lock, or end it.
#[must_use]
pub(crate) struct Flight {
    hash: u64,
    runner: Runner,
    details: Option<Box<Details>>,
}

enum Runner {
    Call(Arc<dyn DynKey>, Arc<Frame>),
    /// A plain run, which has no frame: the key in its entry, and the revision when it began.
    Plain(NonNull<dyn DynKey>, Revision),
}

// SAFETY: the pointer stands for a `&dyn DynKey`, which is `Send`.
unsafe impl Send for Runner {}

/// What most flights don't have.
#[derive(Default)]
struct Details {
    versions: SmallVec<[Arc<VersionRead>; 1]>,
    /// Made when a second caller comes.
    waiters: Option<Arc<Waiters>>,
    /// It ends with the flight, so that whoever replaces a run doesn't wait for it in the store.
    lease: Option<Box<dyn Lease>>,
}

/// Another caller's run, as those who wait for it see it.
pub(crate) struct Waiters {
    pub(crate) frame: Arc<Frame>,
    pub(crate) outcome: OnceLock<FlightOutcome>,
    pub(crate) ended: Event,
}

#[derive(Clone)]
pub(crate) enum FlightOutcome {
    Result(Entry),
    /// Its result isn't one that is cached, so each waiter needs a run of its own.
    Uncached,
    /// It panicked, was dropped or took too long, so one waiter takes over.
    Abandoned,
    /// Another flight takes its place, so the waiters look again.
    Superseded,
}

impl Flight {
    fn key(&self) -> &dyn DynKey {
        match &self.runner {
            Runner::Call(key, _) => &**key,
            // SAFETY: `start_plain` asks that the key outlives its place among the flights.
            Runner::Plain(key, _) => unsafe { key.as_ref() },
        }
    }

    fn has_frame(&self, frame: &Arc<Frame>) -> bool {
        let own = match &self.runner {
            Runner::Call(_, own) => Some(own),
            Runner::Plain(..) => self.waiters().map(|it| &it.frame),
        };
        own.is_some_and(|own| Arc::ptr_eq(own, frame))
    }

    #[inline]
    pub(crate) fn waiters(&self) -> Option<&Arc<Waiters>> {
        self.details.as_ref()?.waiters.as_ref()
    }

    #[cold]
    fn add_waiter(&mut self, waiter: &Frame) -> Arc<Waiters> {
        let new = || Waiters {
            frame: match &self.runner {
                Runner::Call(_, frame) => frame.clone(),
                Runner::Plain(_, started) => waiter.stand_in(*started),
            },
            outcome: OnceLock::new(),
            ended: Event::new(),
        };
        let waiters = &mut self.details.get_or_insert_default().waiters;
        waiters.get_or_insert_with(|| Arc::new(new())).clone()
    }

    /// Wakes the waiters of a flight that has been taken out.
    #[inline]
    pub(crate) fn end(self, outcome: impl FnOnce() -> FlightOutcome) {
        // The lease is given up before any waiter wakes.
        if let Some(waiters) = self.details.and_then(|details| details.waiters) {
            let _ = waiters.outcome.set(outcome());
            waiters.ended.notify(usize::MAX);
        }
    }
}

impl Flights {
    /// Starts the flight of a plain run, unless any flight has its hash. It calls no `Eq`.
    ///
    /// # Safety
    /// `entry` must live until it has been passed to [`Self::take_plain`].
    #[inline]
    pub(crate) unsafe fn start_plain(&mut self, entry: &Unfilled) -> bool {
        let (hash, started) = (entry.header().hash, entry.header().validity.verified_at());
        let place = self.0.entry(hash, |it| it.hash == hash, |it| it.hash);
        let hash_table::Entry::Vacant(free) = place else {
            return false;
        };
        free.insert(Flight {
            hash,
            runner: Runner::Plain(entry.key().into(), started),
            details: None,
        });
        true
    }

    /// Takes out the flight of a plain run, unless a waiter has ended it.
    #[inline]
    pub(crate) fn take_plain(&mut self, entry: &Unfilled) -> Option<Flight> {
        let own = entry.key();
        self.take(entry.header().hash, |it| ptr::addr_eq(it.key(), own))
    }

    /// Starts a flight for a run whose plain flight has just been taken out.
    pub(crate) fn resume(&mut self, key: &Arc<dyn DynKey>, frame: &Arc<Frame>) {
        let flight = Flight {
            hash: frame.hash(),
            runner: Runner::Call(key.clone(), frame.clone()),
            details: None,
        };
        self.0.insert_unique(flight.hash, flight, |it| it.hash);
    }

    #[inline]
    fn take(&mut self, hash: u64, is_it: impl Fn(&Flight) -> bool) -> Option<Flight> {
        let flight = self.0.find_entry(hash, is_it).ok()?.remove().0;
        // A deep recursion has as many flights as levels.
        if self.0.is_empty() && self.0.capacity() > 1024 {
            self.0 = HashTable::new();
        }
        Some(flight)
    }

    #[cfg(feature = "test-util")]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Table {
    /// Starts a flight for `frame`, unless the same run is in progress, which is then returned.
    #[inline]
    pub(crate) fn start_flight(
        &self,
        (hash, key): (u64, &Arc<dyn DynKey>),
        versions: &[SessionRead],
        frame: &Arc<Frame>,
    ) -> Option<Arc<Waiters>> {
        let is_same = |it: &Flight| {
            let theirs = it.details.iter().flat_map(|it| &it.versions);
            it.hash == hash
                && it.key().same(&**key)
                && theirs.zip(versions).all(|(a, b)| a.same(&b.read))
        };
        let details = (!versions.is_empty()).then(|| {
            let versions = versions.iter().map(|own| own.read.clone()).collect();
            Box::new(Details {
                versions,
                ..Details::default()
            })
        });
        let mut memory = self.memory.lock();
        match memory.flights().0.entry(hash, is_same, |it| it.hash) {
            hash_table::Entry::Occupied(running) => Some(running.into_mut().add_waiter(frame)),
            hash_table::Entry::Vacant(free) => {
                free.insert(Flight {
                    hash,
                    runner: Runner::Call(key.clone(), frame.clone()),
                    details,
                });
                None
            }
        }
    }

    /// Ends the flight of `frame`, unless it has ended, and wakes its waiters.
    #[inline]
    pub(crate) fn end_flight(
        &self,
        hash: u64,
        frame: &Arc<Frame>,
        outcome: impl FnOnce() -> FlightOutcome,
    ) {
        let is_it = |it: &Flight| it.has_frame(frame);
        let flight = self.memory.lock().flights().take(hash, is_it);
        if let Some(flight) = flight {
            flight.end(outcome);
        }
    }

    /// Keeps `lease` until the flight of `frame` ends, and returns the one that it had.
    pub(crate) fn swap_lease(
        &self,
        hash: u64,
        frame: &Arc<Frame>,
        lease: Option<Box<dyn Lease>>,
    ) -> Option<Box<dyn Lease>> {
        let mut memory = self.memory.lock();
        match memory.flights().0.find_mut(hash, |it| it.has_frame(frame)) {
            Some(it) => std::mem::replace(&mut it.details.get_or_insert_default().lease, lease),
            None => lease,
        }
    }
}
