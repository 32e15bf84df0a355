//! `jitter`, `idle`, and a body that is slower than its `ttl`.

use versioned_cache::{TestClock, versioned_cache};

use crate::{
    background::timed,
    probe::{MINUTE, finish, probes},
};

#[test]
fn jitter_spreads_deadlines_and_never_lengthens_one() {
    probes!(BODY: Runs);
    #[versioned_cache(ttl = "60m", jitter = "20m", helpers)]
    fn price(item: u32) -> u32 {
        BODY.run(item)
    }
    timed(|pass| {
        let left = || (0..200).filter_map(price::peek).count();
        BODY.ran(200, (0..200).map(price).sum::<u32>(), 19_900);
        pass(39);
        assert_eq!(left(), 200);
        pass(11);
        assert!((40..160).contains(&left()));
        pass(10);
        BODY.hit(left(), 0);
    });
}

#[test]
fn jitter_spreads_refreshes() {
    probes!(BODY: Runs);
    #[versioned_cache(refresh_after = "60m", jitter = "20m")]
    async fn price(item: u32) -> u32 {
        BODY.run(item)
    }
    timed(|pass| {
        let runs_after = |minutes| {
            pass(minutes);
            (0..200).for_each(|item| assert_eq!(finish(price(item)), item));
            BODY.take()
        };
        assert_eq!([runs_after(0), runs_after(39)], [200, 0]);
        let early = runs_after(11);
        assert!((40..160).contains(&early));
        assert_eq!(runs_after(10), 200 - early);
    });
}

#[test]
fn each_hit_puts_off_idleness_but_not_the_deadline() {
    probes!(BODY: Runs);
    #[versioned_cache(idle = "5m", ttl = "15m")]
    fn price() -> u8 {
        BODY.run(7)
    }
    timed(|pass| {
        for (minutes, runs) in [(0, 1), (4, 0), (4, 0), (4, 0), (4, 1), (5, 1)] {
            pass(minutes);
            BODY.ran(runs, price(), 7);
        }
    });
}

#[test]
fn an_idle_result_leaves_its_dependents() {
    probes!(BODY: Runs);
    #[versioned_cache(idle = "5m")]
    async fn price() -> u8 {
        BODY.run(7)
    }
    #[versioned_cache]
    async fn page() -> u8 {
        BODY.run(price().await)
    }
    timed(|pass| {
        BODY.ran(2, finish(page()), 7);
        pass(5);
        BODY.hit(finish(page()), 7);
        BODY.miss(finish(price()), 7);
    });
}

#[test]
fn an_idle_result_is_freed_with_no_further_call() {
    #[versioned_cache(idle = "50ms")]
    fn shared() -> std::sync::Arc<u8> {
        7.into()
    }
    let value = std::sync::Arc::downgrade(&shared());
    crate::probe::until(|| value.strong_count() == 0);
}

#[test]
fn explain_names_a_body_that_is_slower_than_its_ttl() {
    probes!(BODY: Runs);
    #[versioned_cache(ttl = "1m", skip(clock), helpers)]
    fn slow(clock: &TestClock) -> u8 {
        clock.advance(2 * MINUTE);
        BODY.run(7)
    }
    let clock = TestClock::new();
    clock.run(|| {
        BODY.ran(2, [slow(&clock), slow(&clock)], [7, 7]);
        let why = slow::explain(&clock).to_string();
        assert!(why.contains("ttl"), "{why}");
    });
}
