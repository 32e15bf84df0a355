//! A recursion runs each key once, whatever memory can take.

use std::thread;

use futures_util::{FutureExt, future::BoxFuture};
use versioned_cache::{Session, TestClock, invalidate, versioned_cache};

use crate::{
    probe::{finish, probes, until},
    process::{Machine, step},
    ways::{BODY, in_one_process, request, with_and_without_store},
};

/// Counts a run, and ends a recursion that has become exponential.
fn count(limit: u64) {
    probes!(ALL: Number);
    assert!(BODY.run(ALL.raise()) <= limit, "keys are running again");
}

/// The paths through a grid: each row needs all of the row before it.
#[versioned_cache(helpers)]
fn paths(row: u32, column: u32) -> u64 {
    count(50_000);
    match (row, column) {
        (0, _) | (_, 0) => 1,
        _ => paths(row - 1, column).wrapping_add(paths(row, column - 1)),
    }
}

fn paths_by_rows(side: usize) -> u64 {
    let mut row = vec![1_u64; side + 1];
    for _ in 0..side {
        (1..=side).for_each(|at| row[at] = row[at].wrapping_add(row[at - 1]));
    }
    row[side]
}

#[test]
fn past_the_default_capacity_and_memory_then_shrinks_back() {
    in_one_process(step!({
        let answer = request(|| paths(120, 120));
        BODY.ran(121 * 121 - 1, answer, paths_by_rows(120));
        until(|| paths::stats().entries <= 10_000);
        BODY.hit(request(|| paths(120, 120)), answer);
    }));
}

#[test]
fn past_what_an_isolated_session_holds() {
    with_and_without_store(step!({
        let answer = Session::isolated().run(|| paths(120, 120));
        BODY.ran(121 * 121 - 1, answer, paths_by_rows(120));
        assert_eq!(paths::stats().entries, 0);
        let answer = TestClock::new().run(|| paths(30, 30));
        BODY.ran(31 * 31 - 1, answer, paths_by_rows(30));
    }));
}

probes!(VERSION: Number, MEDDLED: Number);
const FIBONACCI_40: u64 = 165_580_141;

/// In the first run to get here, does `work` on another thread.
fn meddle(work: fn()) {
    if MEDDLED.raise() == 1 {
        thread::spawn(work).join().unwrap();
    }
}

#[test]
fn under_a_version_that_moves() {
    #[versioned_cache(version = VERSION.get())]
    fn cost(part: u64) -> u64 {
        count(1_000);
        meddle(|| {
            VERSION.raise();
            assert_eq!(cost(40), FIBONACCI_40);
        });
        if part < 2 {
            1
        } else {
            cost(part - 1) + cost(part - 2)
        }
    }
    in_one_process(step!({
        BODY.ran(2 * 41, request(|| cost(40)), FIBONACCI_40);
        BODY.hit(request(|| cost(39) + cost(38)), FIBONACCI_40);
    }));
}

#[test]
fn async_and_mutual_under_a_version_that_moves() {
    #[versioned_cache(version = VERSION.get())]
    async fn cost(part: u64) -> u64 {
        count(1_000);
        meddle(|| {
            VERSION.raise();
            assert_eq!(finish(cost(40)), FIBONACCI_40);
        });
        if part < 2 { 1 } else { boxed(part).await }
    }
    #[versioned_cache]
    async fn of_parts(part: u64) -> u64 {
        cost(part - 1).await + cost(part - 2).await
    }
    fn boxed(part: u64) -> BoxFuture<'static, u64> {
        of_parts(part).boxed()
    }
    in_one_process(step!({
        BODY.ran(2 * 41, request(|| finish(cost(40))), FIBONACCI_40);
    }));
}

#[test]
fn under_an_invalidation() {
    #[versioned_cache(depends_on("parts"))]
    fn cost(part: u64) -> u64 {
        count(1_000);
        if part < 2 {
            meddle(|| invalidate("parts").unwrap());
            return 1;
        }
        cost(part - 1) + cost(part - 2)
    }
    in_one_process(step!({
        BODY.ran(41, request(|| cost(40)), FIBONACCI_40);
        // All but the last key had begun before the invalidation.
        BODY.ran(40, request(|| cost(40)), FIBONACCI_40);
    }));
}

#[test]
fn four_thousand_levels_fit_a_default_thread() {
    #[versioned_cache]
    fn triangle(side: u64) -> u64 {
        BODY.run(());
        if side == 1 {
            1
        } else {
            side + triangle(side - 1)
        }
    }
    Machine::new().run(step!({
        let deep = thread::Builder::new()
            .stack_size(2 << 20)
            .spawn(|| triangle(4_000));
        BODY.ran(4_000, deep.unwrap().join().unwrap(), 8_002_000);
    }));
}
