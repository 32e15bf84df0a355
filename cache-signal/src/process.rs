//! The life of a process: the boot that it runs in, its forks and its exit.

use std::{
    fmt,
    marker::PhantomData,
    ptr,
    sync::atomic::{
        AtomicPtr, AtomicU64,
        Ordering::{AcqRel, Acquire, Relaxed},
    },
};

/// Rises in the child of each `fork`.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// A value that starts again from its default in a forked child.
///
/// The child inherits mutexes that are locked by threads which it doesn't have, and notes on file
/// locks that it doesn't hold. So it leaks the parent's value and never looks at it.
pub struct PerProcess<T> {
    current: AtomicPtr<(u64, T)>,
    owns: PhantomData<T>,
}

impl<T: Default + Send + Sync> PerProcess<T> {
    /// Holds nothing until first used.
    pub const fn new() -> Self {
        Self {
            current: AtomicPtr::new(ptr::null_mut()),
            owns: PhantomData,
        }
    }

    /// This process's value.
    pub fn get(&self) -> &T {
        loop {
            let (seen, forks) = (self.current.load(Acquire), FORKS.load(Relaxed));
            // SAFETY: a published pointer comes from a box that is freed only with `self`.
            if let Some((_, value)) = unsafe { seen.as_ref() }.filter(|(made, _)| *made == forks) {
                return value;
            }
            count_forks();
            let fresh = Box::into_raw(Box::new((forks, T::default())));
            if (self.current.compare_exchange(seen, fresh, AcqRel, Acquire)).is_err() {
                // SAFETY: the box was never published.
                drop(unsafe { Box::from_raw(fresh) });
            }
        }
    }
}

impl<T: Default + Send + Sync> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let current = *self.current.get_mut();
        // SAFETY: the pointer is null or comes from a box, and nothing borrows from `self` now.
        unsafe {
            if (current.as_ref()).is_some_and(|(made, _)| *made == FORKS.load(Relaxed)) {
                drop(Box::from_raw(current));
            }
        }
    }
}

impl<T> fmt::Debug for PerProcess<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PerProcess").finish_non_exhaustive()
    }
}

#[cfg(unix)]
fn count_forks() {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
    }
    static REGISTERED: std::sync::Once = std::sync::Once::new();
    // SAFETY: the handler only adds to an atomic, which is allowed right after a `fork`.
    REGISTERED.call_once(|| unsafe {
        libc::pthread_atfork(None, None, Some(in_child));
    });
}

#[cfg(not(unix))]
fn count_forks() {}

/// Has `callback` run when the process exits normally.
pub fn at_exit(callback: extern "C" fn()) {
    // SAFETY: `atexit` asks only for a function that lives until then.
    unsafe { libc::atexit(callback) };
}

/// A number that is the same in all processes until the machine restarts, if the system has one.
pub fn boot_id() -> Option<u64> {
    let text = boot_text().filter(|text| !text.is_empty())?;
    Some(xxhash_rust::xxh3::xxh3_64(&text))
}

#[cfg(target_os = "macos")]
fn boot_text() -> Option<Vec<u8>> {
    let mut text = [0_u8; 64];
    let mut len = text.len();
    let name = c"kern.bootsessionuuid".as_ptr();
    // SAFETY: `len` is the size of the buffer, and no new value is passed.
    let status =
        unsafe { libc::sysctlbyname(name, text.as_mut_ptr().cast(), &mut len, ptr::null_mut(), 0) };
    text.get(..len).filter(|_| status == 0).map(<[u8]>::to_vec)
}

#[cfg(not(target_os = "macos"))]
fn boot_text() -> Option<Vec<u8>> {
    std::fs::read("/proc/sys/kernel/random/boot_id").ok()
}
