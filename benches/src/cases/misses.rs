//! Misses that evict, alone and among hits.

use std::{
    convert::Infallible,
    hint::black_box,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use cached::macros::{cached, concurrent_cached};
use versioned_cache::versioned_cache;

use crate::harness::{
    case::{Case, OURS, Outcome, Row, Unit::Nanoseconds},
    timing::{Contender, ROUNDS, answer, contender, pass, per_call_on, race, shuffled},
};

macro_rules! case {
    ($name:literal, $title:literal, $capacity:tt) => {
        Case {
            name: $name,
            title: $title,
            run: |_| {
                #[versioned_cache(ttl = "1h", capacity = $capacity)]
                fn ours(key: u64) -> u64 {
                    answer(key)
                }
                #[cached(ttl_secs = 3600, max_size = $capacity)]
                fn locked(key: u64) -> u64 {
                    answer(key)
                }
                #[concurrent_cached(ttl_secs = 3600, max_size = $capacity)]
                fn sharded(key: u64) -> u64 {
                    answer(key)
                }
                run($capacity, [ours, locked, sharded])
            },
        }
    };
}

pub(super) const SMALL: Case = case!("misses-10k", "Misses in a cache of 10,000", 10_000);
pub(super) const LARGE: Case = case!("misses-100k", "Misses in a cache of 100,000", 100_000);

/// The calls of one pass.
const PASS: usize = 1000;

type Call<'a> = &'a (dyn Fn(u64) -> u64 + Sync);

fn run(capacity: usize, [ours, locked, sharded]: [fn(u64) -> u64; 3]) -> Outcome {
    let quick = quick_cache::sync::Cache::new(capacity);
    let moka = moka::sync::CacheBuilder::new(capacity as u64)
        .time_to_live(Duration::from_secs(3600))
        .build();
    let quick = |key| {
        let Ok(value) = quick.get_or_insert_with(&key, || Ok::<_, Infallible>(answer(key)));
        value
    };
    let moka = |key| moka.get_with(key, || answer(key));
    let calls: [(&str, Call<'_>); 5] = black_box([
        (OURS, &ours),
        ("quick_cache", &quick),
        ("cached", &locked),
        ("concurrent_cached", &sharded),
        ("moka", &moka),
    ]);
    let row = |title, threads, hot: &[u64]| {
        let contenders = calls
            .iter()
            .map(|&(name, call)| mixed(name, call, threads, hot));
        Row::new(title, Nanoseconds, race(ROUNDS, contenders.collect())).ahead_of("moka")
    };

    calls
        .iter()
        .for_each(|(_, call)| _ = pass(&unseen(2 * capacity).collect::<Vec<_>>(), call));
    let all_misses = row("Miss with eviction", 1, &[]).at_most(3.0, "quick_cache");
    let stats = &versioned_cache::stats()[0];
    assert_eq!(
        (stats.hits, stats.evictions),
        (0, stats.misses - capacity as u64)
    );

    let hot = shuffled(capacity / 2, 1);
    calls
        .iter()
        .for_each(|(_, call)| (0..10).for_each(|_| _ = pass(&hot, call)));
    Ok(vec![all_misses, row("90% hits, two threads", 2, &hot)])
}

/// Keys that nobody has asked for yet, in no order.
fn unseen(count: usize) -> impl Iterator<Item = u64> {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let numbers = (NEXT.fetch_add(count as u64, Relaxed)..).take(count);
    numbers.map(|number| number.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1 << 63)
}

/// Calls with unseen keys, each followed by nine with `hot` ones if there are any.
fn mixed<'a>(name: &'a str, call: Call<'a>, threads: usize, hot: &'a [u64]) -> Contender<'a> {
    let mut random = fastrand::Rng::with_seed(1);
    contender(name, move || {
        per_call_on((0..threads).map(|_| {
            let mut hot = hot.iter().copied().cycle().skip(random.usize(..=hot.len()));
            let mut keys = Vec::new();
            move || {
                keys.clear();
                for key in unseen(PASS / 10) {
                    keys.push(key);
                    keys.extend(hot.by_ref().take(9));
                }
                pass(&keys, call)
            }
        }))
    })
}
