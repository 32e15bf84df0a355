//! The thread that frees expired and invalidated results, and lets old invalidations be forgotten.

use std::{
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use super::Table;
use crate::{
    base::{registry::Registry, sync::Mutex, threads::Daemon},
    memory, revision,
};

const ROUND: Duration = Duration::from_millis(100);

static JANITOR: Daemon = Daemon::new("cache-janitor", work);
static HOLDERS: Mutex<Registry<dyn Holder>> = Mutex::new(Registry::new());

/// Something that keeps results in memory.
pub(crate) trait Holder: Send + Sync {
    fn table(&self) -> &Table;

    /// Verifies every result, and takes out those that are invalid. With `is_urgent` they go at
    /// once; otherwise they may stay for one more sweep.
    fn sweep(&self, is_urgent: bool);
}

pub(crate) fn register(holder: Weak<dyn Holder>) {
    HOLDERS.lock().add(holder);
    JANITOR.start();
}

pub(crate) fn holders() -> Vec<Arc<dyn Holder>> {
    HOLDERS.lock().live()
}

/// Call it after an invalidation.
pub(crate) fn wake_if_behind() {
    if revision::needs_trim() {
        JANITOR.start().inspect(thread::Thread::unpark);
    }
}

fn work() {
    // A program that ends at once shouldn't have to wait for the kernel to get this done.
    thread::sleep(ROUND / 10);
    memory::relieve_readers();
    let mut last_round = Instant::now();
    loop {
        if revision::needs_trim() {
            trim();
        }
        if last_round.elapsed() >= ROUND {
            for holder in holders() {
                holder.table().tidy(|| holder.sweep(false));
            }
            last_round = Instant::now();
        }
        thread::park_timeout(ROUND);
    }
}

/// A result can't be verified across forgotten invalidations, so all are verified first.
fn trim() {
    let floor = revision::begin_trim();
    let mut entries = 0;
    for holder in holders() {
        holder.sweep(true);
        entries += holder.table().memory.usage().entries;
    }
    revision::forget_up_to(floor, entries);
}
