//! The command reaches a Rust program that is running on the same folder.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use versioned_cache::{Config, DiskStore, configure, versioned_cache};

use crate::run::{command, feed, vcache};

/// The number of the run that made the result.
#[versioned_cache(persist, name = "profiles", depends_on(("user", id)))]
fn profile(id: u32) -> u32 {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    _ = id;
    RUNS.fetch_add(1, Relaxed) + 1
}

#[test]
fn invalidate_clear_and_delete_take_effect_at_once() {
    let dir = tempfile::tempdir().unwrap();
    configure(Config::new().store(DiskStore::open(dir.path()).unwrap())).unwrap();
    let both = || [profile(1), profile(10)];
    assert_eq!([both(), both()], [[1, 2]; 2]);

    assert_eq!(
        vcache(dir.path(), "invalidate user 1").text(),
        "invalidated user/1\n"
    );
    assert_eq!(both(), [3, 2]);
    vcache(dir.path(), "invalidate user").text();
    assert_eq!(both(), [4, 5]);
    vcache(dir.path(), "clear other").text();
    vcache(dir.path(), "gc").text();
    assert_eq!(both(), [4, 5]);
    vcache(dir.path(), "clear profiles").text();
    assert_eq!(both(), [6, 7]);
    vcache(dir.path(), "clear --all").text();
    assert_eq!(both(), [8, 9]);
    feed(
        command().current_dir(&dir),
        b"INIT . 1 0.5\nDELETE profiles",
    )
    .text();
    assert_eq!([both(), both()], [[10, 11]; 2]);
}
