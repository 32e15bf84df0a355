//! Which keys are being refreshed in the background, and which must wait after a failure.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use foldhash::HashMap;

use super::Table;
use crate::base::{
    clock::{self, Time},
    sync::Mutex,
};

/// The most background runs of one function, and of the whole program. Hung runs of one function
/// thus leave room for the others.
const MAX_PER_FUNCTION: usize = 16;
const MAX_IN_ALL: usize = 64;
/// The pause after a first failure is this part of `refresh_after`. It doubles up to the whole.
const FIRST_PAUSE: u32 = 8;
const MIN_PAUSE: Duration = Duration::from_millis(50);

static RUNNING: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(crate) struct Refreshes(Mutex<ByKey>);

#[derive(Default)]
struct ByKey {
    /// By the key's hash. Two keys that collide merely take turns.
    attempts: HashMap<u64, Attempt>,
    running: usize,
}

#[derive(Clone, Copy, Default)]
struct Attempt {
    failures: u32,
    /// When the pause after a failure ends, or when the run in progress counts as hung.
    next_at: Time,
}

/// The right to refresh one key. Dropping it counts as a failure, unless `has_succeeded` is set.
pub(crate) struct Permit {
    pub(crate) table: &'static Table,
    pub(crate) hash: u64,
    /// How far the caller's clock is ahead of the real one.
    ahead: Time,
    hung_at: Time,
    pub(crate) has_succeeded: bool,
}

impl ByKey {
    fn may_start(&self, hash: u64, now: Time) -> bool {
        let is_free = |attempt: &Attempt| now >= attempt.next_at;
        self.running < MAX_PER_FUNCTION
            && RUNNING.load(Relaxed) < MAX_IN_ALL
            && self.attempts.get(&hash).is_none_or(is_free)
    }
}

impl Refreshes {
    pub(crate) fn may_start(&self, hash: u64, now: Time) -> bool {
        self.0.lock().may_start(hash, now)
    }
}

impl Permit {
    pub(crate) fn new(table: &'static Table, hash: u64, now: Time) -> Option<Self> {
        let mut state = table.refreshes.0.lock();
        let attempt = state.attempts.get(&hash).copied().unwrap_or_default();
        if !state.may_start(hash, now) {
            return None;
        }
        RUNNING
            .fetch_update(Relaxed, Relaxed, |count| {
                (count < MAX_IN_ALL).then_some(count + 1)
            })
            .ok()?;
        let longest = table.settings.refresh_after.unwrap_or_default();
        let hung_at = clock::after(now, table.settings.max_wait.max(longest));
        if state.attempts.len() == state.attempts.capacity() {
            state
                .attempts
                .retain(|_, it| now < clock::after(it.next_at, longest));
        }
        state.running += 1;
        state.attempts.insert(
            hash,
            Attempt {
                next_at: hung_at,
                ..attempt
            },
        );
        Some(Self {
            table,
            hash,
            ahead: now.saturating_sub(clock::now()),
            hung_at,
            has_succeeded: false,
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, Relaxed);
        let mut state = self.table.refreshes.0.lock();
        state.running -= 1;
        // A run that was given up as hung no longer speaks for its key.
        let attempt = state.attempts.get(&self.hash);
        let Some(&Attempt { failures, .. }) = attempt.filter(|it| it.next_at == self.hung_at)
        else {
            return;
        };
        state.attempts.remove(&self.hash);
        if !self.has_succeeded {
            let longest = self.table.settings.refresh_after.unwrap_or_default();
            let pause = (longest / FIRST_PAUSE)
                .max(MIN_PAUSE)
                .saturating_mul(1 << failures.min(16));
            let pause = pause.min(longest.max(20 * MIN_PAUSE));
            let next_at = clock::after(clock::now().saturating_add(self.ahead), pause);
            state.attempts.insert(
                self.hash,
                Attempt {
                    failures: failures + 1,
                    next_at,
                },
            );
        }
    }
}
