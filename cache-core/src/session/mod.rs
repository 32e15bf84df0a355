//! Sessions and running calls, and the means to carry them elsewhere.

mod declare;
mod frame;
mod recursion;
pub(crate) mod scope;
mod slots;
mod state;
#[cfg(feature = "test-util")]
mod test_clock;
mod transaction;

use std::fmt;

pub use self::declare::{depends_on, expire_at, expire_in};
use self::scope::{Context, Scoped};
#[cfg(feature = "test-util")]
pub use self::test_clock::TestClock;
pub(crate) use self::{
    frame::Frame,
    slots::{Claim, ListCheck, Through, Turn},
    state::{CallKey, SessionKind, SessionRef, SessionState},
    transaction::Transaction,
};

/// A unit of work, such as a web request, within which each version is read once and each cached
/// call gives one answer.
///
/// A session holds its first 10,000 results whatever expires or is invalidated elsewhere, and sees
/// its own invalidations. Keep it short: it never notices a new version. Clones are the same session.
///
/// ```
/// use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
/// use versioned_cache::{Session, versioned_cache};
///
/// static RATE: AtomicU32 = AtomicU32::new(20);
///
/// #[versioned_cache(version = RATE.load(SeqCst))]
/// fn tax(net: u32) -> u32 {
///     net * RATE.load(SeqCst) / 100
/// }
///
/// Session::new().run(|| {
///     assert_eq!(tax(100), 20);
///     RATE.store(25, SeqCst);
///     assert_eq!(tax(100), 20); // one answer within the session
/// });
/// assert_eq!(tax(100), 25);
/// ```
#[derive(Clone)]
pub struct Session(Context);

impl Session {
    /// A new session. One made within an isolated session is isolated too.
    #[inline]
    pub fn new() -> Self {
        match scope::with(|scope| scope.session.map(|session| session.kind)) {
            Some(SessionKind::Isolated) => Self::isolated(),
            _ => Self::of(SessionRef::new(SessionKind::Shared)),
        }
    }

    /// A session that neither reads nor fills the shared cache, for tests and open transactions.
    ///
    /// Its invalidations still reach everyone. A cached body that opens one is not cached.
    ///
    /// ```
    /// use versioned_cache::{Session, versioned_cache};
    ///
    /// #[versioned_cache(skip(rows))]
    /// fn count(rows: &[&str]) -> usize {
    ///     rows.len()
    /// }
    ///
    /// // Two tests, each with data of its own.
    /// assert_eq!(Session::isolated().run(|| count(&["Ada"])), 1);
    /// assert_eq!(Session::isolated().run(|| count(&[])), 0);
    /// ```
    pub fn isolated() -> Self {
        scope::set_uncacheable();
        Self::of(SessionRef::new(SessionKind::Isolated))
    }

    /// The session that this code runs in, if any.
    pub fn current() -> Option<Self> {
        let state = scope::with(|scope| scope.own_session().cloned());
        state
            .filter(|state| state.kind != SessionKind::Implicit)
            .map(Self::of)
    }

    /// Runs `work` in this session.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.enter(work)
    }

    /// Puts `future` in this session, on whichever thread it is polled. Tasks that it spawns are
    /// not in it, unless they are scoped too.
    pub fn scope<F: IntoFuture>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        Scoped::new(self.0.clone(), future.into_future())
    }

    /// Forgets all versions and results, so that the next calls see the present.
    pub fn reset(&self) {
        self.0.session.as_ref().inspect(|state| state.reset());
    }

    /// Resets the session that this code runs in. That includes the one which a cached call with no
    /// session makes for itself, and which [`Session::current`] doesn't show.
    ///
    /// A body that writes data calls it, so that its later cached calls read their versions again.
    pub fn reset_current() {
        scope::with(|scope| scope.own_session().map(|session| session.reset()));
    }

    #[inline]
    fn of(state: SessionRef) -> Self {
        Self(Context {
            session: Some(state),
            ..Context::default()
        })
    }
}

impl Default for Session {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let isolated = self
            .0
            .session
            .as_ref()
            .is_some_and(|state| state.kind == SessionKind::Isolated);
        f.debug_struct("Session")
            .field("isolated", &isolated)
            .finish_non_exhaustive()
    }
}

/// Carries the session and the running cached call into another thread, rayon job or task.
///
/// A cached call made on another thread is a dependency of the running body **only** under its
/// `CallContext`. If it is still running when the body ends, the body's result is not cached.
///
/// With rayon it is `items.par_iter().map(|item| context.run(|| f(item)))`, and with tasks
/// `tokio::spawn(context.scope(f(item)))`.
///
/// ```
/// use std::thread;
/// use versioned_cache::{CallContext, invalidate, versioned_cache};
///
/// #[versioned_cache(depends_on(("part", number)))]
/// fn part(number: u32) -> u32 {
///     number * number
/// }
///
/// #[versioned_cache(helpers)]
/// fn whole() -> u32 {
///     let context = CallContext::current();
///     let other = thread::spawn(move || context.run(|| part(1)));
///     part(2) + other.join().unwrap()
/// }
///
/// assert_eq!(whole(), 5);
/// invalidate(("part", 1))?;
/// assert!(!whole::explain().is_hit());
/// # Ok::<(), versioned_cache::Error>(())
/// ```
#[derive(Clone)]
pub struct CallContext(Context);

impl CallContext {
    /// The context of this code. Outside any session or cached call it carries nothing.
    pub fn current() -> Self {
        Self(scope::with(|scope| scope.context()))
    }

    /// Runs `work` in this context.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.enter(work)
    }

    /// Puts `future` in this context, on whichever thread it is polled.
    pub fn scope<F: IntoFuture>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        Scoped::new(self.0.clone(), future.into_future())
    }
}

impl fmt::Debug for CallContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallContext").finish_non_exhaustive()
    }
}
