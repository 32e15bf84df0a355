//! The time that deadlines are measured in: the wall clock, except that it never steps back.
//!
//! The monotonic clock alone would stand still while a laptop sleeps, and the wall clock alone
//! would stretch every `ttl` when it is set back. So each step back is added to a skew.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::*},
    },
    time::{Duration, Instant, SystemTime},
};

/// Nanoseconds since 1970, plus the skew.
pub(crate) type Time = u64;

/// The deadline of a result that has none.
pub(crate) const NEVER: Time = Time::MAX;

/// How far [`coarse`] may trail [`now`]: a few timer ticks, on a virtual machine that stalls.
pub(crate) const COARSE_LAG: u64 = 50_000_000;

/// A wall time outside `WINDOW_START..WINDOW_START + WINDOW` makes us look for a step.
const WINDOW: u64 = 16_000_000;
static WINDOW_START: AtomicU64 = AtomicU64::new(0);
static SKEW: AtomicU64 = AtomicU64::new(0);

#[inline]
pub(crate) fn now() -> Time {
    adjust(since_1970(SystemTime::now()))
}

/// The time as of the last timer tick, at a fifth of the cost of [`now`].
#[inline]
pub(crate) fn coarse() -> Time {
    #[cfg(target_os = "linux")]
    {
        // SAFETY: zeroes are a valid `timespec`, and the call only writes to the one it is given.
        let time = unsafe {
            let mut time: libc::timespec = std::mem::zeroed();
            libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, &mut time);
            time
        };
        adjust((time.tv_sec as u64).wrapping_mul(1_000_000_000) + time.tv_nsec as u64)
    }
    #[cfg(not(target_os = "linux"))]
    now()
}

#[inline]
fn adjust(wall: u64) -> Time {
    if wall.wrapping_sub(WINDOW_START.load(Acquire)) > WINDOW {
        look_for_step(wall);
    }
    wall.wrapping_add(SKEW.load(Relaxed))
}

#[cold]
fn look_for_step(seen: u64) {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    /// The furthest that our time has ever been ahead of the monotonic clock.
    static LEAD: AtomicU64 = AtomicU64::new(0);

    let skew = SKEW.load(SeqCst);
    // Bracketing the wall time keeps a pause between the readings from looking like a step.
    let before = nanos(START.elapsed());
    let wall = since_1970(SystemTime::now());
    let after = nanos(START.elapsed());
    let lead = LEAD.fetch_max(wall.saturating_add(skew).saturating_sub(after), Relaxed);
    // The skew never shrinks, or a later step ahead would bring no deadline nearer.
    SKEW.fetch_max(lead.saturating_sub(wall.saturating_sub(before)), SeqCst);
    WINDOW_START.store(seen.saturating_sub(WINDOW / 2), Release);
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(NEVER)
}

pub(crate) fn after(time: Time, duration: Duration) -> Time {
    time.saturating_add(nanos(duration))
}

pub(crate) fn at(time: SystemTime) -> Time {
    from_wall(since_1970(time))
}

/// The plain wall time, as stores keep it.
pub(crate) fn to_wall(time: Time) -> u64 {
    match time {
        NEVER => NEVER,
        time => time.saturating_sub(SKEW.load(Relaxed)),
    }
}

pub(crate) fn from_wall(wall: u64) -> Time {
    wall.saturating_add(SKEW.load(Relaxed))
}

#[inline]
fn since_1970(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, nanos)
}

/// A clock of one test's own. Results made under it are kept apart from all others.
#[derive(Debug)]
pub(crate) struct Sandbox {
    pub(crate) ahead: AtomicU64,
    /// Mixed into the hash of each key.
    pub(crate) salt: u64,
}

impl Sandbox {
    pub(crate) fn now(&self) -> Time {
        now()
            .saturating_add(self.ahead.load(Relaxed))
            .min(NEVER - 1)
    }
}
