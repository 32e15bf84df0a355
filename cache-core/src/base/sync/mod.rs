//! The locks and atomics of the engine, in one place so that a model checker can stand in for them.

#[cfg_attr(versioned_cache_shuttle, path = "shuttle.rs")]
pub(super) mod system;

use std::sync;
pub(crate) use std::sync::MutexGuard;

pub(crate) use self::system::{AtomicU64, ThreadId, this_thread, thread_local};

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

    #[inline]
    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0
            .get_mut()
            .unwrap_or_else(sync::PoisonError::into_inner)
    }
}
