//! Frees what lock-free readers may still be looking at, once they no longer can be.
//!
//! A reader writes the current epoch to a word of its own while it looks. Garbage from an earlier
//! epoch than every such word is out of all readers' reach. That needs a full fence on both sides;
//! on Linux, `membarrier` lets the rare collector pay for the readers' share. The crates that do
//! this defer drops to whichever thread comes by, whereas an evicted value should go promptly.

use std::{
    cell::Cell,
    iter,
    marker::PhantomData,
    mem,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::*, compiler_fence, fence},
    },
};

use crate::{clock, entry::Entry, sync::Mutex};

/// Garbage is collected at once if none was within this timer tick, and otherwise in batches.
const BATCH: usize = 64;
const IDLE: u64 = 0;

static EPOCH: AtomicU64 = AtomicU64::new(1);
static COLLECTOR_FENCES_ALL: AtomicBool = AtomicBool::new(false);
static READERS: Mutex<Vec<&'static Reader>> = Mutex::new(Vec::new());
static BIN: Mutex<Bin> = Mutex::new(Bin {
    fresh: Vec::new(),
    waiting: Vec::new(),
    emptied: 0,
});

/// Something taken out of the readers' reach. It is only kept, and then dropped.
#[expect(dead_code)]
pub(super) enum Garbage {
    Entry(Arc<Entry>),
    Buckets(Arc<dyn Send + Sync>),
}

struct Bin {
    fresh: Vec<Garbage>,
    /// Batches, each with the epoch that readers must have reached.
    waiting: Vec<(u64, Vec<Garbage>)>,
    emptied: clock::Time,
}

/// One thread's word, on a cache line of its own. Threads that end pass theirs on.
#[repr(align(128))]
struct Reader {
    epoch: AtomicU64,
    number: usize,
    taken: AtomicBool,
}

struct Lease(Cell<Option<&'static Reader>>);

std::thread_local! {
    static MINE: Cell<Option<&'static Reader>> = const { Cell::new(None) };
    static LEASE: Lease = const { Lease(Cell::new(None)) };
}

impl Drop for Lease {
    fn drop(&mut self) {
        MINE.set(None);
        self.0
            .take()
            .inspect(|reader| reader.taken.store(false, Release));
    }
}

/// While it lives, nothing that this thread finds in an index is freed.
pub(crate) struct Pin {
    reader: &'static Reader,
    /// What to put back: pins nest, when a value's `Clone` makes a cached call.
    outer: u64,
    on_this_thread: PhantomData<*const ()>,
}

#[inline]
pub(crate) fn pin() -> Pin {
    let reader = reader();
    let outer = reader.epoch.load(Relaxed);
    if outer == IDLE {
        reader.epoch.store(EPOCH.load(Acquire), Relaxed);
        if COLLECTOR_FENCES_ALL.load(Acquire) {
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
fn reader() -> &'static Reader {
    MINE.get().unwrap_or_else(enroll)
}

#[cold]
fn enroll() -> &'static Reader {
    let mut readers = READERS.lock();
    let free = readers
        .iter()
        .find(|reader| !reader.taken.swap(true, Acquire));
    let reader = free.copied().unwrap_or_else(|| {
        let (epoch, taken) = (AtomicU64::new(IDLE), AtomicBool::new(true));
        let reader = Box::leak(Box::new(Reader {
            epoch,
            number: readers.len(),
            taken,
        }));
        readers.push(reader);
        reader
    });
    // A thread that is already ending keeps its word for good.
    let _ = LEASE.try_with(|lease| lease.0.set(Some(reader)));
    MINE.set(Some(reader));
    reader
}

/// Frees `garbage` soon. It runs destructors, so call it with no lock held.
pub(super) fn retire(garbage: impl IntoIterator<Item = Garbage>) {
    let mut garbage = garbage.into_iter();
    let Some(first) = garbage.next() else { return };
    let now = clock::coarse();
    let mut bin = BIN.lock();
    bin.fresh.extend(iter::once(first).chain(garbage));
    if bin.fresh.len() >= BATCH || now.abs_diff(bin.emptied) > 1_000_000 {
        bin.emptied = now;
        drop(bin);
        collect();
    }
}

/// Frees all garbage that no reader can reach.
pub(super) fn collect() {
    // The model checker's threads share one real thread, and so one word.
    if cfg!(versioned_cache_shuttle) {
        return;
    }
    let mut bin = BIN.lock();
    if bin.fresh.is_empty() && bin.waiting.is_empty() {
        return;
    }
    let fresh = mem::take(&mut bin.fresh);
    let mut batches = mem::take(&mut bin.waiting);
    drop(bin);
    if !fresh.is_empty() {
        batches.push((EPOCH.fetch_add(1, SeqCst) + 1, fresh));
    }

    fence(SeqCst);
    let fenced = !COLLECTOR_FENCES_ALL.load(SeqCst) || membarrier(Command::Fence);
    let epochs = |readers: &[&Reader]| {
        let epochs = readers.iter().map(|reader| reader.epoch.load(Acquire));
        epochs
            .filter(|&epoch| epoch != IDLE)
            .min()
            .unwrap_or(u64::MAX)
    };
    let oldest = if fenced { epochs(&READERS.lock()) } else { 0 };
    let free: Vec<_> = batches
        .extract_if(.., |(epoch, _)| *epoch <= oldest)
        .collect();
    if !batches.is_empty() {
        BIN.lock().waiting.append(&mut batches);
    }
    for garbage in free.into_iter().flat_map(|(_, batch)| batch) {
        // The value may be of any function, so a panic of its `Drop` isn't this caller's.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(garbage)));
    }
}

/// Takes the fence off the readers, where the system allows. It may block for some milliseconds.
pub(super) fn relieve_readers() {
    if membarrier(Command::Register) {
        COLLECTOR_FENCES_ALL.store(true, SeqCst);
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
