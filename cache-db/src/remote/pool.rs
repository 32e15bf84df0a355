//! A bounded pool of connections to one server, which fails fast while the server is away.

use std::{
    collections::VecDeque,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc},
    thread,
    time::{Duration, Instant},
};

use cache_core::{Error, ErrorKind, backend::error};

const MAX_IDLE: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// How long a caller waits to see whether a server that was away is back.
const PROBE_WAIT: Duration = Duration::from_millis(50);

/// Makes connections to one server.
pub(crate) trait Dial: Send + Sync + 'static {
    type Connection: Send;

    /// Returns a connection on which the server has answered. It runs on a thread of its own.
    fn dial(&self) -> Result<Self::Connection, String>;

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

/// The kind of a request. Its number is how many connections may be in use for it to get one.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Work = 8,
    /// Following the log and renewing leases, which no amount of work may hold up.
    Upkeep = 10,
}

pub(crate) struct Pool<D: Dial> {
    pub(crate) dialer: D,
    timeout: Duration,
    state: Mutex<State<D::Connection>>,
    freed: Condvar,
}

struct State<C> {
    /// With the time of their last use, the latest at the back.
    idle: VecDeque<(C, Instant)>,
    in_use: usize,
    outage: Option<Outage>,
    /// Doubles with each outage until a request succeeds.
    pause: Duration,
}

struct Outage {
    cause: Error,
    next_probe: Instant,
}

/// The right to use one connection.
struct Turn<'a, D: Dial>(&'a Pool<D>);

impl<D: Dial> Drop for Turn<'_, D> {
    fn drop(&mut self) {
        self.0.state().in_use -= 1;
        self.0.freed.notify_all();
    }
}

impl<D: Dial> Pool<D> {
    pub(crate) fn new(dialer: D, timeout: Duration) -> Arc<Self> {
        let state = State {
            idle: VecDeque::new(),
            in_use: 0,
            outage: None,
            pause: FIRST_PAUSE,
        };
        Arc::new(Self {
            dialer,
            timeout,
            state: Mutex::new(state),
            freed: Condvar::new(),
        })
    }

    /// Runs `request`, and once more if its connection was dropped. So it must be safe to repeat.
    pub(crate) fn run<T>(
        self: &Arc<Self>,
        lane: Lane,
        mut request: impl FnMut(&mut D::Connection) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let _turn = self.wait_for_turn(lane)?;
        let mut repeated = false;
        loop {
            let mut connection = self.connection()?;
            let result = match request(&mut connection) {
                Ok(answer) => Ok(answer),
                Err(Fault::Refused(kind, cause)) => Err(self.error(kind, &cause)),
                Err(Fault::Dropped(_)) if !repeated => {
                    repeated = true;
                    // Whatever ended this connection has probably ended the others.
                    self.state().idle.clear();
                    continue;
                }
                Err(Fault::Dropped(cause) | Fault::Away(cause)) => return Err(self.fail(&cause)),
            };
            let mut state = self.state();
            state.pause = FIRST_PAUSE;
            state.idle.push_back((connection, Instant::now()));
            state
                .idle
                .pop_front_if(|(_, used)| used.elapsed() > MAX_IDLE);
            return result;
        }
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

    fn wait_for_turn(&self, lane: Lane) -> Result<Turn<'_, D>, Error> {
        let full = |state: &mut State<_>| state.in_use >= lane as usize;
        let (mut state, _) = self
            .freed
            .wait_timeout_while(self.state(), self.timeout, full)
            .unwrap_or_else(PoisonError::into_inner);
        if full(&mut state) {
            return Err(self.error(ErrorKind::Store, "timed out waiting for a free connection"));
        }
        state.in_use += 1;
        Ok(Turn(self))
    }

    fn connection(self: &Arc<Self>) -> Result<D::Connection, Error> {
        let mut state = self.state();
        let Some(outage) = &mut state.outage else {
            let idle = state.idle.pop_back();
            drop(state);
            return match idle {
                Some((connection, _)) => Ok(connection),
                None => (self.dial(self.timeout))
                    .unwrap_or_else(|| Err(self.fail("timed out connecting"))),
            };
        };
        let cause = outage.cause.clone();
        if Instant::now() < outage.next_probe {
            return Err(cause);
        }
        // One probe at a time. Its outcome ends the outage or sets the time of the next.
        outage.next_probe = Instant::now() + self.timeout + LONGEST_PAUSE;
        drop(state);
        self.dial(PROBE_WAIT).unwrap_or(Err(cause))
    }

    /// Connects on another thread, since nothing else puts a time limit on looking up a name.
    /// A connection that comes after `wait` joins the pool.
    fn dial(self: &Arc<Self>, wait: Duration) -> Option<Result<D::Connection, Error>> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let pool = Arc::clone(self);
        let dial = move || {
            let outcome = pool.dialer.dial().map_err(|cause| pool.fail(&cause));
            if outcome.is_ok() {
                pool.state().outage = None;
            }
            if let Err(mpsc::SendError(Ok(connection))) = sender.send(outcome) {
                pool.state().idle.push_back((connection, Instant::now()));
            }
        };
        match thread::Builder::new()
            .name("vcache-dial".into())
            .spawn(dial)
        {
            Ok(_) => receiver.recv_timeout(wait).ok(),
            Err(cause) => Some(Err(self.fail(&format!("cannot start a thread: {cause}")))),
        }
    }

    /// Begins or prolongs an outage.
    fn fail(&self, cause: &str) -> Error {
        let cause = self.error(ErrorKind::Store, cause);
        let mut state = self.state();
        state.idle.clear();
        state.outage = Some(Outage {
            cause: cause.clone(),
            next_probe: Instant::now() + state.pause,
        });
        state.pause = (state.pause * 2).min(LONGEST_PAUSE);
        cause
    }

    fn state(&self) -> MutexGuard<'_, State<D::Connection>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
