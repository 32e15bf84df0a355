//! Hits that the compiler can't inline, on random keys in a random order.

use std::hint::black_box;

use versioned_cache::Session;

use super::{
    alone,
    contenders::{Functions, Large, Small},
    race_hits, threads,
};
use crate::harness::{
    case::{Case, OURS, Row, Unit::Nanoseconds},
    timing::{answer, pass},
};

pub(crate) const CASE: Case = Case {
    name: "hits-pointer",
    title: "Hits through a function pointer",
    run: |_| Ok(rows::<Small>().into_iter().chain(rows::<Large>()).collect()),
};

type Call<'a> = &'a (dyn Fn(u64) -> u64 + Sync);

fn rows<F: Functions>() -> [Row; 3] {
    let mut random = fastrand::Rng::with_seed(1);
    let known: Vec<u64> = (0..F::KEYS).map(|_| random.u64(..)).collect();
    let drawn =
        [(); 2].map(|()| Vec::from_iter((0..F::KEYS).map(|_| known[random.usize(..F::KEYS)])));
    let quick = quick_cache::sync::Cache::new(2 * F::KEYS);
    known.iter().for_each(|&key| quick.insert(key, answer(key)));
    let calls: [Call<'_>; 4] = [
        &F::ours,
        &|key| quick.get(&key).expect("it has room for all"),
        &|key| Session::new().run(|| F::versioned(key)),
        &F::cached,
    ];
    let [ours, quick, session, cached] = black_box(calls);
    pass(&known, ours);

    let row = |what, contenders| {
        Row::new(
            format!("{} keys, {what}", F::KEYS),
            Nanoseconds,
            race_hits(contenders),
        )
    };
    let plain = |keys| {
        vec![
            threads(OURS, keys, ours),
            threads("quick_cache", keys, quick),
        ]
    };
    let in_session = vec![
        alone(OURS, &drawn[0], session),
        alone("cached", &drawn[0], cached),
    ];
    [
        row("one thread", plain(&drawn[..1])).at_most(1.2, "quick_cache"),
        row("two threads", plain(&drawn)).at_most(0.7, "quick_cache"),
        row("a new session with one versioned hit", in_session).at_most(4.0, "cached"),
    ]
}
