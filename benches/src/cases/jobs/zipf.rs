//! Calls of which nine in ten follow Zipf's law over known keys, and the tenth has a new key.
//!
//! Ours, `quick_cache` and `cached` have room for twice the known keys. The others never evict.

use std::{
    convert::Infallible,
    hint::black_box,
    sync::{Mutex, OnceLock},
    thread,
};

use foldhash::HashMap;
use versioned_cache::versioned_cache;

use crate::harness::{
    case::{Case, OURS, Outcome},
    job,
    timing::{answer, pass, time},
};

pub(crate) const CASE: Case = Case {
    name: "zipf",
    title: "A Zipf mix with 10% misses, per call",
    run: |_| job::take_turn(turn).unwrap_or_else(run),
};

const NAMES: [&str; 6] = [OURS, "quick_cache", "cached", "comemo", "salsa", "HashMap"];

/// A thread's way to call.
type Call<'a> = Box<dyn Fn(u64) -> u64 + Send + 'a>;

macro_rules! bounded {
    ($capacity:tt) => {{
        #[versioned_cache(capacity = $capacity)]
        fn ours(key: u64) -> u64 {
            answer(key)
        }
        #[cached::macros::cached(max_size = $capacity)]
        fn locked(key: u64) -> u64 {
            answer(key)
        }
        [ours as fn(u64) -> u64, locked]
    }};
}

#[comemo::memoize]
fn memoized(key: u64) -> u64 {
    answer(key)
}

/// Salsa interns the arguments if there are several.
#[salsa::tracked(returns(copy))]
fn tracked(_db: &dyn salsa::Database, key: u64, _unit: ()) -> u64 {
    answer(key)
}

fn draw(known: &[u64], calls: usize, random: &mut fastrand::Rng) -> Vec<u64> {
    let weights = (1..=known.len()).scan(0.0, |sum, rank| {
        *sum += 1.0 / rank as f64;
        Some(*sum)
    });
    let sums: Vec<f64> = weights.collect();
    let key = |_| {
        if random.u8(..10) == 0 {
            return random.u64(..);
        }
        let point = random.f64() * sums[sums.len() - 1];
        known[sums.partition_point(|&sum| sum < point)]
    };
    (0..calls).map(key).collect()
}

fn turn((capacity, threads): (usize, usize), name: &str) -> f64 {
    let [ours, locked] = match capacity {
        10_000 => bounded!(10_000),
        _ => bounded!(100_000),
    };
    let (quick, db) = (OnceLock::new(), salsa::DatabaseImpl::new());
    let map = Mutex::new(HashMap::default());
    let call = || -> Call<'_> {
        match name {
            OURS => Box::new(ours),
            "quick_cache" => {
                let quick = quick.get_or_init(|| quick_cache::sync::Cache::new(capacity));
                Box::new(move |key| {
                    let Ok(value) =
                        quick.get_or_insert_with(&key, || Ok::<_, Infallible>(answer(key)));
                    value
                })
            }
            "cached" => Box::new(locked),
            "comemo" => Box::new(memoized),
            "salsa" => {
                let db = db.clone();
                Box::new(move |key| tracked(&db, key, ()))
            }
            _ => Box::new(|key| {
                let mut map = map.lock().expect("nobody panics");
                *map.entry(key).or_insert_with(|| answer(key))
            }),
        }
    };

    let mut random = fastrand::Rng::with_seed(1);
    let known: Vec<u64> = (0..capacity / 2).map(|_| random.u64(..)).collect();
    pass(&known, call());
    let calls = 10 * capacity / threads;
    let work: Vec<_> = (0..threads)
        .map(|_| (draw(&known, calls, &mut random), black_box(call())))
        .collect();
    let total = time(|| {
        thread::scope(|scope| {
            for (keys, call) in work {
                scope.spawn(move || pass(&keys, call));
            }
        });
    });
    total / calls as f64
}

fn run() -> Outcome {
    let row = |job @ (capacity, threads): (usize, usize)| {
        let threads = if threads == 1 {
            "one thread"
        } else {
            "two threads"
        };
        let title = format!("Capacity {capacity}, {threads}");
        job::row(title, &job::race(&job, &NAMES), &NAMES, |row| row)
    };
    Ok([(10_000, 1), (10_000, 2), (100_000, 1), (100_000, 2)]
        .map(row)
        .into())
}
