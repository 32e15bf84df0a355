//! What stands in for `system` under `--cfg versioned_cache_shuttle`.
//!
//! Shuttle's own locks and atomics can't live in statics, which outlast a schedule. These are the
//! real ones, with a chance for another thread before each use. No wait times out, so one that
//! would have shows as a deadlock.

use std::{
    ops::Deref,
    sync::{Mutex, MutexGuard, TryLockError, atomic},
    time::Duration,
};

use event_listener::EventListener;
use shuttle::{future, thread};
pub(crate) use shuttle::{thread::ThreadId, thread_local};

fn switch() {
    thread::sleep(Duration::ZERO);
}

macro_rules! atomics {
    ($($name:ident $value:ty),*) => {$(
        pub(crate) struct $name(atomic::$name);

        impl $name {
            pub(crate) const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }
        }

        impl Deref for $name {
            type Target = atomic::$name;

            fn deref(&self) -> &atomic::$name {
                switch();
                &self.0
            }
        }
    )*};
}
atomics!(AtomicBool bool, AtomicU64 u64);

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    switch();
    loop {
        match mutex.try_lock() {
            Ok(guard) => return guard,
            Err(TryLockError::Poisoned(poisoned)) => return poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => thread::yield_now(),
        }
    }
}

pub(crate) fn this_thread() -> ThreadId {
    thread::current().id()
}

/// A schedule ends only when all its threads do, so none runs beside it.
pub(crate) fn background(_: &str, _: impl FnOnce() + Send + 'static) {}

pub(super) fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    std::future::ready(work())
}

pub(super) fn sleep(_: Duration) {
    thread::yield_now();
}

pub(super) async fn sleep_async(_: Duration) {
    future::yield_now().await;
}

pub(super) fn wait(event: EventListener, limit: Duration) -> bool {
    future::block_on(wait_async(event, limit))
}

pub(super) async fn wait_async(event: EventListener, _: Duration) -> bool {
    event.await;
    true
}
