//! The locks and waits of the engine, in one place so that a model checker can stand in for them.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::{self, PoisonError},
    task::{Context, Poll, Waker},
    thread,
    time::Duration,
};

use event_listener::{EventListener, Listener};
use futures_timer::Delay;
pub(crate) use std::{sync::MutexGuard, thread_local};

/// A mutex that outlives a panic. Only a user's `Eq` can panic under one, before anything changes.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Runs `work` on a thread that lives beside the program. Nothing is stale if that fails: callers
/// then follow their store by themselves, and expired entries stay until they are evicted.
pub(crate) fn background(name: &str, work: impl FnOnce() + Send + 'static) {
    if let Err(error) = thread::Builder::new().name(name.into()).spawn(work) {
        tracing::warn!(target: "versioned_cache", %error, "cannot start the thread {name}");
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
            Self::Yield => {
                let mut task = Detaching(Some(blocking::unblock(work)));
                task.0.as_mut().expect("only `drop` takes it").await
            }
        }
    }

    /// The same for work that the caller needn't wait for.
    pub(crate) fn detach(self, work: impl FnOnce() + Send + 'static) {
        match self {
            Self::Block => work(),
            Self::Yield => blocking::unblock(work).detach(),
        }
    }

    pub(crate) async fn sleep(self, time: Duration) {
        match self {
            Self::Block => thread::sleep(time),
            Self::Yield => Delay::new(time).await,
        }
    }

    /// Waits for an event, and tells whether it came within `limit`.
    pub(crate) async fn until(self, mut event: EventListener, limit: Duration) -> bool {
        // Adding a longer time to an `Instant` can overflow.
        let limit = limit.min(Duration::from_secs(u64::from(u32::MAX)));
        if self == Self::Block {
            return event.wait_timeout(limit).is_some();
        }
        let mut timeout = Delay::new(limit);
        poll_fn(|cx| match Pin::new(&mut event).poll(cx) {
            Poll::Ready(()) => Poll::Ready(true),
            Poll::Pending => Pin::new(&mut timeout).poll(cx).map(|()| false),
        })
        .await
    }
}

/// A task that goes on when it is dropped.
struct Detaching<T>(Option<blocking::Task<T>>);

impl<T> Drop for Detaching<T> {
    fn drop(&mut self) {
        if let Some(task) = self.0.take() {
            task.detach();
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
