//! A bounded pool of connections to one server, which fails fast while the server is away.
//!
//! It makes one connection at a time, since PostgreSQL may refuse all of those that come at once
//! near its limit. Meanwhile requests queue for whichever connection is free first.

use std::{
    collections::VecDeque,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use cache_core::{Error, ErrorKind, backend::error};

use super::Patience;

/// Far below the minutes after which firewalls forget a connection without telling either end.
const MAX_IDLE: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// How long a caller waits to see whether a server that was away is back.
const PROBE_WAIT: Duration = Duration::from_millis(50);
/// An outage that nobody has looked into for this long says nothing about the server.
const OUTAGE_MEMORY: Duration = Duration::from_secs(5);
/// How long a server that has refused a further connection isn't asked for one.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);

/// Makes connections to one server.
pub(crate) trait Dial: Send + Sync + 'static {
    type Connection: Send;

    /// Returns a connection on which the server has answered. It runs on a thread of its own, since
    /// nothing else puts a time limit on looking up a name.
    fn dial(&self) -> Result<Self::Connection, String>;

    /// How many hosts `dial` may try in turn, each for the whole time-out.
    fn hosts(&self) -> u32 {
        1
    }

    /// Names the server in errors.
    fn label(&self) -> &str;

    /// What must not show in errors, even if the server repeats it.
    fn password(&self) -> Option<&str>;
}

/// Why a request failed.
pub(crate) enum Fault {
    /// The connection is of no more use, but a new one may work.
    Dropped(String),
    /// The server doesn't answer in time, or can't serve anyone for now.
    Away(String),
    /// The server turned down this request only.
    Refused(ErrorKind, String),
}

/// The kind of a request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    Work,
    /// Following the log and renewing leases, which no amount of work may hold up.
    Upkeep,
}

pub(crate) struct Pool<D: Dial> {
    pub(crate) dialer: D,
    timeout: Duration,
    state: Mutex<State<D::Connection>>,
    changed: Condvar,
}

type Locked<'a, D> = MutexGuard<'a, State<<D as Dial>::Connection>>;

struct State<C> {
    most: usize,
    /// With the time of their last use, the latest at the back.
    idle: VecDeque<(C, Instant)>,
    /// The connections in use, by lane.
    in_use: [usize; 2],
    /// The tickets of those who wait, by lane and in order of arrival.
    queues: [VecDeque<u64>; 2],
    last_ticket: u64,
    dialing: bool,
    /// When the server refused a further connection, unless it has granted one since.
    refused: Option<Instant>,
    outage: Option<Outage>,
    /// Doubles with each outage until a request succeeds.
    pause: Duration,
}

struct Outage {
    cause: Error,
    next_probe: Instant,
}

impl<C> State<C> {
    fn open(&self) -> usize {
        self.idle.len() + self.in_use.iter().sum::<usize>()
    }

    /// Whether `lane` may use one more of this many connections. Work leaves some for upkeep.
    fn has_room(&self, lane: Lane, connections: usize) -> bool {
        let reserved = match connections {
            0..=1 => 0,
            2..=7 => 1,
            _ => 2,
        };
        lane == Lane::Upkeep || self.in_use[Lane::Work as usize] < connections - reserved
    }

    fn take(&mut self, lane: Lane, ticket: u64) -> Option<C> {
        let [work, upkeep] = self.queues.each_ref().map(VecDeque::front);
        let connections = self.refused.map_or(self.most, |_| self.open());
        if upkeep.or(work) != Some(&ticket) || !self.has_room(lane, connections) {
            return None;
        }
        let (connection, _) = self.idle.pop_back()?;
        self.in_use[lane as usize] += 1;
        Some(connection)
    }

    fn needs_another(&self, lane: Lane) -> bool {
        let due = self.refused.map_or(self.idle.is_empty(), |refused| {
            self.open() == 0 || refused.elapsed() > REFUSAL_PAUSE
        });
        due && !self.dialing && self.open() < self.most && self.has_room(lane, self.most)
    }

    /// Closes what has been idle for long, and forgets an old outage.
    fn age(&mut self, now: Instant) {
        self.idle.retain(|(_, used)| now - *used < MAX_IDLE);
        if !self.dialing {
            (self.outage).take_if(|outage| now - outage.next_probe > OUTAGE_MEMORY);
        }
    }

    /// Takes a connection on which the server has just answered.
    fn keep(&mut self, connection: C) {
        self.idle.push_back((connection, Instant::now()));
        self.outage = None;
    }

    /// Begins or prolongs an outage.
    fn fail(&mut self, cause: Error) -> Error {
        self.idle.clear();
        self.outage = Some(Outage {
            cause: cause.clone(),
            next_probe: Instant::now() + self.pause,
        });
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        cause
    }
}

/// Counts a connection as in use. Dropping it gives back `sound`, if that is set.
struct Turn<'a, D: Dial> {
    pool: &'a Pool<D>,
    lane: Lane,
    sound: Option<D::Connection>,
}

impl<D: Dial> Drop for Turn<'_, D> {
    fn drop(&mut self) {
        let mut state = self.pool.state();
        state.in_use[self.lane as usize] -= 1;
        if let Some(connection) = self.sound.take() {
            state.keep(connection);
            state.pause = FIRST_PAUSE;
        }
        self.pool.wake(state);
    }
}

impl<D: Dial> Pool<D> {
    pub(crate) fn new(dialer: D, patience: Patience) -> Arc<Self> {
        let state = State {
            most: patience.connections,
            idle: VecDeque::new(),
            in_use: [0; 2],
            queues: Default::default(),
            last_ticket: 0,
            dialing: false,
            refused: None,
            outage: None,
            pause: FIRST_PAUSE,
        };
        Arc::new(Self {
            dialer,
            timeout: patience.timeout,
            state: Mutex::new(state),
            changed: Condvar::new(),
        })
    }

    /// Runs `request`, and once more if its connection was dropped. So it must be safe to repeat.
    pub(crate) fn run<T>(
        self: &Arc<Self>,
        lane: Lane,
        mut request: impl FnMut(&mut D::Connection) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let mut repeated = false;
        loop {
            let mut connection = self.connection(lane)?;
            let mut turn = Turn {
                pool: self,
                lane,
                sound: None,
            };
            let result = match request(&mut connection) {
                Ok(answer) => Ok(answer),
                Err(Fault::Refused(kind, cause)) => Err(self.error(kind, &cause)),
                Err(Fault::Dropped(_)) if !repeated => {
                    repeated = true;
                    // Whatever ended this connection has probably ended the others.
                    self.state().idle.clear();
                    drop(connection);
                    continue;
                }
                Err(Fault::Dropped(cause) | Fault::Away(cause)) => {
                    return Err(self.state().fail(self.error(ErrorKind::Store, &cause)));
                }
            };
            turn.sound = Some(connection);
            return result;
        }
    }

    /// Gives the server back the connections that nobody has used for a while.
    pub(crate) fn close_idle(&self) {
        self.state().age(Instant::now());
    }

    /// Whether the last attempt to reach the server failed.
    #[cfg(feature = "redis")]
    pub(crate) fn is_away(&self) -> bool {
        self.state().outage.is_some()
    }

    pub(crate) fn error(&self, kind: ErrorKind, cause: &str) -> Error {
        let cause = match self.dialer.password() {
            Some(password) if !password.is_empty() => &cause.replace(password, "***"),
            _ => cause,
        };
        error(kind, format_args!("{}: {cause}", self.dialer.label()))
    }

    fn connection(self: &Arc<Self>, lane: Lane) -> Result<D::Connection, Error> {
        let started = Instant::now();
        let mut state = self.state();
        state.age(started);
        state.last_ticket += 1;
        let (ticket, mut probed) = (state.last_ticket, false);
        state.queues[lane as usize].push_back(ticket);
        let outcome = loop {
            let waited = started.elapsed();
            let limit = if let Some(outage) = &state.outage {
                let cause = outage.cause.clone();
                if !probed && !state.dialing && started >= outage.next_probe {
                    probed = true;
                    self.dial(&mut state);
                }
                if !probed || !state.dialing || waited >= PROBE_WAIT {
                    break Err(cause);
                }
                PROBE_WAIT
            } else if let Some(connection) = state.take(lane, ticket) {
                break Ok(connection);
            } else {
                if state.needs_another(lane) {
                    self.dial(&mut state);
                }
                match self.limit(&mut state, waited) {
                    Ok(limit) => limit,
                    Err(cause) => break Err(cause),
                }
            };
            let woken = self.changed.wait_timeout(state, limit - waited);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        };
        state.queues[lane as usize].retain(|&other| other != ticket);
        self.wake(state);
        outcome
    }

    /// How long in all to wait for a connection, or the error if that has passed.
    fn limit(&self, state: &mut Locked<D>, waited: Duration) -> Result<Duration, Error> {
        let connected = state.open() > 0;
        let limit = self.timeout * if connected { 1 } else { self.dialer.hosts() };
        if waited < limit {
            Ok(limit)
        } else if connected {
            Err(self.error(ErrorKind::Store, "timed out waiting for a free connection"))
        } else {
            Err(state.fail(self.error(ErrorKind::Store, "timed out connecting")))
        }
    }

    /// Starts to make a connection, which joins the idle ones.
    fn dial(self: &Arc<Self>, state: &mut Locked<D>) {
        let pool = Arc::clone(self);
        let dial = move || {
            let outcome = pool.dialer.dial();
            let mut state = pool.state();
            pool.dialed(&mut state, outcome);
            pool.wake(state);
        };
        state.dialing = true;
        let thread = thread::Builder::new().name("vcache-dial".into());
        if let Err(cause) = thread.spawn(dial) {
            self.dialed(state, Err(format!("cannot start a thread: {cause}")));
        }
    }

    fn dialed(&self, state: &mut Locked<D>, outcome: Result<D::Connection, String>) {
        (state.dialing, state.refused) = (false, None);
        match outcome {
            Ok(connection) => state.keep(connection),
            // If the server is really away, the connections that we have will show it.
            Err(_) if state.open() > 0 && state.outage.is_none() => {
                state.refused = Some(Instant::now());
            }
            Err(cause) => drop(state.fail(self.error(ErrorKind::Store, &cause))),
        }
    }

    fn wake(&self, state: Locked<D>) {
        let anyone_waits = state.queues.iter().any(|queue| !queue.is_empty());
        drop(state);
        if anyone_waits {
            self.changed.notify_all();
        }
    }

    fn state(&self) -> Locked<'_, D> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    /// Its connections are numbered from 0, and take longer to make than a probe waits.
    struct Distant(AtomicU32);

    impl Dial for Distant {
        type Connection = u32;

        fn dial(&self) -> Result<u32, String> {
            thread::sleep(2 * PROBE_WAIT);
            Ok(self.0.fetch_add(1, Relaxed))
        }

        fn label(&self) -> &str {
            "distant"
        }

        fn password(&self) -> Option<&str> {
            None
        }
    }

    #[test]
    fn a_long_silence_leaves_neither_a_connection_nor_an_outage() {
        let patience = Patience {
            timeout: Duration::from_secs(30),
            ..Patience::default()
        };
        let pool = Pool::new(Distant(AtomicU32::new(0)), patience);
        let ask = || pool.run(Lane::Upkeep, |number| Ok(*number)).ok();
        let be_silent = || pool.state().age(Instant::now() + MAX_IDLE);
        assert_eq!([ask(), ask()], [Some(0); 2]);
        be_silent();
        assert_eq!(ask(), Some(1));
        let stall = |_: &mut u32| Err::<(), _>(Fault::Away("stalled".into()));
        assert!(pool.run(Lane::Work, stall).is_err() && pool.state().outage.is_some());
        be_silent();
        assert_eq!(ask(), Some(2));
    }
}
