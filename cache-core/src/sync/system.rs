//! Real threads, locks and timers.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::{Mutex, MutexGuard, PoisonError},
    task::Poll,
    thread,
    time::Duration,
};
pub(crate) use std::{
    sync::atomic::{AtomicBool, AtomicU64},
    thread::{ThreadId, sleep},
    thread_local,
};

use event_listener::{EventListener, Listener};
use futures_timer::Delay;

#[inline]
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[inline]
pub(crate) fn this_thread() -> ThreadId {
    thread_local!(static ID: ThreadId = thread::current().id());
    ID.with(|id| *id)
}

/// Runs `work` on a thread that lives beside the program. Nothing is stale if that fails: callers
/// then follow their store by themselves, and expired entries stay until they are evicted.
pub(crate) fn background(name: &str, work: impl FnOnce() + Send + 'static) {
    if let Err(error) = thread::Builder::new().name(name.into()).spawn(work) {
        tracing::warn!(target: "versioned_cache", %error, "cannot start the thread {name}");
    }
}

/// Starts `work` on a thread that may block. It goes on if the future is dropped.
pub(super) fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    struct Detaching<T>(Option<blocking::Task<T>>);
    impl<T> Drop for Detaching<T> {
        fn drop(&mut self) {
            if let Some(task) = self.0.take() {
                task.detach();
            }
        }
    }
    let mut task = Detaching(Some(blocking::unblock(work)));
    async move { task.0.as_mut().expect("only `drop` takes it").await }
}

pub(super) async fn sleep_async(time: Duration) {
    Delay::new(time).await;
}

pub(super) fn wait(event: EventListener, limit: Duration) -> bool {
    event.wait_timeout(limit).is_some()
}

pub(super) async fn wait_async(mut event: EventListener, limit: Duration) -> bool {
    let mut timeout = Delay::new(limit);
    poll_fn(|cx| match Pin::new(&mut event).poll(cx) {
        Poll::Ready(()) => Poll::Ready(true),
        Poll::Pending => Pin::new(&mut timeout).poll(cx).map(|()| false),
    })
    .await
}
