//! The invalidation table: the revision at which each tag was last invalidated.
//!
//! Nothing points from a tag to its dependents, so invalidating costs the same for any number of
//! them. A result keeps the revision at which it was last verified, and checks its tags only when
//! the revision has changed.

use std::{
    collections::HashMap,
    mem,
    sync::{
        PoisonError, RwLock,
        atomic::{self, AtomicBool, Ordering::*},
    },
};

use crossbeam_utils::CachePadded;
use foldhash::fast::FixedState;

use crate::{
    base::sync::{AtomicU64, Mutex},
    format::tag::Tag,
};

/// The count of invalidations, from 1.
pub(crate) type Revision = u64;

/// The fewest tags that are remembered. A run that outlasts this many may not be stored.
const GENERATION: usize = 32_768;
/// If the janitor falls this many generations behind, or doesn't run, old tags are forgotten
/// without it. That costs the results which it would have verified.
const MAX_BACKLOG: usize = 32;
const SHARDS: usize = 16;
const GROUPS: usize = 4096;

type Shard = RwLock<HashMap<Tag, Revision, FixedState>>;

struct InvalidationTable {
    revision: CachePadded<AtomicU64>,
    /// Invalidations up to this revision have been forgotten.
    floor: AtomicU64,
    /// The latest invalidation among each group of tags. It answers most questions without a lock.
    groups: [atomic::AtomicU64; GROUPS],
    shards: [Shard; SHARDS],
    writer: Mutex<Generation>,
    is_full: AtomicBool,
}

struct Generation {
    began: Revision,
    tags: usize,
    /// At least the number of entries in memory, so that verifying them all is constant per tag.
    size: usize,
}

static TABLE: InvalidationTable = InvalidationTable {
    revision: CachePadded::new(AtomicU64::new(1)),
    floor: AtomicU64::new(0),
    groups: [const { atomic::AtomicU64::new(0) }; GROUPS],
    shards: [const { RwLock::new(HashMap::with_hasher(FixedState::with_seed(0))) }; SHARDS],
    writer: Mutex::new(Generation {
        began: 0,
        tags: 0,
        size: GENERATION,
    }),
    is_full: AtomicBool::new(false),
};

#[derive(Clone, Copy)]
pub(crate) struct Stamped {
    pub(crate) revision: Revision,
    /// When the first of the tags was invalidated before.
    pub(crate) previous: Revision,
}

#[inline]
pub(crate) fn now() -> Revision {
    TABLE.revision.load(Acquire)
}

/// Invalidates `tags` in this process.
pub(super) fn stamp(tags: impl IntoIterator<Item = Tag>) -> Stamped {
    let mut generation = TABLE.writer.lock();
    let revision = now() + 1;
    let mut previous = None;
    for tag in tags {
        let shard = TABLE.shards[tag as usize % SHARDS].write();
        let old = shard
            .unwrap_or_else(PoisonError::into_inner)
            .insert(tag, revision)
            .unwrap_or(0);
        TABLE.groups[tag as usize % GROUPS].store(revision, Relaxed);
        generation.tags += usize::from(old <= generation.began);
        previous.get_or_insert(old);
    }
    // The revision changes last: whoever sees it also sees the tags.
    TABLE.revision.store(revision, Release);
    if generation.tags >= generation.size {
        TABLE.is_full.store(true, Relaxed);
    }
    let (size, is_overfull) = (
        generation.size,
        generation.tags >= generation.size * MAX_BACKLOG,
    );
    drop(generation);
    if is_overfull {
        forget_up_to(begin_trim(), size);
    }
    Stamped {
        revision,
        previous: previous.unwrap_or(0),
    }
}

/// Whether `tag` was invalidated after `since`. A "no" counts only if `remembers(since)` afterwards.
#[inline]
pub(crate) fn invalidated_since(tag: Tag, since: Revision) -> bool {
    TABLE.groups[tag as usize % GROUPS].load(Relaxed) > since && latest(tag) > since
}

pub(super) fn latest(tag: Tag) -> Revision {
    let shard = TABLE.shards[tag as usize % SHARDS].read();
    shard
        .unwrap_or_else(PoisonError::into_inner)
        .get(&tag)
        .map_or(0, |&at| at)
}

#[inline]
pub(crate) fn remembers(since: Revision) -> bool {
    floor() <= since
}

#[inline]
pub(super) fn floor() -> Revision {
    TABLE.floor.load(SeqCst)
}

pub(crate) fn needs_trim() -> bool {
    TABLE.is_full.load(Relaxed)
}

/// Starts a new generation. Returns the revision up to which invalidations may be forgotten, once
/// all results in memory have been verified.
pub(crate) fn begin_trim() -> Revision {
    let mut generation = TABLE.writer.lock();
    TABLE.is_full.store(false, Relaxed);
    generation.tags = 0;
    mem::replace(&mut generation.began, now())
}

pub(crate) fn forget_up_to(floor: Revision, entries_in_memory: usize) {
    TABLE.writer.lock().size = entries_in_memory.max(GENERATION);
    TABLE.floor.fetch_max(floor, SeqCst);
    for shard in &TABLE.shards {
        let mut shard = shard.write().unwrap_or_else(PoisonError::into_inner);
        shard.retain(|_, at| *at > floor);
        // Removals leave tombstones, which would in time make the map twice as large.
        shard.shrink_to_fit();
    }
}
