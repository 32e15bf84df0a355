//! Keeps the list of open lock files, and closes them in a forked child.
//!
//! A child shares its parent's open files, and so would keep their locks after the parent's death.

use std::{
    cell::Cell,
    mem::{self, ManuallyDrop},
    os::fd::AsRawFd,
    sync::{Arc, Mutex, MutexGuard, Once, PoisonError},
};

use super::system::LockFile;

type Files = MutexGuard<'static, Vec<Arc<LockFile>>>;

static FILES: Mutex<Vec<Arc<LockFile>>> = Mutex::new(Vec::new());

thread_local! {
    /// Held across a fork by the thread that makes it, so that no file is open but not yet listed.
    static FORKING: Cell<Option<ManuallyDrop<Files>>> = const { Cell::new(None) };
}

/// Every lock file of this copy of the library. Open and close them only while holding this.
pub(super) fn files() -> Files {
    static REGISTERED: Once = Once::new();
    // SAFETY: the child's handler only closes files and unlocks a mutex that its thread holds.
    REGISTERED.call_once(|| unsafe {
        libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child));
    });
    lock()
}

fn lock() -> Files {
    FILES.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before() {
    FORKING.set(Some(ManuallyDrop::new(lock())));
}

extern "C" fn in_parent() {
    drop(FORKING.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    if let Some(mut files) = FORKING.take().map(ManuallyDrop::into_inner) {
        for open in mem::take(&mut *files).leak() {
            // SAFETY: it is leaked, so it isn't closed again. Nor is it used again, since a child
            // starts with no file in any `Table` and no byte among those held.
            unsafe { libc::close(open.file.file().as_raw_fd()) };
        }
    }
}
