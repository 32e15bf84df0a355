//! Runs in progress, so that callers of one key and version share one.

use std::sync::{Arc, OnceLock};

use event_listener::Event;
use hashbrown::HashTable;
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
    versions: SmallVec<[Arc<VersionRead>; 1]>,
    frame: Arc<Frame>,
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
            it.hash == hash
                && it.key.same(&**key)
                && it
                    .versions
                    .iter()
                    .zip(versions)
                    .all(|(a, b)| a.same(&b.read))
        };
        let mut flights = self.0.lock();
        if let Some(Flight { frame, waiters, .. }) = flights.find_mut(hash, is_same) {
            let new = || Waiters {
                frame: frame.clone(),
                outcome: OnceLock::new(),
                ended: Event::new(),
            };
            return Some(waiters.get_or_insert_with(|| Arc::new(new())).clone());
        }
        let versions = versions.iter().map(|own| own.read.clone()).collect();
        let flight = Flight {
            hash,
            key: key.clone(),
            versions,
            frame: frame.clone(),
            waiters: None,
            lease: None,
        };
        flights.insert_unique(hash, flight, |it| it.hash);
        None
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
        drop(flight.lease);
        if let Some(waiters) = flight.waiters {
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
            Some(flight) => std::mem::replace(&mut flight.lease, lease),
            None => lease,
        }
    }

    #[cfg(feature = "test-util")]
    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}
