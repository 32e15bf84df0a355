//! Runs in progress, so that callers of one key and version share one.

use std::sync::{Arc, OnceLock};

use event_listener::Event;
use hashbrown::{HashTable, hash_table};
use smallvec::SmallVec;

use crate::{
    base::{dyn_key::DynKey, sync::Mutex},
    format::backend::Lease,
    graph::{Entry, SessionRead, VersionRead},
    session::Frame,
};

#[derive(Default)]
pub(crate) struct Flights(Mutex<HashTable<Flight>>);

struct Flight {
    hash: u64,
    key: Arc<dyn DynKey>,
    frame: Arc<Frame>,
    details: Option<Box<Details>>,
}

/// What the flight of a plain call doesn't have.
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
    /// Something that it read has been invalidated, so a new run begins.
    Superseded,
}

impl Flight {
    #[cold]
    fn waiters(&mut self) -> Arc<Waiters> {
        let (frame, outcome, ended) = (self.frame.clone(), OnceLock::new(), Event::new());
        let waiters = &mut self.details.get_or_insert_default().waiters;
        waiters
            .get_or_insert_with(|| {
                Arc::new(Waiters {
                    frame,
                    outcome,
                    ended,
                })
            })
            .clone()
    }
}

impl Flights {
    /// Starts a flight for `frame`, unless the same run is in progress, which is then returned.
    #[inline]
    pub(crate) fn start(
        &self,
        (hash, key): (u64, &Arc<dyn DynKey>),
        versions: &[SessionRead],
        frame: &Arc<Frame>,
    ) -> Option<Arc<Waiters>> {
        let is_same = |it: &Flight| {
            let theirs = it.details.iter().flat_map(|it| &it.versions);
            it.hash == hash
                && it.key.same(&**key)
                && theirs.zip(versions).all(|(a, b)| a.same(&b.read))
        };
        let details = (!versions.is_empty()).then(|| {
            let versions = versions.iter().map(|own| own.read.clone()).collect();
            Box::new(Details {
                versions,
                ..Details::default()
            })
        });
        let mut flights = self.0.lock();
        match flights.entry(hash, is_same, |it| it.hash) {
            hash_table::Entry::Occupied(running) => Some(running.into_mut().waiters()),
            hash_table::Entry::Vacant(free) => {
                free.insert(Flight {
                    hash,
                    key: key.clone(),
                    frame: frame.clone(),
                    details,
                });
                None
            }
        }
    }

    /// Ends the flight of `frame`, unless it has ended, and wakes its waiters.
    #[inline]
    pub(crate) fn end(
        &self,
        hash: u64,
        frame: &Arc<Frame>,
        outcome: impl FnOnce() -> FlightOutcome,
    ) {
        let mut flights = self.0.lock();
        let Ok(found) = flights.find_entry(hash, |it| Arc::ptr_eq(&it.frame, frame)) else {
            return;
        };
        let flight = found.remove().0;
        // A deep recursion has as many flights as levels.
        if flights.is_empty() && flights.capacity() > 1024 {
            *flights = HashTable::new();
        }
        drop(flights);
        // The lease is given up before any waiter wakes.
        if let Some(waiters) = flight.details.and_then(|details| details.waiters) {
            let _ = waiters.outcome.set(outcome());
            waiters.ended.notify(usize::MAX);
        }
    }

    /// Keeps `lease` until the flight of `frame` ends, and returns the one that it had.
    pub(crate) fn swap_lease(
        &self,
        hash: u64,
        frame: &Arc<Frame>,
        lease: Option<Box<dyn Lease>>,
    ) -> Option<Box<dyn Lease>> {
        match self
            .0
            .lock()
            .find_mut(hash, |it| Arc::ptr_eq(&it.frame, frame))
        {
            Some(flight) => {
                std::mem::replace(&mut flight.details.get_or_insert_default().lease, lease)
            }
            None => lease,
        }
    }

    #[cfg(feature = "test-util")]
    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}
