//! Has a log settled once it has been quiet for a second, and at the latest when the process exits.

use std::{
    sync::{Arc, Mutex, MutexGuard, Once, PoisonError, Weak},
    thread,
    time::Duration,
};

use cache_signal::{PerProcess, at_exit};

const QUIET: Duration = Duration::from_secs(1);

pub(super) trait Settle: Send + Sync {
    /// A number that moves with each write, or `None` if there is nothing to settle.
    fn unsettled_at(&self) -> Option<u64>;

    /// Returns whether it worked.
    fn settle(&self) -> bool;
}

/// The logs that a thread is watching.
static WATCHED: PerProcess<Mutex<Vec<Weak<dyn Settle>>>> = PerProcess::new();

/// Call this after each write.
pub(super) fn settle_later(log: Weak<dyn Settle>) {
    let mut watched = watched();
    if watched.iter().any(|other| other.ptr_eq(&log)) {
        return;
    }
    static AT_EXIT: Once = Once::new();
    AT_EXIT.call_once(|| at_exit(settle_all));
    watched.push(log.clone());
    // Without a thread, the log waits for the exit.
    let builder = thread::Builder::new().name("vcache-settle".into());
    _ = builder.spawn(move || watch(&log));
}

fn watch(log: &Weak<dyn Settle>) {
    let unsettled_at = || log.upgrade().and_then(|log| log.unsettled_at());
    loop {
        let before = unsettled_at();
        thread::sleep(QUIET);
        let failed = unsettled_at() == before && log.upgrade().is_some_and(|log| !log.settle());
        // Decided under the mutex, so a writer finds either this thread or none.
        let mut watched = watched();
        if failed || unsettled_at().is_none() {
            return watched.retain(|other| !other.ptr_eq(log));
        }
    }
}

extern "C" fn settle_all() {
    let logs: Vec<Arc<dyn Settle>> = watched().iter().filter_map(Weak::upgrade).collect();
    for log in logs {
        log.settle();
    }
}

fn watched() -> MutexGuard<'static, Vec<Weak<dyn Settle>>> {
    WATCHED.get().lock().unwrap_or_else(PoisonError::into_inner)
}
