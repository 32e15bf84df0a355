//! A session gives one answer to each call, and belongs to its future alone.

use smol::future::{yield_now, zip};
use versioned_cache::{Session, TestClock, invalidate, invalidate_async, versioned_cache};

use crate::probe::{MINUTE, RUNTIMES, Runtime, finish, paused, probes};

#[test]
fn an_answer_stands_whatever_happens_elsewhere() {
    probes!(BODY: Runs, DATA: Number, VERSION: Number);
    fn revision() -> u64 {
        VERSION.get()
    }
    #[versioned_cache(version = revision, ttl = 60, capacity = 1, depends_on("stands"), helpers)]
    fn page(number: u8) -> u64 {
        BODY.run(DATA.get())
    }
    let clock = TestClock::new();
    let changes: [&dyn Fn(); 6] = [
        &|| _ = VERSION.raise(),
        &|| clock.advance(MINUTE),
        &|| invalidate("stands").unwrap(),
        &|| page::invalidate(0).unwrap(),
        &|| page::clear().unwrap(),
        &|| BODY.miss(page(1), DATA.get()),
    ];
    clock.run(|| {
        BODY.miss(page(0), 0);
        for (old, change) in (0..).zip(changes) {
            let session = Session::new();
            BODY.hit(session.run(|| page(0)), old);
            DATA.raise();
            change();
            BODY.hit(session.run(|| page(0)), old);
            BODY.miss(page(0), old + 1);
            BODY.hit(session.run(|| page(0)), old);
        }
    });
}

#[test]
fn an_uncacheable_result_is_not_held() {
    probes!(BODY: Runs);
    #[versioned_cache]
    fn absent() -> Option<u8> {
        BODY.run(None)
    }
    BODY.ran(2, Session::new().run(|| [absent(), absent()]), [None; 2]);
}

#[test]
fn past_ten_thousand_results_only_versions_are_held() {
    probes!(BODY: Runs, DATA: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision, capacity = unbounded, helpers)]
    fn row(number: u32) -> u64 {
        BODY.run(DATA.get())
    }
    let session = Session::new();
    BODY.ran(
        10_001,
        session.run(|| (0..=10_000).map(row).sum::<u64>()),
        0,
    );
    DATA.raise();
    BODY.hit(session.run(|| row(10_000)), 0);
    row::clear().unwrap();
    BODY.hit(session.run(|| row(9_999)), 0);
    BODY.miss(session.run(|| row(10_000)), 1);
}

#[test]
fn a_session_sees_its_own_invalidations_and_refreshes() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(depends_on(("own", number)), helpers)]
    fn inner(number: u8) -> u64 {
        BODY.run(DATA.get())
    }
    #[versioned_cache]
    fn outer() -> u64 {
        BODY.run(inner(0))
    }
    Session::new().run(|| {
        BODY.ran(3, [outer(), inner(1)], [0, 0]);
        DATA.raise();
        invalidate(("own", 0)).unwrap();
        BODY.ran(2, [outer(), inner(1)], [1, 0]);
        DATA.raise();
        Session::new().run(|| inner::invalidate(0)).unwrap();
        BODY.ran(2, [outer(), inner(1)], [2, 0]);
        DATA.raise();
        BODY.miss(inner::refresh(0), 3);
        BODY.miss([outer(), inner(1)], [3, 0]);
        DATA.raise();
        inner::clear().unwrap();
        BODY.ran(3, [outer(), inner(1)], [4, 4]);
    });
}

#[test]
fn an_async_session_sees_its_own_invalidations_and_refreshes() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(depends_on("own async"), helpers)]
    async fn page(runtime: Runtime) -> u64 {
        BODY.run(DATA.raise())
    }
    for runtime in RUNTIMES {
        DATA.set(0);
        runtime.run(Session::new().scope(async move {
            BODY.miss(page(runtime).await, 1);
            invalidate_async("own async").await.unwrap();
            BODY.miss(page(runtime).await, 2);
            page::invalidate(runtime).await.unwrap();
            BODY.miss(page(runtime).await, 3);
            BODY.miss(page::refresh(runtime).await, 4);
            BODY.hit(page(runtime).await, 4);
        }));
    }
}

#[test]
fn reset_forgets_versions_and_results() {
    probes!(BODY: Runs, DATA: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision)]
    fn versioned() -> u64 {
        BODY.run(DATA.get())
    }
    #[versioned_cache(helpers)]
    fn plain() -> u64 {
        BODY.run(DATA.get())
    }
    let session = Session::new();
    let both = || session.run(|| [versioned(), plain()]);
    BODY.ran(2, both(), [0, 0]);
    DATA.raise();
    plain::clear().unwrap();
    BODY.hit(both(), [0, 0]);
    session.run(|| Session::current().unwrap().reset());
    BODY.ran(2, both(), [1, 1]);
}

#[test]
fn an_answer_outlives_a_reset_while_it_is_being_cloned() {
    probes!(BODY: Runs, ARMED: Number, DROPS: Number);
    struct Resetting;
    impl Clone for Resetting {
        fn clone(&self) -> Self {
            if ARMED.get() == 1 {
                let drops = DROPS.get();
                Session::current().unwrap().reset();
                assert_eq!(DROPS.get(), drops);
            }
            Self
        }
    }
    impl Drop for Resetting {
        fn drop(&mut self) {
            DROPS.raise();
        }
    }
    #[versioned_cache(capacity = 0)]
    fn held() -> Resetting {
        BODY.run(Resetting)
    }
    Session::new().run(|| {
        let _first = held();
        ARMED.set(1);
        let _second = held();
        assert_eq!(BODY.take(), 1);
        DROPS.wait_for(1);
    });
}

#[test]
fn a_version_read_across_a_reset_leaves_no_answer_behind() {
    probes!(BODY: Runs, DATA: Number);
    async fn revision() -> u64 {
        let version = DATA.get();
        yield_now().await;
        version
    }
    #[versioned_cache(version = revision().await)]
    async fn page() -> u64 {
        BODY.run(DATA.get())
    }
    BODY.miss(finish(page()), 0);
    let session = Session::new();
    let reading = paused(session.scope(page()));
    std::thread::sleep(std::time::Duration::from_micros(2)); // Some clocks tell no finer.
    DATA.raise();
    session.reset();
    BODY.hit(finish(reading), 0);
    BODY.miss(finish(session.scope(page())), 1);
}

#[test]
fn interleaved_tasks_keep_their_own_sessions() {
    probes!(BODY: Runs, DATA: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision)]
    fn page(runtime: Runtime) -> u64 {
        BODY.run(DATA.get())
    }
    for runtime in RUNTIMES {
        let task = || {
            Session::new().scope(async move {
                let version = DATA.raise();
                BODY.miss(page(runtime), version);
                for _ in 0..10 {
                    yield_now().await;
                    BODY.hit(page(runtime), version);
                }
            })
        };
        let bystander = async { assert!(Session::current().is_none()) };
        runtime.run(zip(zip(task(), bystander), task()));
    }
}

#[test]
fn a_session_follows_its_future_to_another_thread() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    fn page() -> u64 {
        BODY.run(DATA.raise())
    }
    for (runtime, old) in RUNTIMES.into_iter().zip(1..) {
        let task = paused(Session::new().scope(async {
            let before = page();
            yield_now().await;
            (before, page())
        }));
        assert!(Session::current().is_none());
        page::clear().unwrap();
        BODY.miss(runtime.run(task), (old, old));
    }
}

#[test]
fn an_isolated_session_neither_reads_nor_fills_the_cache() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(depends_on(("isolated", number)))]
    fn page(number: u8) -> u64 {
        BODY.run(DATA.raise())
    }
    BODY.miss(page(0), 1);
    let isolated = Session::isolated();
    isolated.run(|| {
        BODY.ran(2, [page(0), page(1)], [2, 3]);
        BODY.hit([page(0), page(1)], [2, 3]);
        BODY.miss(Session::new().run(|| page(0)), 4);
    });
    BODY.hit(page(0), 1);
    BODY.miss(page(1), 5);
    isolated.run(|| invalidate(("isolated", 0))).unwrap();
    BODY.miss(page(0), 6);
}

#[test]
fn a_body_that_uses_an_isolated_session_is_not_cached() {
    probes!(BODY: Runs);
    #[versioned_cache(skip(given))]
    fn inner(given: Option<&Session>) -> u8 {
        let session = given.cloned().unwrap_or_else(Session::isolated);
        session.run(|| BODY.run(1))
    }
    #[versioned_cache(skip(given))]
    fn outer(given: Option<&Session>) -> u8 {
        BODY.run(inner(given))
    }
    for given in [None, Some(&Session::isolated())] {
        BODY.ran(4, [outer(given), outer(given)], [1, 1]);
    }
}
