//! The earliest deadline holds, and `grace` and `stale_if_error` forgive nothing but age.

use std::{
    sync::LazyLock,
    time::{Duration, Instant, SystemTime},
};

use versioned_cache::{Session, TestClock, expire_at, expire_in, invalidate, versioned_cache};

use crate::probe::{MINUTE, RUNTIMES, finish, paused, probes, until};

#[test]
fn the_earliest_deadline_holds_and_travels_up() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(ttl = MINUTE * minutes[0])]
    fn inner(minutes: [u32; 4]) -> u64 {
        expire_in(MINUTE * minutes[1]);
        expire_at(SystemTime::now() + MINUTE * minutes[2]);
        DATA.get()
    }
    #[versioned_cache(ttl = MINUTE * minutes[3])]
    fn outer(minutes: [u32; 4]) -> u64 {
        BODY.run(DATA.get() + inner(minutes))
    }
    for earliest in 0..4 {
        let mut minutes = [60; 4];
        minutes[earliest] = 10;
        let clock = TestClock::new();
        DATA.set(0);
        clock.run(|| {
            // The outer learns of the deadline from a hit.
            assert_eq!(inner(minutes), 0);
            BODY.miss(outer(minutes), 0);
            DATA.raise();
            clock.advance(9 * MINUTE);
            BODY.hit(outer(minutes), 0);
            clock.advance(MINUTE);
            BODY.miss(outer(minutes), if earliest == 3 { 1 } else { 2 });
        });
    }
}

#[test]
fn nothing_is_served_past_its_deadline_by_the_real_clock() {
    probes!(BODY: Runs);
    #[versioned_cache(ttl = "80ms")]
    fn made_at() -> Instant {
        BODY.run(Instant::now())
    }
    let first = made_at();
    until(|| {
        let (asked, made) = (Instant::now(), made_at());
        assert!(asked.saturating_duration_since(made) < Duration::from_millis(90));
        made != first
    });
    assert_eq!(BODY.take(), 2);
}

#[test]
fn a_deadline_that_passes_while_an_inner_version_is_read_counts() {
    probes!(BODY: Runs, DATA: Number);
    static CLOCK: LazyLock<TestClock> = LazyLock::new(TestClock::new);
    fn slow_revision() {
        CLOCK.advance(6 * MINUTE);
    }
    #[versioned_cache(version = slow_revision)]
    fn inner() {}
    #[versioned_cache(ttl = "10m")]
    fn outer() -> u64 {
        inner();
        BODY.run(DATA.raise())
    }
    CLOCK.run(|| {
        BODY.miss(outer(), 1);
        BODY.miss(outer(), 2);
        CLOCK.advance(6 * MINUTE);
        BODY.miss(Session::new().run(outer), 3);
    });
}

#[test]
fn a_result_built_on_a_held_expired_value_is_not_shared() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(ttl = 60)]
    fn inner() -> u64 {
        DATA.raise()
    }
    #[versioned_cache]
    fn outer() -> u64 {
        BODY.run(inner())
    }
    let (clock, old) = (TestClock::new(), Session::new());
    clock.run(|| {
        assert_eq!(old.run(inner), 1);
        clock.advance(MINUTE);
        BODY.miss(old.run(outer), 1);
        BODY.miss(outer(), 2);
    });
}

#[test]
fn grace_serves_others_the_old_value_for_its_age_alone() {
    probes!(BODY: Runs, DATA: Number, VERSION: Number, GATE: Number);
    fn revision() -> u64 {
        VERSION.get()
    }
    #[versioned_cache(ttl = "10m", grace = "5m", version = revision, depends_on("grace"))]
    async fn page() -> u64 {
        let value = BODY.run(DATA.get());
        GATE.reaches(value).await;
        value
    }
    let changes: [fn(&TestClock); 4] = [
        |_| (),
        |clock| clock.advance(5 * MINUTE),
        |_| _ = VERSION.raise(),
        |_| invalidate("grace").unwrap(),
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let (clock, old) = (TestClock::new(), DATA.get());
        BODY.miss(finish(clock.scope(page())), old);
        DATA.raise();
        clock.advance(10 * MINUTE);
        change(&clock);
        let mut callers = vec![paused(clock.scope(page()))];
        match number {
            0 => assert_eq!(finish(clock.scope(page())), old),
            _ => callers.push(paused(clock.scope(page()))),
        }
        GATE.raise();
        BODY.miss(callers.into_iter().map(finish).min(), Some(old + 1));
    }
}

#[test]
fn stale_if_error_answers_an_error_for_its_age_alone() {
    probes!(BODY: Runs, DOWN: Number, VERSION: Number);
    fn revision() -> u64 {
        VERSION.get()
    }
    #[versioned_cache(ttl = "10m", stale_if_error = "5m", version = revision, depends_on("error"))]
    fn price() -> Result<u8, ()> {
        if DOWN.get() == 2 {
            invalidate("error").unwrap();
        }
        BODY.run(if DOWN.get() == 0 { Ok(7) } else { Err(()) })
    }
    let changes: [fn(&TestClock); 4] = [
        |clock| clock.advance(5 * MINUTE),
        |_| _ = VERSION.raise(),
        |_| invalidate("error").unwrap(),
        |_| DOWN.set(2),
    ];
    for change in changes {
        let clock = TestClock::new();
        DOWN.set(0);
        BODY.miss(clock.run(price), Ok(7));
        DOWN.set(1);
        clock.advance(10 * MINUTE);
        BODY.miss(clock.run(price), Ok(7));
        change(&clock);
        BODY.miss(clock.run(price), Err(()));
    }
}

#[test]
fn a_forgiven_value_does_not_make_its_caller_fresh() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(ttl = 60, stale_if_error = "1h")]
    fn inner() -> Result<u64, ()> {
        Some(DATA.get()).filter(|&data| data != 1).ok_or(())
    }
    #[versioned_cache]
    fn outer() -> Result<u64, ()> {
        BODY.run(inner())
    }
    let clock = TestClock::new();
    BODY.miss(clock.run(outer), Ok(0));
    clock.advance(MINUTE);
    DATA.set(1);
    BODY.miss(clock.run(outer), Ok(0));
    DATA.set(2);
    BODY.miss(clock.run(outer), Ok(2));
}

#[test]
fn each_test_clock_has_its_own_time_and_results() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(ttl = "1h")]
    async fn page() -> u64 {
        BODY.run(DATA.raise())
    }
    BODY.miss(finish(page()), 1);
    for (runtime, first) in RUNTIMES.into_iter().zip([2, 5]) {
        let clocks = [TestClock::new(), TestClock::new()];
        let pages = || {
            clocks
                .each_ref()
                .map(|clock| runtime.run(clock.scope(page())))
        };
        BODY.ran(2, pages(), [first, first + 1]);
        clocks[0].advance(60 * MINUTE);
        BODY.miss(pages(), [first + 2, first + 1]);
    }
    BODY.hit(finish(page()), 1);
}
