//! Runs in progress, so that callers of one key and version share one.

use std::sync::Arc;

use event_listener::{Event, EventListener};
use hashbrown::HashTable;

use crate::{
    backend::Lease,
    datum::Datum,
    entry::Entry,
    graph::{Frame, Reading},
    sync::Mutex,
};

/// Who waits for which run, from within which runs of their own.
static WAITERS: Mutex<Vec<Arc<Waiter>>> = Mutex::new(Vec::new());

#[derive(Default)]
pub(crate) struct Flights(Mutex<HashTable<Arc<Flight>>>);

pub(crate) struct Flight {
    hash: u64,
    key: Arc<dyn Datum>,
    version: Option<Arc<Reading>>,
    pub(crate) frame: Arc<Frame>,
    state: Mutex<State>,
}

enum State {
    /// The event is made by the first waiter. The lease ends with the flight, so that whoever
    /// replaces a run doesn't wait for it in the store after all.
    Running(Option<Event>, Option<Box<dyn Lease>>),
    Landed(Landing),
}

/// How a run ended.
#[derive(Clone)]
pub(crate) enum Landing {
    Result(Arc<Entry>),
    /// Its result isn't one that is cached, so each waiter needs a run of its own.
    Uncached,
    /// It panicked, was dropped or took too long, so one waiter takes over.
    Abandoned,
    /// Something that it read has been invalidated, so a new run begins.
    Superseded,
}

impl Flight {
    pub(crate) fn new(
        hash: u64,
        key: Arc<dyn Datum>,
        version: Option<Arc<Reading>>,
        frame: Arc<Frame>,
    ) -> Arc<Self> {
        Arc::new(Self {
            hash,
            key,
            version,
            frame,
            state: Mutex::new(State::Running(None, None)),
        })
    }

    /// How it ended, or else something to wait on.
    pub(crate) fn landing(&self) -> Result<Landing, EventListener> {
        match &mut *self.state.lock() {
            State::Running(event, _) => Err(event.get_or_insert_default().listen()),
            State::Landed(landing) => Ok(landing.clone()),
        }
    }

    /// Keeps `lease` until the landing, and returns the one that it had.
    pub(crate) fn swap_lease(&self, lease: Option<Box<dyn Lease>>) -> Option<Box<dyn Lease>> {
        match &mut *self.state.lock() {
            State::Running(_, kept) => std::mem::replace(kept, lease),
            State::Landed(_) => lease,
        }
    }

    fn same(&self, other: &Self) -> bool {
        let versions = self.version.as_ref().zip(other.version.as_ref());
        self.hash == other.hash
            && self.key.same(&*other.key)
            && versions.is_none_or(|(a, b)| a.same(b))
    }
}

impl Flights {
    /// Starts `flight`, unless the same one is under way, which is then returned.
    pub(crate) fn start(&self, flight: &Arc<Flight>) -> Option<Arc<Flight>> {
        let mut flights = self.0.lock();
        let running = flights
            .find(flight.hash, |other| other.same(flight))
            .cloned();
        if running.is_none() {
            flights.insert_unique(flight.hash, flight.clone(), |other| other.hash);
        }
        running
    }

    /// Ends `flight` and wakes its waiters. Only the first landing counts.
    pub(crate) fn land(&self, flight: &Arc<Flight>, landing: Landing) {
        let mut flights = self.0.lock();
        let Ok(found) = flights.find_entry(flight.hash, |other| Arc::ptr_eq(other, flight)) else {
            return;
        };
        found.remove();
        let before = std::mem::replace(&mut *flight.state.lock(), State::Landed(landing));
        drop(flights);
        if let State::Running(event, lease) = before {
            drop(lease);
            event.inspect(|event| _ = event.notify(usize::MAX));
        }
    }
}

struct Waiter {
    within: Vec<Arc<Frame>>,
    wanted: Arc<Frame>,
}

/// A registered wait.
pub(crate) struct Waiting(Option<Arc<Waiter>>);

impl Waiter {
    /// Whether the run of `frame` can't end while this one waits.
    fn blocks(&self, frame: &Frame) -> bool {
        self.within.iter().any(|own| own.is_within(frame))
    }
}

/// Registers a wait for `wanted` from `within` some runs, unless that run in turn needs one of them.
pub(crate) fn wait_for(wanted: &Arc<Frame>, within: Vec<Arc<Frame>>) -> Option<Waiting> {
    if within.is_empty() {
        return Some(Waiting(None));
    }
    let me = Arc::new(Waiter {
        within,
        wanted: wanted.clone(),
    });
    let mut waiters = WAITERS.lock();
    let mut others: Vec<_> = waiters.iter().collect();
    let mut needed = vec![wanted];
    while let Some(frame) = needed.pop() {
        if me.blocks(frame) {
            return None;
        }
        needed.extend(
            others
                .extract_if(.., |other| other.blocks(frame))
                .map(|other| &other.wanted),
        );
    }
    waiters.push(me.clone());
    Some(Waiting(Some(me)))
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some(me) = &self.0 {
            WAITERS.lock().retain(|waiter| !Arc::ptr_eq(waiter, me));
        }
    }
}
