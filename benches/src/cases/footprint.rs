//! The memory that an entry takes, and that a function takes before it is called.

use std::{hint::black_box, time::Duration};

use cached::macros::cached;
use versioned_cache::versioned_cache;

use crate::harness::{
    allocator::{Meter, resident},
    case::{Case, OURS, Outcome, Row, Unit::Bytes},
    process,
    timing::answer,
};

pub(super) const CASE: Case = Case {
    name: "footprint",
    title: "Memory per `u64` to `u64` entry",
    run: |_| run(),
};

const ENTRIES: u64 = 1_000_000;
const LIMIT: f64 = 90.0;

#[versioned_cache(ttl = "1h", capacity = 1_000_000, helpers)]
fn ours(key: u64) -> u64 {
    answer(key)
}

#[cached(ttl_secs = 3600, max_size = 1_000_000)]
fn locked(key: u64) -> u64 {
    answer(key)
}

/// Makes a cache, and gives the call that goes through it.
type Make = fn() -> Box<dyn Fn(u64) -> u64>;

const CONTENDERS: [(&str, Make); 4] = [
    (OURS, || Box::new(ours)),
    ("quick_cache", || {
        let cache = quick_cache::sync::Cache::new(ENTRIES as usize);
        Box::new(move |key| {
            cache
                .get_or_insert_with(&key, || Ok::<_, ()>(answer(key)))
                .expect("it can't fail")
        })
    }),
    ("cached", || Box::new(locked)),
    ("moka", || {
        let cache = moka::sync::CacheBuilder::new(ENTRIES)
            .time_to_live(Duration::from_secs(3600))
            .build();
        Box::new(move |key| cache.get_with(key, || answer(key)))
    }),
];

fn run() -> Outcome {
    if let Some(contender) = process::role::<usize>() {
        return measure(contender);
    }
    let mut rows = process::delegate(&0)?;
    for contender in 1..CONTENDERS.len() {
        for (row, peer) in rows.iter_mut().zip(process::delegate(&contender)?) {
            row.figures.extend(peer.figures);
        }
    }
    let judge = |row: Row| row.within(LIMIT);
    Ok(rows.into_iter().map(judge).chain([unused()]).collect())
}

/// The growth of resident memory, which needs a process that has freed nothing yet.
fn measure(contender: usize) -> Outcome {
    let (name, make) = CONTENDERS[contender];
    let before = resident()?;
    let call = make();
    let stages = [
        ("A million entries", 0..ENTRIES),
        ("After two million evictions", ENTRIES..3 * ENTRIES),
    ];
    let rows = stages.into_iter().map(|(title, keys)| {
        keys.for_each(|key| assert_eq!(call(key), answer(key)));
        assert!(name != OURS || ours::stats().entries == ENTRIES);
        Ok(Row::new(
            title,
            Bytes,
            [(name, (resident()? - before) / ENTRIES as f64)],
        ))
    });
    rows.collect()
}

/// The first call of one function must set up no other.
fn unused() -> Row {
    #[versioned_cache]
    fn called(key: u64) -> u64 {
        answer(key)
    }
    black_box(called(1));
    let others = versioned_cache::stats().len() - 1;
    let meter = Meter::start();
    black_box(ours(1));
    Row::new(
        "A function's first call, with a capacity of a million",
        Bytes,
        [(OURS, meter.bytes())],
    )
    .without("table for a function not yet called", others)
}
