//! `cutoff`: callers stay valid when a new result is the same as the old one.

use std::sync::Arc;

use versioned_cache::{Session, depends_on, expire_in, invalidate, versioned_cache};

use crate::{
    background::timed,
    probe::{MINUTE, Number, Runtime, finish, probes},
};

fn change(data: &Number, value: u64, path: &str) {
    data.set(value);
    invalidate(path).unwrap();
}

#[test]
fn callers_run_only_for_another_result() {
    probes!(INNER: Runs, OUTER: Runs, DATA: Number);
    #[versioned_cache(cutoff, depends_on("tens"))]
    fn tens(name: &str) -> String {
        INNER.run(format!("{name} {}", DATA.get() / 10))
    }
    #[versioned_cache]
    fn between() -> String {
        OUTER.run(tens("tens"))
    }
    #[versioned_cache]
    fn top() -> String {
        OUTER.run(between())
    }
    OUTER.ran(2, top(), "tens 0");
    for (data, runs, answer) in [(1, 0, "tens 0"), (2, 0, "tens 0"), (10, 2, "tens 1")] {
        INNER.take();
        change(&DATA, data, "tens");
        OUTER.ran(runs, [top(), top(), between()], [answer; 3]);
        assert_eq!(INNER.take(), 1);
    }
}

#[test]
fn a_new_version_is_cut_off_through_the_callers_handle() {
    probes!(INNER: Runs, OUTER: Runs);
    async fn revision(db: &Arc<Number>) -> u64 {
        db.get()
    }
    #[versioned_cache(cutoff, version = revision(db).await, handle(db))]
    async fn tens(db: &Arc<Number>, offset: u64) -> Result<u64, ()> {
        INNER.run(Ok(offset + db.get() / 10))
    }
    #[versioned_cache(handle(db))]
    async fn top(db: &Arc<Number>) -> Result<u64, ()> {
        OUTER.run(tens(db, 100).await)
    }
    let db = Arc::new(Number::new());
    let call = || {
        let db = db.clone();
        Runtime::Tokio.run(async move { top(&db).await })
    };
    for (data, inner, outer, answer) in [
        (0, 1, 1, 100),
        (1, 1, 0, 100),
        (1, 0, 0, 100),
        (10, 1, 1, 101),
    ] {
        db.set(data);
        OUTER.ran(outer, call(), Ok(answer));
        assert_eq!(INNER.take(), inner);
    }
}

#[test]
fn order_counts_and_hash_does_without_serialize() {
    probes!(OUTER: Runs, DATA: Number);
    #[derive(Clone, Hash)]
    struct OnlyHash(u64);
    #[versioned_cache(cutoff, version = DATA.get())]
    fn list() -> Vec<f64> {
        if DATA.get() < 2 {
            vec![1.0, 2.0]
        } else {
            vec![2.0, 1.0]
        }
    }
    #[versioned_cache(cutoff, version = DATA.get())]
    fn hashed() -> OnlyHash {
        OnlyHash(DATA.get() / 3)
    }
    #[versioned_cache]
    fn top() -> (f64, u64) {
        OUTER.run((list()[0], hashed().0))
    }
    for (data, runs, answer) in [
        (0, 1, (1.0, 0)),
        (1, 0, (1.0, 0)),
        (2, 1, (2.0, 0)),
        (3, 1, (2.0, 1)),
    ] {
        DATA.set(data);
        OUTER.ran(runs, top(), answer);
    }
}

#[test]
fn callers_take_on_the_dependencies_of_the_new_run() {
    probes!(OUTER: Runs, SIDE: Number, RIGHT: Number);
    #[versioned_cache(cutoff, depends_on("side"))]
    fn chosen() -> u64 {
        let is_left = SIDE.get() == 0;
        depends_on(if is_left { "left" } else { "right" });
        if is_left { 0 } else { RIGHT.get() }
    }
    #[versioned_cache]
    fn top() -> u64 {
        OUTER.run(chosen())
    }
    OUTER.miss(top(), 0);
    change(&SIDE, 1, "side");
    OUTER.hit(top(), 0);
    change(&RIGHT, 5, "right");
    OUTER.miss(top(), 5);
}

#[test]
fn callers_take_on_the_deadline_of_the_new_run_and_keep_their_own() {
    probes!(OUTER: Runs, DATA: Number);
    #[versioned_cache(cutoff, depends_on("deadline"))]
    fn tens() -> u64 {
        if DATA.get() > 0 {
            expire_in(MINUTE);
        }
        DATA.get() / 10
    }
    #[versioned_cache(ttl = "10m")]
    fn top() -> u64 {
        OUTER.run(tens())
    }
    timed(|pass| {
        OUTER.miss(top(), 0);
        change(&DATA, 1, "deadline");
        OUTER.hit(top(), 0);
        DATA.set(10);
        pass(1);
        OUTER.miss(top(), 1);
        for _ in 0..3 {
            pass(3);
            OUTER.hit(top(), 1);
        }
        pass(1);
        OUTER.miss(top(), 1);
    });
}

#[test]
fn an_evicted_inner_result_is_computed_again() {
    probes!(INNER: Runs, OUTER: Runs, DATA: Number);
    #[versioned_cache(cutoff, capacity = 1, policy = lru, depends_on("evicted"))]
    fn tens(offset: u64) -> u64 {
        INNER.run(offset + DATA.get() / 10)
    }
    #[versioned_cache]
    fn top() -> u64 {
        OUTER.run(tens(0))
    }
    OUTER.miss(top(), 0);
    INNER.ran(2, tens(5), 5);
    INNER.hit(top(), 0);
    change(&DATA, 1, "evicted");
    OUTER.hit([top(), tens(5)], [0, 5]);
    change(&DATA, 10, "evicted");
    OUTER.miss(top(), 1);
}

#[test]
fn an_inner_call_that_now_fails_runs_its_caller() {
    probes!(OUTER: Runs, DATA: Number);
    #[versioned_cache(cutoff, version = DATA.get())]
    fn inner() -> Result<u8, u8> {
        assert_ne!(DATA.get(), 3, "the source broke");
        if DATA.get() == 1 { Err(9) } else { Ok(7) }
    }
    #[versioned_cache]
    fn top() -> u8 {
        OUTER.run(std::panic::catch_unwind(inner).map_or(0, |it| it.unwrap_or_else(|it| it)))
    }
    OUTER.miss(top(), 7);
    DATA.set(1);
    OUTER.ran(2, [top(), top()], [9, 9]);
    DATA.set(2);
    assert_eq!(top(), 7);
    OUTER.take();
    // The caller's own handling of a panic still applies.
    DATA.set(3);
    OUTER.miss(top(), 0);
}

#[test]
fn a_failing_source_below_a_chain_is_asked_once_per_level_at_most() {
    probes!(SOURCE: Runs, DATA: Number);
    #[versioned_cache(cutoff)]
    fn link(n: u8) -> Result<u8, u8> {
        if n > 0 {
            return link(n - 1);
        }
        depends_on("failing");
        SOURCE.run(if DATA.get() == 0 { Ok(7) } else { Err(9) })
    }
    SOURCE.miss(link(6), Ok(7));
    change(&DATA, 1, "failing");
    SOURCE.ran(7, link(6), Err(9));
    SOURCE.miss(link(6), Err(9));
}

#[test]
fn none_and_some_are_different_results() {
    probes!(OUTER: Runs, DATA: Number);
    #[versioned_cache(cutoff, version = DATA.get())]
    fn inner() -> Option<u8> {
        (DATA.get() != 1).then_some(7)
    }
    #[versioned_cache]
    fn top() -> u8 {
        OUTER.run(inner().unwrap_or(0))
    }
    for (data, answer) in [(0, 7), (1, 0), (2, 7)] {
        DATA.set(data);
        OUTER.miss([top(), top()], [answer; 2]);
    }
}

#[test]
fn no_call_is_checked_past_the_first_change() {
    probes!(OUTER: Runs, COUNT: Number);
    #[versioned_cache(cutoff, depends_on("count"))]
    fn count() -> u64 {
        2 - COUNT.get()
    }
    #[versioned_cache(cutoff, depends_on("count"))]
    fn item(at: u64) -> u64 {
        OUTER.run(at + 1)
    }
    #[versioned_cache]
    fn sum() -> u64 {
        (0..count()).map(item).sum()
    }
    OUTER.ran(2, sum(), 3);
    change(&COUNT, 1, "count");
    OUTER.miss(sum(), 1);
}

#[test]
fn a_callers_own_dependencies_are_not_cut_off() {
    probes!(OUTER: Runs, DATA: Number, VERSION: Number);
    #[versioned_cache(cutoff, depends_on("both"))]
    fn constant() -> u64 {
        0
    }
    #[versioned_cache(version = VERSION.get())]
    fn plain() -> u64 {
        VERSION.get()
    }
    #[versioned_cache(helpers)]
    fn top() -> u64 {
        let inner = constant() + plain();
        depends_on("own");
        OUTER.run(inner + DATA.get())
    }
    let changes: [fn(); 4] = [
        || change(&DATA, 1, "own"),
        || VERSION.set(1),
        || _ = (DATA.raise(), top::invalidate()),
        || _ = (DATA.raise(), top::clear()),
    ];
    OUTER.miss(top(), 0);
    for (answer, change) in (1..).zip(changes) {
        invalidate("both").unwrap();
        OUTER.hit(top(), answer - 1);
        invalidate("both").unwrap();
        change();
        OUTER.miss(top(), answer);
    }
}

#[test]
fn a_prime_or_refresh_with_the_same_result_is_cut_off() {
    probes!(OUTER: Runs, DATA: Number);
    #[versioned_cache(cutoff, refresh_after = "8m", helpers)]
    async fn tens() -> u64 {
        DATA.get() / 10
    }
    #[versioned_cache]
    async fn top() -> u64 {
        OUTER.run(tens().await)
    }
    timed(|pass| {
        OUTER.miss(finish(top()), 0);
        OUTER.hit([finish(tens::prime()), finish(top())], [0, 0]);
        OUTER.hit([finish(tens::refresh()), finish(top())], [0, 0]);
        pass(8);
        OUTER.hit([finish(tens()), finish(top())], [0, 0]);
        DATA.set(10);
        pass(8);
        OUTER.miss([finish(tens()), finish(top())], [1, 1]);
    });
}

#[test]
fn an_old_session_vouches_for_nobody_else() {
    probes!(OUTER: Runs, DATA: Number);
    #[versioned_cache(cutoff, depends_on("held"))]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn top() -> u64 {
        OUTER.run(inner())
    }
    let old = Session::new();
    OUTER.miss([top(), old.run(inner)], [0, 0]);
    change(&DATA, 1, "held");
    OUTER.hit(old.run(top), 0);
    OUTER.miss(top(), 1);
}

#[test]
fn a_function_with_a_skipped_parameter_runs_its_callers() {
    probes!(OUTER: Runs);
    #[versioned_cache(cutoff, skip(context), depends_on("skipping"))]
    fn inner(context: &mut u8) -> u8 {
        *context
    }
    #[versioned_cache]
    fn top() -> u8 {
        OUTER.run(inner(&mut 7))
    }
    OUTER.miss([top(), top()], [7, 7]);
    invalidate("skipping").unwrap();
    OUTER.miss(top(), 7);
}

#[test]
fn a_long_chain_is_checked_without_a_deep_stack() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(cutoff, capacity = unbounded)]
    fn link(n: u64) -> u64 {
        if n == 0 {
            depends_on("chain");
        }
        BODY.run(n.checked_sub(1).map_or(DATA.get() / 10, |n| link(n) + 1))
    }
    BODY.ran(3001, (0..=3000).map(link).max(), Some(3000));
    change(&DATA, 1, "chain");
    BODY.miss(link(3000), 3000);
    change(&DATA, 10, "chain");
    BODY.ran(3001, link(3000), 3001);
}
