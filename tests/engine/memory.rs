//! The memory tier stays within its bounds, and keeps what is worth keeping.

use std::sync::Arc;

use versioned_cache::versioned_cache;

use crate::probe::{probes, until};

#[test]
fn a_small_capacity_is_exact() {
    probes!(BODY: Runs);
    #[versioned_cache(capacity = N, helpers)]
    fn echo<const N: usize>(key: usize) -> usize {
        BODY.run(key)
    }
    fn holds_exactly<const N: usize>() {
        for runs in [1, 0] {
            (0..N).for_each(|key| BODY.ran(runs, echo::<N>(key), key));
        }
        (N..50).for_each(|key| BODY.miss(echo::<N>(key), key));
        let kept = (0..50).filter(|&key| echo::explain::<N>(key).is_hit());
        assert_eq!((kept.count(), echo::stats().entries), (N, N as u64));
        echo::clear().unwrap();
    }
    holds_exactly::<0>();
    holds_exactly::<1>();
    holds_exactly::<2>();
    holds_exactly::<7>();
}

#[test]
fn the_default_capacity_is_ten_thousand() {
    probes!(BODY: Runs);
    #[versioned_cache(helpers)]
    fn echo(key: u32) -> u32 {
        BODY.run(key)
    }
    (0..10_050).for_each(|key| BODY.miss(echo(key), key));
    assert_eq!(
        (echo::stats().entries, echo::stats().evictions),
        (10_000, 50)
    );
}

#[test]
fn a_byte_budget_is_kept() {
    probes!(BODY: Runs);
    #[versioned_cache(max_memory = "1KiB", weigh = Vec::len, policy = lru, helpers)]
    fn zeroes(count: usize) -> Vec<u8> {
        BODY.run(vec![0; count])
    }
    let usage = || (zeroes::stats().entries, zeroes::stats().bytes);
    for (count, runs, used) in [
        (600, 1, (1, 600)),
        (424, 1, (2, 1024)),
        (600, 0, (2, 1024)),
        (1, 1, (2, 601)),
        (1025, 1, (2, 601)),
        (1025, 1, (2, 601)),
        (1024, 1, (1, 1024)),
    ] {
        BODY.ran(runs, zeroes(count).len(), count);
        assert_eq!(usage(), used);
    }
}

#[test]
fn lru_evicts_in_exact_order_of_use() {
    probes!(BODY: Runs);
    #[versioned_cache(capacity = 5, policy = lru)]
    fn echo(key: u64) -> u64 {
        BODY.run(key)
    }
    let mut recent = Vec::new();
    for key in (0..2000_u64).map(|step| (step * step * step % 1009) % 9) {
        BODY.ran((!recent.contains(&key)).into(), echo(key), key);
        recent.retain(|&other| other != key);
        recent.insert(0, key);
        recent.truncate(5);
    }
}

#[test]
fn a_scan_leaves_the_entries_in_use() {
    probes!(BODY: Runs);
    #[versioned_cache(capacity = 100)]
    fn echo(key: u32) -> u32 {
        BODY.run(key)
    }
    let hot = || (0..50).map(echo).sum::<u32>();
    BODY.ran(50, [hot(), hot(), hot()], [1225; 3]);
    (1000..3000).for_each(|key| BODY.miss(echo(key), key));
    BODY.hit(hot(), 1225);
}

#[test]
fn a_loop_over_more_keys_than_fit_keeps_hitting() {
    probes!(BODY: Runs);
    #[versioned_cache(capacity = 100)]
    fn echo(key: u32) -> u32 {
        BODY.run(key)
    }
    // The second loop has to displace the first.
    for keys in [0..150, 1000..1150] {
        let round = |_| {
            keys.clone().for_each(|key| assert_eq!(echo(key), key));
            BODY.take()
        };
        let runs: Vec<u64> = (0..20).map(round).collect();
        assert!(runs[19] < 100, "{runs:?}");
    }
}

#[test]
fn keys_that_return_only_once_come_to_hit() {
    probes!(BODY: Runs);
    #[versioned_cache(capacity = 100)]
    fn echo(key: u32) -> u32 {
        BODY.run(key)
    }
    let twice = |key| assert_eq!([echo(key), echo(key - 15)], [key, key - 15]);
    (15..5000).for_each(twice);
    BODY.take();
    (5000..6000).for_each(twice);
    let runs = BODY.take();
    assert!((1000..1200).contains(&runs), "{runs}");
}

#[test]
fn expired_evicted_and_cleared_values_are_freed_unasked() {
    probes!(BODY: Runs);
    #[versioned_cache(ttl = std::time::Duration::from_millis(millis), capacity = 1, helpers)]
    fn value(millis: u64) -> Arc<u64> {
        BODY.run(Arc::new(millis))
    }
    let ends: [(u64, fn()); 3] = [
        (200, || ()),
        (3_600_000, || BODY.miss(*value(9_000_000), 9_000_000)),
        (3_600_000, || value::clear().unwrap()),
    ];
    for (millis, end) in ends {
        let kept = value(millis);
        BODY.miss(*kept, millis);
        end();
        until(|| Arc::strong_count(&kept) == 1);
    }
    assert_eq!(value::stats().entries, 0);
}

#[test]
fn keys_that_hash_alike_are_told_apart() {
    probes!(BODY: Runs);
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u8);
    impl std::hash::Hash for Colliding {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    fn revision(key: &Colliding) -> u8 {
        key.0
    }
    #[versioned_cache(version = revision(key))]
    fn echo(key: &Colliding) -> u8 {
        BODY.run(key.0)
    }
    let all = |runs| (0..50).for_each(|key| BODY.ran(runs, echo(&Colliding(key)), key));
    versioned_cache::Session::new().run(|| [1, 0].map(all));
    all(0);
}
