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

use crossbeam_utils::CachePadded;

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
static LATEST_READ: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));

#[inline]
pub(crate) fn now() -> Time {
    #[cfg(target_os = "linux")]
    return adjust(read(libc::CLOCK_REALTIME));
    #[cfg(not(target_os = "linux"))]
    adjust(since_1970(SystemTime::now()))
}

/// The time as of the last timer tick, at a fifth of the cost of [`now`].
#[inline]
pub(crate) fn coarse() -> Time {
    #[cfg(target_os = "linux")]
    return adjust(read(libc::CLOCK_REALTIME_COARSE));
    #[cfg(not(target_os = "linux"))]
    now()
}

/// Whether the coarse clock alone shows that `time` has yet to come.
#[inline]
pub(crate) fn is_far(time: Time) -> bool {
    coarse() < time.saturating_sub(COARSE_LAG)
}

#[cfg(target_os = "linux")]
#[inline]
fn read(clock: libc::clockid_t) -> u64 {
    // SAFETY: zeroes are a valid `timespec`, and the call only writes to the one it is given.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(clock, &mut time);
        time
    };
    (time.tv_sec as u64).wrapping_mul(1_000_000_000) + time.tv_nsec as u64
}

/// A time that has passed, and is no earlier than any version read behind a result in memory.
///
/// It costs one load, and orders a read that is about to begin against those results as well as
/// [`now`] would. It says nothing about other processes' reads.
#[inline]
pub(crate) fn latest_read() -> Time {
    LATEST_READ.load(Acquire)
}

/// Call it at the latest before a result whose version was read at `time` goes into memory.
pub(crate) fn note_read(time: Time) {
    if time > latest_read() {
        LATEST_READ.fetch_max(time, Release);
    }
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
#[cfg_attr(not(feature = "test-util"), allow(dead_code))]
pub(crate) struct TestTime {
    pub(crate) ahead: AtomicU64,
    /// Mixed into the hash of each key.
    pub(crate) salt: u64,
}

impl TestTime {
    pub(crate) fn now(&self) -> Time {
        now()
            .saturating_add(self.ahead.load(Relaxed))
            .min(NEVER - 1)
    }
}

/// The time by a test's clock, if there is one.
#[inline]
pub(crate) fn now_by(test: Option<&std::sync::Arc<TestTime>>) -> Time {
    test.map_or_else(now, |test| test.now())
}
