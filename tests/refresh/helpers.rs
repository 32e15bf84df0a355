//! `prime`, `peek` and `with_outcome`, and the helpers of methods.

use std::thread;

use versioned_cache::{Outcome, Session, invalidate, versioned_cache};

use crate::probe::{finish, paused, probes};

#[test]
fn others_get_the_old_result_during_a_prime() {
    probes!(BODY: Runs, PAGE: Runs, DATA: Number, STARTED: Number, GATE: Number);
    #[versioned_cache(helpers)]
    fn price(item: &str) -> u64 {
        let value = DATA.get();
        STARTED.raise();
        GATE.wait_for(value);
        BODY.run(value)
    }
    #[versioned_cache]
    fn page() -> u64 {
        PAGE.run(price("tea"))
    }
    BODY.miss(price::prime("tea"), 0);
    PAGE.miss(page(), 0);
    DATA.set(1);
    let prime = thread::spawn(|| price::prime("tea"));
    STARTED.wait_for(2);
    BODY.hit(price("tea"), 0);
    PAGE.hit(page(), 0);
    GATE.set(1);
    BODY.miss(prime.join().unwrap(), 1);
    PAGE.miss(page(), 1);
    BODY.hit(price("tea"), 1);
}

#[test]
fn a_prime_that_fails_leaves_the_old_result() {
    probes!(BODY: Runs, DATA: Number);
    fn read() -> Result<u64, u8> {
        BODY.run(Some(DATA.get()).filter(|&it| it != 1).ok_or(9))
    }
    #[versioned_cache(helpers)]
    async fn price() -> Result<u64, u8> {
        read()
    }
    #[versioned_cache(helpers, cache_err)]
    fn with_errors() -> Result<u64, u8> {
        read()
    }
    BODY.ran(2, [finish(price()), with_errors()], [Ok(0); 2]);
    DATA.set(1);
    BODY.ran(
        2,
        [finish(price::prime()), with_errors::prime()],
        [Err(9); 2],
    );
    BODY.hit([finish(price()), with_errors()], [Ok(0); 2]);
}

#[test]
fn a_prime_that_finds_nothing_removes_the_old_result() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    fn user() -> Option<u8> {
        BODY.run((DATA.get() == 0).then_some(7))
    }
    Session::new().run(|| {
        BODY.miss(user(), Some(7));
        DATA.set(1);
        BODY.miss(user::prime(), None);
        BODY.miss(user(), None);
    });
}

#[test]
fn a_slow_prime_displaces_nothing_newer() {
    probes!(BODY: Runs, DATA: Number, GATE: Number);
    #[versioned_cache(helpers, depends_on("primed"))]
    async fn price(way: u8) -> u64 {
        let value = BODY.run(DATA.get());
        if value == 0 {
            GATE.reaches(1).await;
        }
        value
    }
    let ways: [fn() -> u64; 2] = [
        || finish(price::prime(0)),
        || invalidate("primed").map(|()| finish(price(1))).unwrap(),
    ];
    for (way, newer) in (0..).zip(ways) {
        _ = [&DATA, &GATE].map(|it| it.set(0));
        let slow = paused(price::prime(way));
        DATA.set(1);
        BODY.ran(2, newer(), 1);
        GATE.set(1);
        BODY.hit(finish(slow), 0);
        BODY.hit(finish(price(way)), 1);
    }
}

#[test]
fn a_session_sees_its_own_prime() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    fn price() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn page() -> u64 {
        BODY.run(price())
    }
    let other = Session::new();
    BODY.miss(other.run(page), 0);
    Session::new().run(|| {
        BODY.hit([page(), price()], [0, 0]);
        DATA.set(1);
        assert_eq!(price::prime(), 1);
        BODY.miss([page(), price()], [1, 1]);
    });
    BODY.hit(other.run(page), 0);
}

#[test]
fn peek_gives_only_a_valid_answer_and_never_runs() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(version = DATA.get(), helpers)]
    async fn price(item: &str) -> Result<usize, ()> {
        BODY.run(Ok(item.len()))
    }
    BODY.hit(finish(price::peek("tea")), None);
    BODY.miss(finish(price("tea")), Ok(3));
    BODY.hit(finish(price::peek("tea")), Some(Ok(3)));
    DATA.set(1);
    BODY.hit(finish(price::peek("tea")), None);
}

#[test]
fn a_body_that_peeks_follows_what_it_saw() {
    probes!(BODY: Runs);
    #[versioned_cache(helpers)]
    fn price() -> u8 {
        7
    }
    #[versioned_cache]
    fn page() -> String {
        BODY.run(format!("{:?}", price::peek()))
    }
    BODY.miss(page(), "None");
    price();
    BODY.miss(page(), "Some(7)");
    BODY.hit(page(), "Some(7)");
    price::invalidate().unwrap();
    BODY.miss(page(), "None");
}

#[test]
fn the_outcome_is_that_of_the_outermost_call() {
    probes!(BODY: Runs);
    #[versioned_cache(helpers)]
    fn depth(n: u8) -> u8 {
        BODY.run(n.checked_sub(1).map_or(0, |n| depth(n) + 1))
    }
    BODY.miss(depth::with_outcome(0), (0, Outcome::Miss));
    BODY.miss(depth::with_outcome(1), (1, Outcome::Miss));
    Session::new().run(|| {
        BODY.hit(depth::with_outcome(1), (1, Outcome::Memory));
        BODY.hit(depth::with_outcome(1), (1, Outcome::Session));
    });
    assert!(Outcome::Memory.is_hit() && !Outcome::Miss.is_hit());
}

#[test]
fn methods_have_helpers_beside_them() {
    probes!(BODY: Runs);
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Shop(usize);
    impl Shop {
        #[versioned_cache(helpers)]
        fn price(&self, item: &str) -> usize {
            BODY.run(self.0 + item.len())
        }
        #[versioned_cache(helpers, skip(self))]
        async fn tax(&self, rate: u8) -> u8 {
            BODY.run(rate)
        }
        #[versioned_cache(helpers)]
        fn opening(day: u8) -> u8 {
            BODY.run(day)
        }
    }
    let (shop, other) = (Shop(10), Shop(20));
    BODY.ran(2, [shop.price("tea"), other.price("tea")], [13, 23]);
    shop.price_invalidate("tea").unwrap();
    BODY.hit(
        [&shop, &other].map(|it| it.price_peek("tea")),
        [None, Some(23)],
    );
    BODY.miss(shop.price_prime("tea"), 13);
    BODY.miss(shop.price_refresh("tea"), 13);
    BODY.miss(shop.price_uncached("tea"), 13);
    assert!(shop.price_explain("tea").is_hit());
    Shop::price_clear().unwrap();
    BODY.miss(shop.price_with_outcome("tea"), (13, Outcome::Miss));
    assert_eq!(Shop::price_stats().entries, 1);

    BODY.miss(finish(shop.tax(5)), 5);
    BODY.hit(finish(other.tax_with_outcome(5)), (5, Outcome::Memory));
    finish(Shop::tax_invalidate(5)).unwrap();
    BODY.miss(finish(shop.tax(5)), 5);

    BODY.miss([Shop::opening(1), Shop::opening(1)], [1, 1]);
    Shop::opening_invalidate(1).unwrap();
    BODY.miss(Shop::opening(1), 1);
}

#[test]
fn each_instance_of_a_generic_impl_has_results_of_its_own() {
    probes!(BODY: Runs);
    struct Table<T>(T);
    impl<T: 'static> Table<T> {
        #[versioned_cache(helpers, cutoff)]
        async fn width(rows: usize) -> usize {
            BODY.run(rows * size_of::<T>())
        }
    }
    let both = || {
        [
            finish(Table::<u8>::width(2)),
            finish(Table::<u32>::width(2)),
        ]
    };
    BODY.ran(2, both(), [2, 8]);
    BODY.hit(finish(Table::<u32>::width_peek(2)), Some(8));
    BODY.miss(finish(Table::<u32>::width_uncached(2)), 8);
    finish(Table::<u32>::width_invalidate(2)).unwrap();
    BODY.miss(finish(Table::<u32>::width(2)), 8);
}
