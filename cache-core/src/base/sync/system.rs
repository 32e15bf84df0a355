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
    sync::atomic::AtomicU64,
    thread::{ThreadId, sleep},
    thread_local,
};

use event_listener::EventListener;

use crate::base::threads::Delay;

#[inline]
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[inline]
pub(crate) fn this_thread() -> ThreadId {
    thread_local!(static ID: ThreadId = thread::current().id());
    ID.with(|id| *id)
}

pub(crate) async fn sleep_async(time: Duration) {
    Delay::new(time).await;
}

#[cfg(not(target_family = "wasm"))]
pub(crate) fn wait(event: EventListener, limit: Duration) -> bool {
    event_listener::Listener::wait_timeout(event, limit).is_some()
}

/// A wasm thread can't block on an event, so it looks again after each short sleep.
#[cfg(target_family = "wasm")]
pub(crate) fn wait(mut event: EventListener, limit: Duration) -> bool {
    let mut context = std::task::Context::from_waker(std::task::Waker::noop());
    let began = std::time::Instant::now();
    while Pin::new(&mut event).poll(&mut context).is_pending() {
        if began.elapsed() >= limit {
            return false;
        }
        sleep(Duration::from_millis(1));
    }
    true
}

pub(crate) async fn wait_async(mut event: EventListener, limit: Duration) -> bool {
    let mut timeout = Delay::new(limit);
    poll_fn(|cx| match Pin::new(&mut event).poll(cx) {
        Poll::Ready(()) => Poll::Ready(true),
        Poll::Pending => Pin::new(&mut timeout).poll(cx).map(|()| false),
    })
    .await
}
