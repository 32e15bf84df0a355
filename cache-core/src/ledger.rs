//! When each mark was last invalidated, as far as this process knows.
//!
//! Nothing points from a mark to its dependents, so invalidating costs the same for any number of
//! them. A result instead keeps the tick up to which it is known to hold, and checks its marks only
//! when the tick has moved.

use std::{
    mem,
    sync::{LazyLock, Weak, atomic::Ordering::*},
};

use crossbeam_utils::CachePadded;
use dashmap::DashMap;
use foldhash::fast::RandomState;

use crate::{
    backend::Mark,
    sync::{AtomicU64, Mutex},
};

/// The count of invalidations, from 1.
pub(crate) type Tick = u64;

/// The fewest marks that are remembered. A run that outlasts this many may not be stored.
const GENERATION: usize = 32_768;

static TICK: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(1));
/// Stamps up to this tick have been forgotten.
static FLOOR: AtomicU64 = AtomicU64::new(0);
static STAMPS: LazyLock<DashMap<Mark, Tick, RandomState>> = LazyLock::new(DashMap::default);
static HOLDERS: Mutex<Vec<Weak<dyn Holder>>> = Mutex::new(Vec::new());
static WRITER: Mutex<Generation> = Mutex::new(Generation {
    began: 0,
    marks: 0,
    size: GENERATION,
});

struct Generation {
    began: Tick,
    marks: usize,
    /// At least the number of entries in memory, so that checking them all is constant per mark.
    size: usize,
}

/// Something that holds results, and so must be checked before stamps are forgotten.
pub(crate) trait Holder: Send + Sync {
    /// Checks every result, drops those that no longer hold, and counts the rest.
    fn check_all(&self) -> usize;
}

#[derive(Clone, Copy)]
pub(crate) struct Stamped {
    pub(crate) tick: Tick,
    /// The stamp that the first of the marks had before.
    pub(crate) previous: Tick,
}

#[inline]
pub(crate) fn now() -> Tick {
    TICK.load(Acquire)
}

pub(crate) fn stamp(marks: impl IntoIterator<Item = Mark>) -> Stamped {
    let mut generation = WRITER.lock();
    let tick = now() + 1;
    let mut previous = None;
    for mark in marks {
        let old = STAMPS.insert(mark, tick).unwrap_or(0);
        generation.marks += usize::from(old <= generation.began);
        previous.get_or_insert(old);
    }
    // The tick moves last: whoever sees it also sees the stamps.
    TICK.store(tick, Release);
    let previous = previous.unwrap_or(0);
    Stamped { tick, previous }
}

/// Whether `mark` was invalidated after `tick`. A "no" counts only if `remembers(tick)` afterwards.
pub(crate) fn moved(mark: Mark, tick: Tick) -> bool {
    STAMPS.get(&mark).is_some_and(|stamp| *stamp > tick)
}

pub(crate) fn remembers(tick: Tick) -> bool {
    FLOOR.load(SeqCst) <= tick
}

pub(crate) fn register(holder: Weak<dyn Holder>) {
    let mut holders = HOLDERS.lock();
    if holders.len() == holders.capacity() {
        holders.retain(|holder| holder.strong_count() > 0);
    }
    holders.push(holder);
}

/// Forgets the generation before this one, if this one is full. Call it with no lock held.
pub(crate) fn trim() {
    let floor = {
        let mut generation = WRITER.lock();
        if generation.marks < generation.size {
            return;
        }
        generation.marks = 0;
        mem::replace(&mut generation.began, now())
    };
    let holders = HOLDERS.lock().clone();
    let holders = holders.iter().filter_map(Weak::upgrade);
    let entries: usize = holders.map(|holder| holder.check_all()).sum();
    WRITER.lock().size = entries.max(GENERATION);
    FLOOR.fetch_max(floor, SeqCst);
    STAMPS.retain(|_, stamp| *stamp > floor);
    // Removals leave tombstones, which would in time make the tables twice as large.
    STAMPS.shrink_to_fit();
}
