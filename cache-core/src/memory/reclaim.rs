//! Frees what lock-free readers may still be looking at, once they no longer can be.
//!
//! A reader writes the current epoch to a word of its own while it looks. Garbage from an earlier
//! epoch than every such word is out of all readers' reach. Each table has a bin of its own, so a
//! value is never dropped within another function's call.
//!
//! # Orderings
//!
//! - A reader stores its word and then loads from the index. A collector stores to the index and
//!   then loads the words. One must see the other's store, which takes a full fence on both sides.
//!   On Linux, `membarrier` lets the rare collector make the readers' fence for them.
//! - Every store to a word is `Release`, and the collector's loads are `Acquire`. So whichever value
//!   it sees, idle or a later epoch, the reader's earlier looks happen before the free.
//! - The epoch is raised after the garbage left the index, and readers load it with `Acquire`. So
//!   a reader that announces the new epoch can't find that garbage.

use std::{
    cell::Cell,
    marker::PhantomData,
    mem,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::*, compiler_fence, fence},
};

use super::index::Buckets;
use crate::{
    base::{clock, sync::Mutex},
    graph::Entry,
};

/// A bin is emptied when it has this many entries or bytes, or else about once per timer tick.
const BATCH: usize = 256;
/// Fencing other threads interrupts them, which is slow in a virtual machine. While it is needed, a
/// bin may hold a quarter as many entries as its table does, up to this, until the janitor comes.
const FENCED_BATCH: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;
const IDLE: u64 = 0;

static EPOCH: AtomicU64 = AtomicU64::new(1);
static COLLECTOR_FENCES_ALL: AtomicBool = AtomicBool::new(false);
static READERS_SKIP_FENCE: AtomicBool = AtomicBool::new(false);
static HAS_FENCED_OTHERS: AtomicBool = AtomicBool::new(false);
static READERS: Mutex<Vec<&'static Participant>> = Mutex::new(Vec::new());

/// What has left one table's index.
#[derive(Default)]
pub(super) struct Bin {
    fresh: Garbage,
    bytes: usize,
    /// Batches that a reader was in the way of.
    waiting: Vec<Garbage>,
    emptied_at: clock::Time,
}

#[derive(Default)]
pub(super) struct Garbage {
    entries: Vec<Entry>,
    buckets: Vec<Buckets>,
    /// The epoch that all readers must have reached.
    epoch: Option<u64>,
}

/// One thread's word, on a cache line of its own. Threads that end pass theirs on.
#[repr(align(128))]
struct Participant {
    epoch: AtomicU64,
    number: usize,
    taken: AtomicBool,
}

struct Enrolment(Cell<Option<&'static Participant>>);

std::thread_local! {
    static MINE: Cell<Option<&'static Participant>> = const { Cell::new(None) };
    static ENROLMENT: Enrolment = const { Enrolment(Cell::new(None)) };
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        MINE.set(None);
        self.0
            .take()
            .inspect(|reader| reader.taken.store(false, Release));
    }
}

/// While it lives, nothing that this thread finds in an index is freed.
pub(crate) struct Pin {
    reader: &'static Participant,
    /// What to put back: pins nest, when a value's `Clone` makes a cached call.
    outer: u64,
    on_this_thread: PhantomData<*const ()>,
}

#[inline(always)]
pub(crate) fn pin() -> Pin {
    let reader = reader();
    let outer = reader.epoch.load(Relaxed);
    if outer == IDLE {
        reader.epoch.store(EPOCH.load(Acquire), Release);
        if READERS_SKIP_FENCE.load(Relaxed) {
            compiler_fence(SeqCst)
        } else {
            fence(SeqCst)
        }
    }
    Pin {
        reader,
        outer,
        on_this_thread: PhantomData,
    }
}

impl Pin {
    /// A small number that no other live thread has.
    #[inline]
    pub(crate) fn thread(&self) -> usize {
        self.reader.number
    }
}

impl Drop for Pin {
    #[inline]
    fn drop(&mut self) {
        self.reader.epoch.store(self.outer, Release);
    }
}

#[inline]
fn reader() -> &'static Participant {
    MINE.get().unwrap_or_else(enroll)
}

#[cold]
fn enroll() -> &'static Participant {
    let mut readers = READERS.lock();
    let free = readers
        .iter()
        .find(|reader| !reader.taken.swap(true, Acquire));
    let reader = free.copied().unwrap_or_else(|| {
        let (epoch, taken) = (AtomicU64::new(IDLE), AtomicBool::new(true));
        let reader = Box::leak(Box::new(Participant {
            epoch,
            number: readers.len(),
            taken,
        }));
        readers.push(reader);
        reader
    });
    // A thread that is already ending keeps its word for good.
    let _ = ENROLMENT.try_with(|it| it.0.set(Some(reader)));
    MINE.set(Some(reader));
    reader
}

impl Bin {
    #[inline]
    pub(super) fn add(&mut self, entry: Entry, bytes: usize) {
        self.fresh.entries.push(entry);
        self.bytes += bytes;
    }

    pub(super) fn add_all(&mut self, mut entries: Vec<Entry>) {
        entries.append(&mut self.fresh.entries);
        self.fresh.entries = entries;
    }

    pub(super) fn add_buckets(&mut self, buckets: Buckets) {
        self.fresh.buckets.push(buckets);
        self.bytes += BATCH_BYTES;
    }

    /// Whether the caller that has just added to it should empty it.
    #[inline]
    pub(super) fn is_due(&self, live_entries: usize) -> bool {
        let entries = self.fresh.entries.len();
        let is_time = || {
            entries >= BATCH
                || entries % 16 == 1 && clock::coarse().abs_diff(self.emptied_at) > 1_000_000
        };
        let may_wait =
            entries < FENCED_BATCH.min(live_entries / 4) && HAS_FENCED_OTHERS.load(Relaxed);
        self.bytes >= BATCH_BYTES || !may_wait && is_time()
    }

    pub(super) fn take(&mut self) -> Vec<Garbage> {
        (self.bytes, self.emptied_at) = (0, clock::coarse());
        let mut batches = mem::take(&mut self.waiting);
        if !(self.fresh.entries.is_empty() && self.fresh.buckets.is_empty()) {
            batches.push(mem::take(&mut self.fresh));
        }
        batches
    }

    pub(super) fn put_back(&mut self, batches: Vec<Garbage>) {
        self.waiting.extend(batches);
    }
}

/// Frees the batches that no reader can reach, and returns the others. It runs the values'
/// destructors, so call it with no lock held.
pub(super) fn collect(mut batches: Vec<Garbage>) -> Vec<Garbage> {
    // The model checker's threads share one real thread, and so one word.
    if batches.is_empty() || cfg!(versioned_cache_shuttle) {
        return batches;
    }
    for batch in &mut batches {
        batch
            .epoch
            .get_or_insert_with(|| EPOCH.fetch_add(1, SeqCst) + 1);
    }
    let oldest = oldest_epoch();
    for batch in batches.extract_if(.., |batch| batch.epoch <= Some(oldest)) {
        // A panic in the `Drop` of some evicted value is no failure of this caller's.
        let mut entries = batch.entries.into_iter();
        while catch_unwind(AssertUnwindSafe(|| entries.by_ref().for_each(drop))).is_err() {}
    }
    batches
}

/// The earliest epoch that any reader is in.
fn oldest_epoch() -> u64 {
    // A thread that enrols later takes this lock, and so sees the index as it is now.
    let readers = READERS.lock();
    let is_mine = |reader: &Participant| MINE.get().is_some_and(|mine| std::ptr::eq(mine, reader));
    let is_alone = readers
        .iter()
        .all(|it| is_mine(it) || !it.taken.load(Acquire));
    fence(SeqCst);
    let fences_others = !is_alone && COLLECTOR_FENCES_ALL.load(SeqCst);
    HAS_FENCED_OTHERS.store(fences_others, Relaxed);
    if fences_others && !membarrier(Command::Fence) {
        return 0;
    }
    let epochs = readers.iter().map(|reader| reader.epoch.load(Acquire));
    epochs
        .filter(|&epoch| epoch != IDLE)
        .min()
        .unwrap_or(u64::MAX)
}

/// Takes the fence off the readers, where the system allows. It may block for some milliseconds.
pub(crate) fn relieve_readers() {
    if membarrier(Command::Register) {
        COLLECTOR_FENCES_ALL.store(true, SeqCst);
        // A collector that hasn't seen that flag has changed the index already. This shows the
        // change to all readers before any of them skips its fence.
        READERS_SKIP_FENCE.store(membarrier(Command::Fence), SeqCst);
    }
}

/// `MEMBARRIER_CMD_PRIVATE_EXPEDITED`, and its registration.
enum Command {
    Fence = 8,
    Register = 16,
}

fn membarrier(command: Command) -> bool {
    #[cfg(all(target_os = "linux", not(miri)))]
    // SAFETY: the call takes no pointer, and only orders this process's memory accesses.
    return unsafe { libc::syscall(libc::SYS_membarrier, command as libc::c_int, 0, 0) } == 0;
    #[cfg(not(all(target_os = "linux", not(miri))))]
    return {
        let _ = command;
        false
    };
}
