//! `persist` on the disk store, beside `cached` on redb with `durable = false`.

use std::{
    env,
    hint::black_box,
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use cached::macros::{cached, concurrent_cached};
use futures_lite::future::block_on;
use serde::{Deserialize, Serialize};
use versioned_cache::{Config, DiskStore, configure, versioned_cache};

use crate::harness::{
    case::{Case, OURS, Outcome, Row, Unit::Nanoseconds},
    process,
    timing::{ROUNDS, contender, per_call, race},
};

pub(crate) const ALL: &[Case] = &[
    Case {
        name: "persist-hit",
        title: "A hit in the store, through the attribute",
        run: |_| run(store_hits),
    },
    Case {
        name: "persist-miss",
        title: "A miss that is stored",
        run: |_| run(|| SIZES.map(stored_misses).into()),
    },
    Case {
        name: "persist-async",
        title: "An async hit in the store",
        run: |_| run(|| SIZES.map(async_hits).into()),
    },
    Case {
        name: "persist-memory",
        title: "A memory hit with `version` and `persist`",
        run: |_| run(|| SIZES.map(memory_hits).into()),
    },
    crate::tracked::CASE,
    crate::refresh::CASE,
];

const SIZES: [usize; 3] = [1, 25, 2500];
const PEER: &str = "cached on redb";
const MEBIBYTE: usize = 1 << 20;

static RUNS: AtomicU64 = AtomicU64::new(0);
/// The number of structs in a value. Each size has keys of its own.
static SIZE: AtomicUsize = AtomicUsize::new(0);
static REVISION: AtomicU64 = AtomicU64::new(1);

#[derive(Clone, Serialize, Deserialize)]
struct Item {
    id: u64,
    name: String,
    cents: u32,
}

fn items(key: u64) -> Vec<Item> {
    RUNS.fetch_add(1, Relaxed);
    let item = |at: usize| Item {
        id: key.wrapping_add(at as u64),
        name: "a short name".into(),
        cents: at as u32,
    };
    (0..SIZE.load(Relaxed)).map(item).collect()
}

fn bytes(key: u64) -> Vec<u8> {
    RUNS.fetch_add(1, Relaxed);
    key.to_le_bytes().repeat(MEBIBYTE / 8)
}

fn revision() -> u64 {
    REVISION.load(Relaxed)
}

#[versioned_cache(persist, capacity = 0)]
fn ours(key: u64) -> Vec<Item> {
    items(key)
}

#[versioned_cache(persist, capacity = 0)]
async fn ours_async(key: u64) -> Vec<Item> {
    items(key)
}

#[versioned_cache(persist, capacity = 0)]
fn ours_bytes(key: u64) -> Vec<u8> {
    bytes(key)
}

#[versioned_cache(persist, version = revision)]
fn ours_in_memory(key: u64) -> Vec<Item> {
    items(key)
}

#[concurrent_cached(disk = true, durable = false, disk_dir = "redb", map_error = |error| error.to_string())]
fn redb(key: u64) -> Result<Vec<Item>, String> {
    Ok(items(key))
}

#[concurrent_cached(disk = true, durable = false, disk_dir = "redb", map_error = |error| error.to_string())]
fn redb_bytes(key: u64) -> Result<Vec<u8>, String> {
    Ok(bytes(key))
}

#[cached(max_size = 10_000)]
fn locked(key: u64) -> Vec<Item> {
    items(key)
}

/// Makes a call with a key, and checks its answer.
type Call = fn(u64);

fn check(key: u64, items: Vec<Item>) {
    let items = black_box(items);
    assert!(
        items.len() == SIZE.load(Relaxed) && items[0].id == key,
        "a wrong answer"
    );
}

const ON_DISK: [(&str, Call); 2] = [
    (OURS, |key| check(key, ours(key))),
    (PEER, |key| check(key, redb(key).expect("redb works"))),
];

fn run(rows: fn() -> Vec<Row>) -> Outcome {
    let folder = process::scratch();
    env::set_current_dir(&folder).expect("it was just made");
    let store = DiskStore::open("ours").expect("it is a path");
    configure(Config::new().store(store)).expect("nothing was cached yet");
    let rows = rows();
    for function in versioned_cache::stats().iter() {
        assert_eq!((function.store_errors, function.not_persisted), (0, 0));
    }
    Ok(rows)
}

fn title(size: usize) -> String {
    format!("{size} struct{}", if size == 1 { "" } else { "s" })
}

/// Times hits on random keys, fewer of them for large values.
fn hits(title: String, size: usize, calls: [(&str, Call); 2]) -> Row {
    SIZE.store(size, Relaxed);
    let mut random = fastrand::Rng::with_seed(size as u64);
    let mut keys: Vec<u64> = (0..(100_000 / size).clamp(4, 1000))
        .map(|_| random.u64(..))
        .collect();
    for (_, call) in calls {
        keys.iter().for_each(|&key| call(key));
    }
    random.shuffle(&mut keys);
    let (keys, runs) = (&keys, RUNS.load(Relaxed));
    let contenders = black_box(calls).map(|(name, call)| {
        let pass = move || {
            keys.iter().for_each(|&key| call(key));
            keys.len()
        };
        contender(name, move || per_call(pass))
    });
    let figures = race(ROUNDS, contenders.into());
    assert_eq!(RUNS.load(Relaxed), runs, "a body ran");
    Row::new(title, Nanoseconds, figures)
}

fn store_hits() -> Vec<Row> {
    fn check(key: u64, bytes: &[u8]) {
        assert!(
            bytes.len() == MEBIBYTE && bytes.ends_with(&key.to_le_bytes()),
            "a wrong answer"
        );
    }
    let calls: [(&str, Call); 2] = [
        (OURS, |key| check(key, &ours_bytes(key))),
        (PEER, |key| {
            check(key, &redb_bytes(key).expect("redb works"))
        }),
    ];
    let rows = SIZES.map(|size| hits(title(size), size, ON_DISK));
    let rows = rows
        .into_iter()
        .chain([hits("1 MiB of `Vec<u8>`".into(), MEBIBYTE, calls)]);
    rows.map(|row| row.at_most(1.2, PEER)).collect()
}

fn async_hits(size: usize) -> Row {
    let waited: Call = |key| check(key, block_on(ours_async(key)));
    hits(
        title(size),
        size,
        [("async", waited), ("sync", ON_DISK[0].1)],
    )
    .at_most(2.0, "sync")
}

fn memory_hits(size: usize) -> Row {
    let calls: [(&str, Call); 2] = [
        (OURS, |key| check(key, ours_in_memory(key))),
        ("cached", |key| check(key, locked(key))),
    ];
    hits(title(size), size, calls).at_most(1.0, "cached")
}

fn stored_misses(size: usize) -> Row {
    SIZE.store(size, Relaxed);
    let contenders = black_box(ON_DISK).map(|(name, call)| {
        let mut random = fastrand::Rng::with_seed(size as u64);
        contender(name, move || {
            let mut last = 0;
            let time = per_call(|| {
                last = random.u64(..);
                call(last);
                1
            });
            let runs = RUNS.load(Relaxed);
            call(last);
            assert_eq!(RUNS.load(Relaxed), runs, "a result was not stored");
            time
        })
    });
    Row::new(title(size), Nanoseconds, race(ROUNDS, contenders.into())).at_most(1.5, PEER)
}
