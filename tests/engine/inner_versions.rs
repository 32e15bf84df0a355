//! An outer result goes when a version below it moves, which is found out without running a body.

use std::sync::{Arc, Mutex};

use versioned_cache::{Session, versioned_cache};

use crate::probe::{Number, RUNTIMES, Runtime, finish, probes};

#[test]
fn versions_are_read_again_in_order_up_to_the_first_change() {
    probes!(BODY: Runs, DATA: Number);
    static READ: Mutex<String> = Mutex::new(String::new());
    fn revision(name: char) -> u64 {
        READ.lock().unwrap().push(name);
        if name == 'a' { DATA.get() } else { 0 }
    }
    #[versioned_cache(version = revision(name))]
    fn inner(name: char) -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn outer() -> u64 {
        let first = inner('c') + inner('a');
        BODY.run(if first == 0 { inner('b') } else { first })
    }
    let read = || std::mem::take(&mut *READ.lock().unwrap());
    BODY.miss((outer(), read()), (0, "cab".into()));
    BODY.hit((outer(), read()), (0, "cab".into()));
    Session::new().run(|| {
        BODY.hit((inner('a'), read()), (0, "a".into()));
        BODY.hit((outer(), read()), (0, "cb".into()));
    });
    DATA.raise();
    BODY.miss((outer(), read()), (1, "ca".into()));
}

#[test]
fn a_change_is_found_among_many_versions() {
    probes!(BODY: Runs, CHANGED: Number);
    fn revision(number: u64) -> bool {
        number >= 100 - CHANGED.get()
    }
    #[versioned_cache(version = revision(number))]
    fn leaf(number: u64) -> u64 {
        BODY.run(revision(number).into())
    }
    #[versioned_cache]
    fn half(first: u64) -> u64 {
        BODY.run((first..first + 50).map(leaf).sum())
    }
    #[versioned_cache]
    fn whole() -> u64 {
        BODY.run(half(0) + half(50))
    }
    BODY.ran(103, whole(), 0);
    BODY.hit(whole(), 0);
    CHANGED.raise();
    BODY.ran(3, whole(), 1);
}

#[test]
fn a_handle_is_kept_to_read_an_async_version_again() {
    probes!(BODY: Runs);
    async fn revision(db: &Arc<Number>, _: Runtime) -> u64 {
        db.get()
    }
    #[versioned_cache(version = revision(db, runtime).await, handle(db))]
    async fn inner(db: &Arc<Number>, runtime: Runtime) -> u64 {
        BODY.run(db.get())
    }
    #[versioned_cache(skip(db))]
    async fn outer(db: Arc<Number>, runtime: Runtime) -> u64 {
        BODY.run(inner(&db, runtime).await)
    }
    for runtime in RUNTIMES {
        let db = Arc::new(Number::new());
        let call = || runtime.run(outer(db.clone(), runtime));
        BODY.ran(2, call(), 0);
        BODY.hit(call(), 0);
        db.raise();
        BODY.ran(2, call(), 1);
    }
}

#[test]
fn a_version_that_needs_a_skipped_parameter_comes_from_the_session_or_costs_a_run() {
    probes!(INNER: Runs, OUTER: Runs);
    fn revision(db: &Number) -> u64 {
        db.get()
    }
    #[versioned_cache(version = revision(db), skip(db))]
    fn inner(db: &Number) -> u64 {
        INNER.run(db.get())
    }
    #[versioned_cache(skip(db))]
    fn outer(db: &Number) -> u64 {
        OUTER.run(inner(db))
    }
    let db = Number::new();
    let both = || Session::new().run(|| [inner(&db), outer(&db)]);
    OUTER.ran(2, [outer(&db), outer(&db)], [0, 0]);
    OUTER.hit(both(), [0, 0]);
    assert_eq!(INNER.take(), 1);
    db.raise();
    OUTER.miss(both(), [1, 1]);
}

#[test]
fn a_sync_outer_runs_again_for_an_async_version() {
    probes!(BODY: Runs, DATA: Number);
    async fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision().await)]
    async fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn outer() -> u64 {
        BODY.run(finish(inner()))
    }
    BODY.ran(2, [outer(), outer()], [0, 0]);
    DATA.raise();
    BODY.miss(outer(), 1);
}

#[test]
fn a_failed_inner_version_runs_the_outer_body_and_is_not_cached() {
    probes!(BODY: Runs, DOWN: Number);
    fn revision() -> Option<u8> {
        (DOWN.get() == 0).then_some(0)
    }
    #[versioned_cache(version = revision()?)]
    fn inner() -> Option<&'static str> {
        Some("real")
    }
    #[versioned_cache]
    fn outer() -> &'static str {
        BODY.run(inner().unwrap_or("fallback"))
    }
    BODY.miss(outer(), "real");
    DOWN.set(1);
    BODY.ran(2, [outer(), outer()], ["fallback"; 2]);
    DOWN.set(0);
    BODY.hit(outer(), "real");
}

#[test]
fn a_result_of_an_old_sessions_version_is_not_served_to_a_new_one() {
    probes!(BODY: Runs, DATA: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision)]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn outer() -> u64 {
        BODY.run(inner())
    }
    let old = Session::new();
    assert_eq!(old.run(inner), 0);
    DATA.raise();
    BODY.miss(old.run(outer), 0);
    BODY.miss(outer(), 1);
}
