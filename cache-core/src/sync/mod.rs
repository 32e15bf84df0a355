//! The locks and waits of the engine, in one place so that a model checker can stand in for them.

#[cfg_attr(versioned_cache_shuttle, path = "shuttle.rs")]
mod system;

pub(crate) use std::sync::MutexGuard;
use std::{
    pin::pin,
    sync,
    task::{Context, Poll, Waker},
    time::Duration,
};

use event_listener::EventListener;

pub(crate) use self::system::{
    AtomicBool, AtomicU64, ThreadId, background, this_thread, thread_local,
};

/// A mutex that outlives a panic. Only a user's `Eq` can panic under one, before anything changes.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        system::lock(&self.0)
    }
}

/// How a caller waits. The engine is written once, as futures; under `Block` they are never pending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    Block,
    Yield,
}

impl Wait {
    /// Does work that may block, off the executor if there is one. Once polled, the work is done
    /// even if the future is dropped: a cancelled request must not lose its invalidation.
    pub(crate) async fn on<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        match self {
            Self::Block => work(),
            Self::Yield => system::unblock(work).await,
        }
    }

    /// The same for work that the caller needn't wait for.
    pub(crate) fn detach(self, work: impl FnOnce() + Send + 'static) {
        match self {
            Self::Block => work(),
            Self::Yield => drop(system::unblock(work)),
        }
    }

    pub(crate) async fn sleep(self, time: Duration) {
        match self {
            Self::Block => system::sleep(time),
            Self::Yield => system::sleep_async(time).await,
        }
    }

    /// Waits for an event, and tells whether it came within `limit`.
    pub(crate) async fn until(self, event: EventListener, limit: Duration) -> bool {
        // Adding a longer time to an `Instant` can overflow.
        let limit = limit.min(Duration::from_secs(u64::from(u32::MAX)));
        match self {
            Self::Block => system::wait(event, limit),
            Self::Yield => system::wait_async(event, limit).await,
        }
    }
}

/// Runs a future of the engine that was made with [`Wait::Block`].
#[inline]
pub(crate) fn complete<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => unreachable!("a blocking caller's futures block instead of pending"),
    }
}
