//! Textbook recursions. Every contender runs the same step, and is called through a pointer.

use std::{
    cell::RefCell,
    hint::black_box,
    sync::{LazyLock, OnceLock},
};

use foldhash::HashMap;
use versioned_cache::versioned_cache;

use crate::harness::{
    case::{Case, OURS, Outcome},
    job,
    timing::time,
};

pub(crate) const EDIT_DISTANCE: Case = Case {
    name: "recursion-edit-distance",
    title: "The edit distance of two random texts",
    run: |_| run(edit_distance, [(100, 100), (316, 316)]),
};

pub(crate) const PARTITIONS: Case = Case {
    name: "recursion-partitions",
    title: "The partitions of a number",
    run: |_| run(partitions, [(200, 200), (632, 632)]),
};

pub(crate) const KNAPSACK: Case = Case {
    name: "recursion-knapsack",
    title: "A knapsack of random items",
    run: |_| run(knapsack, [(60, 200), (180, 660)]),
};

const BARE: &str = "ours, bare";
const PEERS: [&str; 4] = ["cached", "comemo", "salsa", "HashMap"];

type Call<'a> = &'a dyn Fn(u32, u32) -> u64;
type Step = fn(u32, u32, Call<'_>) -> u64;

/// The recursion of this process.
static STEP: OnceLock<Step> = OnceLock::new();
static RANDOM: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    (0..1000).map(|_| random.u32(..)).collect()
});

fn edit_distance(i: u32, j: u32, call: Call<'_>) -> u64 {
    if i == 0 || j == 0 {
        return (i + j).into();
    }
    let differs = RANDOM[i as usize] % 4 != RANDOM[500 + j as usize] % 4;
    let shorter = call(i - 1, j).min(call(i, j - 1));
    (shorter + 1).min(call(i - 1, j - 1) + u64::from(differs))
}

/// Modulo 2^64.
fn partitions(sum: u32, largest: u32, call: Call<'_>) -> u64 {
    if sum == 0 || largest == 1 {
        return 1;
    }
    let rest = sum - largest;
    call(sum, largest - 1).wrapping_add(call(rest, largest.min(rest)))
}

fn knapsack(items: u32, room: u32, call: Call<'_>) -> u64 {
    if items == 0 {
        return 0;
    }
    let item = RANDOM[items as usize];
    let (weight, worth) = (1 + item % 40, u64::from(item >> 24));
    let with = room
        .checked_sub(weight)
        .map(|room| worth + call(items - 1, room));
    call(items - 1, room).max(with.unwrap_or(0))
}

fn step(a: u32, b: u32, call: Call<'_>) -> u64 {
    STEP.get().expect("it is set first")(a, b, call)
}

#[versioned_cache(capacity = unbounded)]
fn ours(a: u32, b: u32) -> u64 {
    step(a, b, &ours)
}

#[versioned_cache]
fn bare(a: u32, b: u32) -> u64 {
    step(a, b, &bare)
}

#[cached::macros::cached]
fn locked(a: u32, b: u32) -> u64 {
    step(a, b, &locked)
}

#[comemo::memoize]
fn memoized(a: u32, b: u32) -> u64 {
    step(a, b, &memoized)
}

#[salsa::tracked(returns(copy))]
fn tracked(db: &dyn salsa::Database, a: u32, b: u32) -> u64 {
    step(a, b, &|a, b| tracked(db, a, b))
}

fn by_hand(map: &RefCell<HashMap<(u32, u32), u64>>, a: u32, b: u32) -> u64 {
    if let Some(&known) = map.borrow().get(&(a, b)) {
        return known;
    }
    let value = step(a, b, &|a, b| by_hand(map, a, b));
    map.borrow_mut().insert((a, b), value);
    value
}

fn turn((a, b): (u32, u32), name: &str) -> f64 {
    let (db, map) = (salsa::DatabaseImpl::new(), RefCell::default());
    let call: Call<'_> = match name {
        OURS => &ours,
        BARE => &bare,
        "cached" => &locked,
        "comemo" => &memoized,
        "salsa" => &|a, b| tracked(&db, a, b),
        _ => &|a, b| by_hand(&map, a, b),
    };
    LazyLock::force(&RANDOM);
    let mut answer = 0;
    let time = time(|| answer = black_box(call)(a, b));
    assert_eq!(answer, by_hand(&RefCell::default(), a, b));
    time
}

fn run(recursion: Step, sizes: [(u32, u32); 2]) -> Outcome {
    STEP.get_or_init(|| recursion);
    job::take_turn(turn).unwrap_or_else(|| {
        let races = sizes.map(|size| {
            let map = RefCell::default();
            by_hand(&map, size.0, size.1);
            (
                map.into_inner().len(),
                job::race(&size, &[&[OURS, BARE][..], &PEERS].concat()),
            )
        });
        let rows = [(OURS, "unbounded"), (BARE, "bare attribute")].map(|(ours, kind)| {
            races.iter().map(move |(results, figures)| {
                let (title, names) = (
                    format!("{results} results, {kind}"),
                    [&[ours][..], &PEERS].concat(),
                );
                job::row(title, figures, &names, |row| row.at_most(3.0, "cached"))
            })
        });
        Ok(rows.into_iter().flatten().collect())
    })
}
