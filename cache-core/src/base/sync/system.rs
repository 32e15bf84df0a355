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

use event_listener::{EventListener, Listener};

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

pub(crate) fn wait(event: EventListener, limit: Duration) -> bool {
    event.wait_timeout(limit).is_some()
}

pub(crate) async fn wait_async(mut event: EventListener, limit: Duration) -> bool {
    let mut timeout = Delay::new(limit);
    poll_fn(|cx| match Pin::new(&mut event).poll(cx) {
        Poll::Ready(()) => Poll::Ready(true),
        Poll::Pending => Pin::new(&mut timeout).poll(cx).map(|()| false),
    })
    .await
}
