//! `refresh_after`: a hit on an older result starts one run in the background.

use std::{sync::Arc, thread};

use versioned_cache::{Session, TestClock, invalidate, versioned_cache};

use crate::probe::{MINUTE, Number, Runtime, finish, on_threads, probes, until};

/// Runs `test` under a clock of its own. It is given a way to let minutes pass.
pub(crate) fn timed(test: impl FnOnce(&dyn Fn(u32))) {
    let clock = TestClock::new();
    clock.run(|| test(&|minutes| clock.advance(MINUTE * minutes)));
}

/// Reads `data`, and if this is the second run, waits for `gate`.
fn second_run_waits(started: &Number, data: &Number, gate: &Number) -> u64 {
    let value = data.get();
    if started.raise() == 2 {
        gate.wait_for(1);
    }
    value
}

#[test]
fn callers_get_the_old_result_during_the_one_run() {
    probes!(STARTED: Number, DATA: Number, GATE: Number);
    #[versioned_cache(refresh_after = "8m", ttl = "10m", helpers)]
    fn price(item: &str) -> String {
        format!("{item} {}", second_run_waits(&STARTED, &DATA, &GATE))
    }
    let clock = TestClock::new();
    let call = || clock.run(|| price("tea"));
    assert_eq!(call(), "tea 0");
    DATA.set(1);
    clock.advance(7 * MINUTE);
    assert_eq!((call(), STARTED.get()), ("tea 0".into(), 1));
    clock.advance(MINUTE);
    assert_eq!(on_threads(4, |_| call()), ["tea 0"; 4]);
    STARTED.wait_for(2);
    assert_eq!(call(), "tea 0");
    GATE.set(1);
    until(|| call() == "tea 1");
    // The new result has a deadline of its own.
    clock.advance(7 * MINUTE);
    assert_eq!((call(), STARTED.get()), ("tea 1".into(), 2));
}

#[test]
fn an_async_run_is_a_task_of_the_callers_runtime() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(refresh_after = "8m")]
    async fn price(item: &str) -> (usize, u64) {
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        BODY.run((item.len(), DATA.get()))
    }
    let clock = TestClock::new();
    let call = || Runtime::Tokio.run(clock.scope(price("tea")));
    BODY.miss(call(), (3, 0));
    DATA.set(1);
    clock.advance(8 * MINUTE);
    assert_eq!(call(), (3, 0));
    until(|| call() == (3, 1));
    assert_eq!(BODY.take(), 1);
}

#[test]
fn with_no_runtime_one_caller_makes_the_run() {
    probes!(BODY: Runs, DATA: Number, GATE: Number);
    #[versioned_cache(refresh_after = "8m")]
    async fn price() -> Result<u64, ()> {
        let value = BODY.run(DATA.get());
        GATE.reaches(value).await;
        if value == 2 { Err(()) } else { Ok(value) }
    }
    timed(|pass| {
        BODY.miss(finish(price()), Ok(0));
        DATA.set(1);
        pass(8);
        let runner = crate::probe::paused(price());
        BODY.miss(finish(price()), Ok(0));
        GATE.set(2);
        BODY.hit(finish(runner), Ok(1));
        BODY.hit(finish(price()), Ok(1));

        // That caller doesn't get the error of a run that it never asked for.
        DATA.set(2);
        pass(8);
        BODY.miss(finish(price()), Ok(1));
        BODY.hit(finish(price()), Ok(1));
    });
}

#[test]
fn a_run_has_kept_handles_and_a_session_of_its_own() {
    probes!(BODY: Runs, READS: Number);
    fn revision(_: &Arc<Number>) -> u8 {
        READS.raise();
        0
    }
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Shop(u64);
    impl Shop {
        #[versioned_cache(refresh_after = "8m", version = revision(db), handle(db), helpers)]
        fn price(&self, db: &Arc<Number>, items: &[u64]) -> u64 {
            BODY.run(self.0 + db.get() + items.iter().sum::<u64>())
        }
    }
    let (db, shop) = (Arc::new(Number::new()), Shop(100));
    timed(|pass| {
        BODY.miss(shop.price(&db, &[10, 20]), 130);
        db.set(1);
        pass(8);
        Session::new().run(|| {
            assert_eq!(shop.price(&db, &[10, 20]), 130);
            READS.wait_for(3);
            until(|| Session::new().run(|| shop.price_peek(&db, &[10, 20])) == Some(131));
            BODY.miss(shop.price(&db, &[10, 20]), 130);
        });
    });
}

#[test]
fn a_refresh_brings_back_nothing_that_was_invalidated() {
    probes!(STARTED: Number, DATA: Number, GATE: Number);
    #[versioned_cache(refresh_after = "8m", depends_on("refreshed"), helpers)]
    async fn price(way: usize) -> u64 {
        let value = DATA.get();
        if STARTED.raise() == 2 {
            GATE.reaches(1).await;
        }
        value
    }
    let ways: [fn(); 3] = [
        || invalidate("refreshed").unwrap(),
        || finish(price::invalidate(1)).unwrap(),
        || finish(price::clear()).unwrap(),
    ];
    for (way, announce) in ways.into_iter().enumerate() {
        _ = [&STARTED, &DATA, &GATE].map(|it| it.set(0));
        timed(|pass| {
            assert_eq!(finish(price(way)), 0);
            pass(8);
            let refresh = crate::probe::paused(price(way));
            DATA.set(1);
            announce();
            GATE.set(1);
            finish(refresh);
            assert_eq!(finish(price::peek(way)), None);
            assert_eq!((finish(price(way)), STARTED.get()), (1, 3));
        });
    }
}

#[test]
fn a_hung_run_neither_extends_the_deadline_nor_holds_up_a_caller() {
    probes!(STARTED: Number, DATA: Number, GATE: Number);
    #[versioned_cache(refresh_after = "8m", ttl = "10m", max_wait = "10ms")]
    fn price() -> u64 {
        second_run_waits(&STARTED, &DATA, &GATE)
    }
    timed(|pass| {
        assert_eq!(price(), 0);
        pass(8);
        assert_eq!(price(), 0);
        STARTED.wait_for(2);
        DATA.set(1);
        pass(2);
        assert_eq!((price(), STARTED.get()), (1, 3));

        // Nor does it end the refreshing of its key.
        DATA.set(2);
        pass(8);
        until(|| price() == 2);
        GATE.set(1);
    });
}

#[test]
fn a_failing_source_is_asked_ever_more_rarely() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(refresh_after = "8m")]
    async fn price() -> Result<u64, ()> {
        BODY.run(Some(DATA.get()).filter(|&it| it != 1).ok_or(()))
    }
    timed(|pass| {
        BODY.miss(finish(price()), Ok(0));
        DATA.set(1);
        pass(7);
        let is_tried = |_: &u32| {
            pass(1);
            (0..10).for_each(|_| assert_eq!(finish(price()), Ok(0)));
            let runs = BODY.take();
            assert!(runs <= 1);
            runs == 1
        };
        let tries: Vec<_> = (0..24).filter(is_tried).collect();
        assert_eq!(tries, [0, 1, 3, 7, 15, 23]);
        DATA.set(2);
        pass(8);
        BODY.miss(finish(price()), Ok(2));
    });
}

#[test]
fn a_result_that_is_gone_takes_the_old_one_with_it() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(refresh_after = "8m")]
    fn user() -> Option<u64> {
        (DATA.get() == 0).then_some(7)
    }
    #[versioned_cache]
    fn page() -> String {
        BODY.run(format!("{:?}", user()))
    }
    timed(|pass| {
        BODY.miss(page(), "Some(7)");
        DATA.set(1);
        pass(8);
        until(|| user().is_none());
        BODY.miss(page(), "None");
    });
}

#[test]
fn a_panic_leaves_the_old_result_and_frees_the_key() {
    probes!(STARTED: Number);
    #[versioned_cache(refresh_after = "8m")]
    fn price() -> u64 {
        let run = STARTED.raise();
        assert_ne!(run, 2, "the source broke");
        run
    }
    timed(|pass| {
        assert_eq!(price(), 1);
        until(|| {
            pass(8);
            price() != 1
        });
        assert!(price() >= 3);
    });
}

#[test]
fn a_run_ends_with_its_runtime_and_frees_the_key() {
    probes!(STARTED: Number);
    #[versioned_cache(refresh_after = "8m")]
    async fn price() -> u64 {
        let run = STARTED.raise();
        if run == 2 {
            std::future::pending::<()>().await;
        }
        run
    }
    timed(|pass| {
        let runtime = tokio::runtime::Builder::new_current_thread().build();
        runtime.unwrap().block_on(async {
            assert_eq!(price().await, 1);
            pass(8);
            assert_eq!(price().await, 1);
            STARTED.reaches(2).await;
        });
        pass(1);
        assert_eq!(finish(price()), 3);
    });
}

#[test]
fn an_outer_run_refreshes_the_inner_results_that_are_due() {
    probes!(DUE: Runs, YOUNG: Runs, OUTER: Runs, DATA: Number);
    #[versioned_cache(refresh_after = "5m")]
    async fn due() -> u64 {
        DUE.run(DATA.get())
    }
    #[versioned_cache(refresh_after = "1h")]
    async fn young() -> u64 {
        YOUNG.run(DATA.get())
    }
    #[versioned_cache]
    async fn between() -> u64 {
        due().await
    }
    #[versioned_cache(refresh_after = "8m")]
    async fn outer() -> (u64, u64) {
        OUTER.run((between().await, young().await))
    }
    timed(|pass| {
        OUTER.miss(finish(outer()), (0, 0));
        DATA.set(1);
        pass(8);
        OUTER.miss(finish(outer()), (1, 0));
        OUTER.hit(finish(outer()), (1, 0));
        assert_eq!((finish(between()), DUE.take(), YOUNG.take()), (1, 2, 1));
    });
}

#[test]
fn a_new_result_takes_the_dependents_of_the_old_one_only() {
    probes!(PAGE: Runs, DATA: Number);
    #[versioned_cache(refresh_after = "8m")]
    fn price(item: u64) -> u64 {
        item + DATA.get()
    }
    #[versioned_cache]
    fn page(item: u64) -> u64 {
        PAGE.run(price(item))
    }
    timed(|pass| {
        PAGE.ran(2, [page(10), page(20)], [10, 20]);
        DATA.set(1);
        pass(8);
        until(|| price(10) == 11);
        PAGE.miss([page(10), page(20)], [11, 20]);
    });
}

#[test]
fn runs_are_bounded() {
    probes!(RUNNING: Number, DATA: Number, GATE: Number);
    #[versioned_cache(refresh_after = "8m")]
    fn price(item: u64) -> u64 {
        if thread::current().name() == Some("cache-worker") {
            RUNNING.raise();
            GATE.wait_for(1);
        }
        DATA.get()
    }
    timed(|pass| {
        let all = || (0..100).map(price).sum::<u64>();
        assert_eq!(all(), 0);
        DATA.set(1);
        pass(8);
        assert_eq!(all(), 0);
        RUNNING.wait_for(16);
        assert_eq!((all(), RUNNING.get()), (0, 16));
        GATE.set(1);
        until(|| all() == 100);
        assert_eq!(RUNNING.get(), 100);
    });
}
