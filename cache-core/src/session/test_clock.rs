//! A clock that a test can move without disturbing other tests.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::scope::{Context, Mode, Scoped};
use crate::base::{
    clock::{self, TestTime},
    hashing,
};

/// A clock for one test, which moves ahead without sleeping.
///
/// Cached calls made under it have results of their own, in memory only, so tests that run at the
/// same time don't notice. Between steps it runs as real time does. It is no session: each call
/// under it sees the time anew, unless a [`Session`](crate::Session) holds its answer.
///
/// Needs the feature `test-util`.
///
/// ```
/// use std::time::Duration;
/// use versioned_cache::{TestClock, versioned_cache};
///
/// #[versioned_cache(ttl = "1h", helpers)]
/// fn forecast(city: &str) -> String {
///     format!("sun in {city}")
/// }
///
/// let clock = TestClock::new();
/// clock.run(|| {
///     forecast("Oslo");
///     assert!(forecast::explain("Oslo").is_hit());
///     clock.advance(Duration::from_secs(3600));
///     assert!(!forecast::explain("Oslo").is_hit());
/// });
/// ```
#[derive(Clone)]
pub struct TestClock {
    time: Arc<TestTime>,
    context: Context,
}

impl TestClock {
    /// A clock at the present time, with no results yet.
    pub fn new() -> Self {
        let time = Arc::new(TestTime {
            ahead: AtomicU64::new(0),
            salt: hashing::random(),
        });
        let mode = Mode {
            clock: Some(time.clone()),
            ..Mode::default()
        };
        Self {
            time,
            context: Context {
                mode: Some(Arc::new(mode)),
                ..Context::default()
            },
        }
    }

    /// Moves the clock ahead.
    pub fn advance(&self, by: Duration) {
        let later = |ahead| Some(clock::after(ahead, by));
        let _ = self.time.ahead.fetch_update(Relaxed, Relaxed, later);
    }

    /// Runs `work` under this clock.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        self.context.enter(work)
    }

    /// Puts `future` under this clock, on whichever thread it is polled.
    pub fn scope<F: IntoFuture>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        Scoped::new(self.context.clone(), future.into_future())
    }
}

impl Default for TestClock {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for TestClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestClock")
            .field("ahead", &self.time.ahead)
            .finish()
    }
}
