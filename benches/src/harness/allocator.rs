//! The system's allocator, with counters that stay off while anything is timed.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    fs,
    sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed},
};

static COUNTING: AtomicBool = AtomicBool::new(false);
static BYTES: AtomicIsize = AtomicIsize::new(0);

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[inline]
fn note(taken: usize, freed: usize) {
    if COUNTING.load(Relaxed) {
        BYTES.fetch_add(taken as isize - freed as isize, Relaxed);
        ALLOCATIONS.set(ALLOCATIONS.get() + usize::from(taken > 0));
    }
}

// SAFETY: each call goes to `System` as it came, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note(layout.size(), 0);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        note(layout.size(), 0);
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        note(size, layout.size());
        // SAFETY: as in `alloc`.
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        note(0, layout.size());
        // SAFETY: as in `alloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Counts for as long as it lives.
pub(crate) struct Meter(());

impl Meter {
    pub(crate) fn start() -> Self {
        BYTES.store(0, Relaxed);
        ALLOCATIONS.set(0);
        assert!(!COUNTING.swap(true, Relaxed), "one meter at a time");
        Self(())
    }

    /// The bytes that all threads have asked for since the start, less those freed.
    pub(crate) fn bytes(&self) -> f64 {
        BYTES.load(Relaxed) as f64
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        COUNTING.store(false, Relaxed);
    }
}

/// How often this thread allocates during `work`.
pub(crate) fn allocations<T>(work: impl FnOnce() -> T) -> usize {
    let _meter = Meter::start();
    work();
    ALLOCATIONS.get()
}

/// The bytes of heap and stack that are in memory, with all that the allocator wastes.
pub(crate) fn resident() -> Result<f64, String> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    let kilobytes = line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok());
    kilobytes
        .map(|it| it * 1024.0)
        .ok_or_else(|| "resident memory is read from Linux's /proc".into())
}
