//! Tells whether a body ran. Tests keep to one thread each, so what they count is their own.

use std::{cell::Cell, sync::Once};

use versioned_cache::{Config, DiskStore, configure};

thread_local! {
    static RUNS: Cell<u32> = const { Cell::new(0) };
    static VERSION: Cell<u64> = const { Cell::new(0) };
}

/// Counts a run of a body, which gives `value`.
pub(crate) fn ran<T>(value: T) -> T {
    RUNS.set(RUNS.get() + 1);
    value
}

/// What `call` gives, and how many bodies it runs.
pub(crate) fn counted<T>(call: impl FnOnce() -> T) -> (T, u32) {
    use_a_new_store();
    let before = RUNS.get();
    (call(), RUNS.get() - before)
}

/// Must come before a test's first cached call, unless that is counted.
pub(crate) fn use_a_new_store() {
    static CONFIGURED: Once = Once::new();
    CONFIGURED.call_once(|| {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        configure(Config::new().store(DiskStore::open(dir.keep()).unwrap())).unwrap();
    });
}

pub(crate) fn version() -> u64 {
    VERSION.get()
}

pub(crate) fn change_version() {
    VERSION.set(VERSION.get() + 1);
}

/// Asserts what a call gives, and how many bodies it runs.
macro_rules! runs {
    ($runs:expr, $call:expr, $value:expr) => {{
        let (value, runs) = $crate::runs::counted(|| $call);
        assert_eq!(value, $value);
        assert_eq!(runs, $runs, "bodies run by {}", stringify!($call));
    }};
}

macro_rules! hit {
    ($call:expr, $value:expr) => {
        runs!(0, $call, $value)
    };
}

macro_rules! miss {
    ($call:expr, $value:expr) => {
        runs!(1, $call, $value)
    };
}

/// A miss, and then a hit.
macro_rules! cached {
    ($call:expr, $value:expr) => {{
        miss!($call, $value);
        hit!($call, $value);
    }};
}

/// Two misses.
macro_rules! not_cached {
    ($call:expr, $value:expr) => {{
        miss!($call, $value);
        miss!($call, $value);
    }};
}
