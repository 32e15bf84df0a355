//! Leases that a server lets lapse, and the thread that renews and returns them.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, MutexGuard, Once, PoisonError,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread,
    time::{Duration, Instant},
};

use cache_core::{
    Error,
    backend::{Lease, io_error},
};

use crate::log::random;

/// A lease lapses this long after its last renewal.
pub(crate) const TERM_MILLISECONDS: i64 = 4000;
const RENEWAL: Duration = Duration::from_secs(1);
const EXIT_WAIT: Duration = Duration::from_millis(250);

/// How many leases of this process were dropped, and are still to be released.
static RETURNING: AtomicUsize = AtomicUsize::new(0);

/// One grant of a lease.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) name: u128,
    /// The store that holds it.
    pub(crate) holder: u64,
    /// Keeps the late return of one grant from ending the holder's next.
    pub(crate) serial: u64,
}

/// The server's side of leases.
pub(crate) trait Grantor: Send + Sync + 'static {
    /// Grants the lease if it is free, has lapsed or is the same holder's.
    fn grant(&self, ticket: Ticket) -> Result<bool, Error>;

    /// Starts a new term for those of `tickets` that still hold.
    fn renew(&self, tickets: &[Ticket]) -> Result<(), Error>;

    /// Ends those of `tickets` that still hold.
    fn release(&self, tickets: &[Ticket]) -> Result<(), Error>;

    /// Closes unused connections. Only the thread of the leases runs in an idle process to do it.
    fn close_idle(&self);
}

pub(crate) struct Leases {
    grantor: Arc<dyn Grantor>,
    holder: u64,
    serial: AtomicU64,
    held: Arc<Held>,
    returns: Sender<Ticket>,
}

#[derive(Default)]
struct Held(Mutex<HashMap<u128, Ticket>>);

impl Held {
    fn lock(&self) -> MutexGuard<'_, HashMap<u128, Ticket>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Grant {
    ticket: Ticket,
    held: Arc<Held>,
    /// `None` once the server has said no.
    returns: Option<Sender<Ticket>>,
}

impl Lease for Grant {}

impl Drop for Grant {
    fn drop(&mut self) {
        self.held.lock().remove(&self.ticket.name);
        if let Some(returns) = &self.returns {
            RETURNING.fetch_add(1, Relaxed);
            let _ = returns.send(self.ticket);
        }
    }
}

impl Leases {
    /// Starts the thread, which ends once this and all of its leases are dropped.
    pub(crate) fn start(grantor: Arc<dyn Grantor>) -> Result<Self, Error> {
        static AT_EXIT: Once = Once::new();
        AT_EXIT.call_once(|| cache_signal::at_exit(finish_returning));
        let (returns, returned) = mpsc::channel();
        let held = Arc::new(Held::default());
        let shared = (Arc::clone(&grantor), Arc::clone(&held));
        thread::Builder::new()
            .name("vcache-leases".into())
            .spawn(move || keep(&*shared.0, &shared.1, &returned))
            .map_err(|cause| io_error("cannot start the thread that renews leases", &cause))?;
        Ok(Self {
            grantor,
            holder: random(),
            serial: AtomicU64::new(0),
            held,
            returns,
        })
    }

    pub(crate) fn take(&self, name: u128) -> Result<Option<Box<dyn Lease>>, Error> {
        let ticket = Ticket {
            name,
            holder: self.holder,
            serial: self.serial.fetch_add(1, Relaxed),
        };
        if self.held.lock().entry(name).or_insert(ticket).serial != ticket.serial {
            return Ok(None);
        }
        // Made first, so that a request that fails on its way back is undone as well.
        let mut grant = Grant {
            ticket,
            held: Arc::clone(&self.held),
            returns: Some(self.returns.clone()),
        };
        if self.grantor.grant(ticket)? {
            return Ok(Some(Box::new(grant)));
        }
        grant.returns = None;
        Ok(None)
    }
}

/// Without this, a program that exits right after a run would make the next one wait out the term.
extern "C" fn finish_returning() {
    let started = Instant::now();
    while RETURNING.load(Relaxed) > 0 && started.elapsed() < EXIT_WAIT {
        thread::sleep(Duration::from_micros(200));
    }
}

/// Errors are dropped here: such a lease lapses, which costs a wait or a second run.
fn keep(grantor: &dyn Grantor, held: &Held, returned: &Receiver<Ticket>) {
    let mut renewed = Instant::now();
    loop {
        match returned.recv_timeout(RENEWAL.saturating_sub(renewed.elapsed())) {
            Ok(first) => {
                let mut tickets = vec![first];
                tickets.extend(returned.try_iter().take(255));
                let _ = grantor.release(&tickets);
                RETURNING.fetch_sub(tickets.len(), Relaxed);
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if renewed.elapsed() >= RENEWAL {
            renewed = Instant::now();
            grantor.close_idle();
            let tickets: Vec<_> = held.lock().values().copied().collect();
            if !tickets.is_empty() {
                let _ = grantor.renew(&tickets);
            }
        }
    }
}
