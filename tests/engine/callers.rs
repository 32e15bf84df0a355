//! Callers of one key and version share one run, and nobody waits in vain.

use std::thread;

use versioned_cache::{CallContext, Session, invalidate, stats, versioned_cache};

use crate::probe::{RUNTIMES, Runtime, finish, on_threads, paused, poll_in_vain, probes};

#[test]
fn threads_share_one_run() {
    probes!(BODY: Runs, ARRIVED: Number);
    #[versioned_cache]
    fn slow() -> u8 {
        ARRIVED.wait_for(8);
        BODY.run(1)
    }
    let answers = on_threads(8, |_| {
        ARRIVED.raise();
        slow()
    });
    BODY.miss(answers, [1; 8]);
}

#[test]
fn tasks_share_one_run_without_blocking_their_executor() {
    probes!(BODY: Runs, ARRIVED: Number);
    #[versioned_cache]
    async fn slow(runtime: Runtime) -> u8 {
        ARRIVED.reaches(200).await;
        BODY.run(1)
    }
    for runtime in RUNTIMES {
        ARRIVED.set(0);
        let tasks = [(); 200].map(|()| {
            runtime.spawn(async move {
                ARRIVED.raise();
                slow(runtime).await
            })
        });
        BODY.miss(tasks.map(finish), [1; 200]);
    }
}

#[test]
fn other_keys_and_versions_do_not_wait() {
    probes!(BODY: Runs, DATA: Number, GATE: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision)]
    async fn page(number: u64) -> u64 {
        let value = BODY.run(number + DATA.get());
        if value == 0 {
            GATE.reaches(1).await;
        }
        value
    }
    let slow = paused(page(0));
    BODY.ran(2, finish(page(5)), 5);
    DATA.raise();
    BODY.miss(finish(page(0)), 1);
    GATE.raise();
    BODY.hit([finish(slow), finish(page(0))], [0, 1]);
}

#[test]
fn a_waiter_gets_no_result_of_an_older_inner_version() {
    probes!(BODY: Runs, DATA: Number, GATE: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision)]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    async fn outer() -> u64 {
        let value = BODY.run(inner());
        GATE.reaches(1).await;
        value
    }
    let early = paused(outer());
    DATA.raise();
    let later = paused(outer());
    GATE.raise();
    BODY.ran(2, [finish(early), finish(later)], [0, 1]);
}

#[test]
fn one_waiter_takes_over_from_a_dropped_future() {
    probes!(BODY: Runs, GATE: Number);
    #[versioned_cache(helpers)]
    async fn slow() -> u8 {
        BODY.run(());
        GATE.reaches(1).await;
        1
    }
    let first = paused(slow());
    let mut waiters = [(); 3].map(|()| paused(slow()));
    drop(first);
    waiters.iter_mut().for_each(poll_in_vain);
    GATE.raise();
    BODY.ran(2, waiters.map(finish), [1; 3]);
    assert_eq!(slow::stats().takeovers, 1);
}

#[test]
fn one_waiter_takes_over_from_a_panic() {
    probes!(BODY: Runs, ARRIVED: Number, ATTEMPTS: Number);
    #[versioned_cache]
    fn fragile() -> u8 {
        BODY.run(());
        ARRIVED.wait_for(4);
        assert!(ATTEMPTS.raise() > 1, "the first run fails");
        1
    }
    let mut answers = on_threads(4, |_| {
        ARRIVED.raise();
        std::panic::catch_unwind(fragile).ok()
    });
    answers.sort();
    BODY.ran(2, answers, [None, Some(1), Some(1), Some(1)]);
}

#[test]
fn waiters_for_an_uncached_result_all_run_at_once() {
    probes!(BODY: Runs, ENTERED: Number, GATE: Number);
    #[versioned_cache]
    async fn failing() -> Result<(), u64> {
        let number = BODY.run(ENTERED.raise());
        GATE.reaches(number.min(2)).await;
        Err(number)
    }
    let first = paused(failing());
    let mut waiters = [(); 3].map(|()| paused(failing()));
    GATE.raise();
    BODY.miss(finish(first), Err(1));
    waiters.iter_mut().for_each(poll_in_vain);
    assert_eq!(BODY.take(), 3);
    GATE.raise();
    BODY.hit(waiters.map(finish), [Err(2), Err(3), Err(4)]);
}

#[test]
fn past_max_wait_a_waiter_runs_the_body() {
    probes!(BODY: Runs);
    #[versioned_cache(max_wait = "20ms", skip(stuck))]
    async fn brief(stuck: bool) -> u8 {
        BODY.run(());
        if stuck {
            std::future::pending().await
        } else {
            1
        }
    }
    #[versioned_cache(max_wait = 0, skip(stuck))]
    async fn never(stuck: bool) -> u8 {
        BODY.run(());
        if stuck {
            std::future::pending().await
        } else {
            2
        }
    }
    let _stuck = (paused(brief(true)), paused(never(true)));
    BODY.ran(3, finish(brief(false)), 1);
    BODY.miss(finish(smol::future::poll_once(never(false))), Some(2));
}

#[test]
fn a_call_from_within_its_own_run_never_waits() {
    probes!(BODY: Runs);
    #[versioned_cache(skip(again))]
    fn looped(key: u8, again: Option<fn(u8) -> u8>) -> u8 {
        BODY.run(again.map_or(0, |again| again(key) + 1))
    }
    let ways: [fn(u8) -> u8; 3] = [
        |key| looped(key, None),
        |key| Session::new().run(|| looped(key, None)),
        |key| {
            let context = CallContext::current();
            let thread = thread::spawn(move || context.run(|| looped(key, None)));
            thread.join().unwrap()
        },
    ];
    for (key, again) in (0..).zip(ways) {
        BODY.ran(2, on_threads(1, |_| looped(key, Some(again))), [1]);
    }
}

#[test]
fn the_thread_that_is_blocked_in_a_run_never_waits_for_it() {
    probes!(BODY: Runs);
    // As when rayon hands a thread in mid-run a job from an unrelated call.
    #[versioned_cache(skip(stolen))]
    fn busy(stolen: Option<CallContext>) -> u8 {
        BODY.run(stolen.map_or(0, |job| job.run(|| busy(None)) + 1))
    }
    #[versioned_cache(cache_if = |_| false)]
    fn unrelated() -> CallContext {
        CallContext::current()
    }
    BODY.ran(2, on_threads(1, |_| busy(Some(unrelated()))), [1]);
}

#[test]
fn runs_that_need_each_other_both_end() {
    probes!(BODY: Runs, ARRIVED: Number);
    #[versioned_cache(skip(asks))]
    fn side(number: u64, asks: bool) -> u8 {
        BODY.run(ARRIVED.raise());
        ARRIVED.wait_for(2);
        if asks { side(1 - number, false) } else { 7 }
    }
    BODY.ran(3, on_threads(2, |number| side(number, true)), [7, 7]);
}

#[test]
fn no_lock_is_held_while_the_users_code_runs() {
    probes!(BODY: Runs, VISITS: Runs);
    /// Has another thread use the same function, session and statistics, and waits for it.
    fn visit(key: u8) {
        if key == 0 {
            let session = Session::current().unwrap();
            let work = || {
                (
                    page(VISITS.run(1)),
                    invalidate("visited"),
                    page::clear(),
                    stats(),
                )
            };
            assert_eq!(on_threads(1, |_| session.run(work).0), [1]);
        }
    }
    #[versioned_cache(
        version = visit(key),
        cache_if = |&key| { visit(key); true },
        weigh = |&key| { visit(key); 1 },
        max_memory = "1KiB",
        helpers
    )]
    fn page(key: u8) -> u8 {
        visit(key);
        BODY.run(key)
    }
    let answer = Session::new().run(|| page(0));
    let visits = VISITS.take();
    assert!(visits >= 3);
    BODY.ran(1 + visits, answer, 0);
}
