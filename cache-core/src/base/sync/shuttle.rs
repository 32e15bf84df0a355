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

pub(crate) struct AtomicU64(atomic::AtomicU64);

impl AtomicU64 {
    pub(crate) const fn new(value: u64) -> Self {
        Self(atomic::AtomicU64::new(value))
    }
}

impl Deref for AtomicU64 {
    type Target = atomic::AtomicU64;

    fn deref(&self) -> &atomic::AtomicU64 {
        switch();
        &self.0
    }
}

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

pub(crate) fn sleep(_: Duration) {
    thread::yield_now();
}

pub(crate) async fn sleep_async(_: Duration) {
    future::yield_now().await;
}

pub(crate) fn wait(event: EventListener, limit: Duration) -> bool {
    future::block_on(wait_async(event, limit))
}

pub(crate) async fn wait_async(event: EventListener, _: Duration) -> bool {
    event.await;
    true
}
