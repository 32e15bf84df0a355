//! A list of 100 ids as one batch, beside 100 single calls that fill the same map.

use std::{
    collections::HashMap,
    hint::black_box,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use versioned_cache::{Session, invalidate, versioned_cache};

use crate::harness::{
    case::{
        Case, Outcome, Row,
        Unit::{Count, Nanoseconds},
    },
    timing::{ROUNDS, answer, contender, pass, per_call, race, shuffled},
};

pub(super) const CASE: Case = Case {
    name: "batch",
    title: "A list of 100 ids",
    run: |_| run(),
};

const SINGLY: &str = "100 calls";

type Map = HashMap<u64, u64>;

static QUERIES: AtomicU64 = AtomicU64::new(0);
static REVISION: AtomicU64 = AtomicU64::new(0);

fn revision() -> u64 {
    REVISION.load(Relaxed)
}

fn query(ids: &[u64]) -> Map {
    QUERIES.fetch_add(1, Relaxed);
    ids.iter().map(|&id| (id, answer(id))).collect()
}

#[versioned_cache(batch(id in ids), depends_on(("row", id)))]
fn rows(ids: &[u64]) -> Map {
    query(ids)
}

#[versioned_cache(depends_on(("row", id)))]
fn row(id: u64) -> u64 {
    query(&[id])[&id]
}

#[versioned_cache(batch(id in ids), version = revision)]
fn versioned_rows(ids: &[u64]) -> Map {
    query(ids)
}

#[versioned_cache(version = revision)]
fn versioned_row(id: u64) -> u64 {
    query(&[id])[&id]
}

fn singly(ids: &[u64], row: impl Fn(u64) -> u64) -> Map {
    ids.iter().map(|&id| (id, row(id))).collect()
}

fn run() -> Outcome {
    let ids = &shuffled(100, 1)[..];
    let right = query(ids);
    let queries = |list: &dyn Fn() -> Map| {
        QUERIES.store(0, Relaxed);
        assert_eq!(list(), right);
        QUERIES.load(Relaxed) as f64
    };
    let (batch, single) = (|| rows(ids), || singly(ids, row));
    let count = |title| {
        let figures = [("a batch", queries(&batch)), (SINGLY, queries(&single))];
        Row::new(title, Count, figures).within(1.0)
    };
    let cold = count("Queries when cold");
    invalidate(("row", 7)).expect("there is no store to fail");
    let written = count("Queries after a write to one row");

    let timed = |list: &dyn Fn() -> Map| {
        queries(list);
        assert_eq!(queries(list), 0.0);
        per_call(|| black_box(list()).len() / ids.len())
    };
    let warm = vec![
        contender("a batch", || timed(&batch)),
        contender(SINGLY, || timed(&single)),
        contender("100 calls with no map", || {
            per_call(|| pass(ids, row) / ids.len())
        }),
    ];
    let in_session = vec![
        contender("a batch", || {
            timed(&|| Session::new().run(|| versioned_rows(ids)))
        }),
        contender(SINGLY, || {
            timed(&|| Session::new().run(|| singly(ids, versioned_row)))
        }),
    ];
    let time = |title, contenders| {
        Row::new(title, Nanoseconds, race(ROUNDS, contenders)).at_most(1.5, SINGLY)
    };
    Ok(vec![
        cold,
        written,
        time("Warm", warm),
        time("Warm, with a version and a new session", in_session),
    ])
}
