//! Hits in memory, of every kind.

mod contenders;
mod pointer;

use std::{
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use versioned_cache::Session;

use self::contenders::{Functions, Large, Peers, Small, runs};
pub(super) use self::pointer::CASE as POINTER;
use crate::harness::{
    allocator::allocations,
    case::{Case, Figures, OURS, Outcome, Row, Unit::Nanoseconds},
    timing::{Contender, ROUNDS, contender, pass, per_call, per_call_on, race, shuffled},
};

pub(super) const SMALL: Case = Case {
    name: "hits-10k",
    title: "Hits among 10,000 keys",
    run: |_| run::<Small>(),
};

pub(super) const LARGE: Case = Case {
    name: "hits-100k",
    title: "Hits among 100,000 keys",
    run: |_| run::<Large>(),
};

fn run<F: Functions>() -> Outcome {
    let peers = Peers::new(F::KEYS);
    let keys = [1, 2].map(|seed| shuffled(F::KEYS, seed));
    let one = plain::<F>("One thread", &peers, &keys[..1])
        .at_most(1.3, "quick_cache")
        .at_most(0.4, "cached");
    let two = plain::<F>("Two threads", &peers, &keys)
        .at_most(0.7, "quick_cache")
        .at_most_of(1.3, "our one-thread time", one.first());
    let same = plain::<F>(
        "Two threads on one key",
        &peers,
        &[vec![7; 1000], vec![7; 1000]],
    )
    .at_most(0.4, "quick_cache");
    let keys = &keys[0];
    let mut rows = vec![one, two, same, text::<F>(&peers, keys)];
    rows = rows.into_iter().map(Row::charted).collect();
    rows.extend([
        versioned::<F>(keys),
        repeated::<F>(keys),
        request("of one version", &peers, F::KEYS, F::versioned),
        request("of ten versions", &peers, F::KEYS, F::versioned_by_table),
        asynchronous::<F>(keys),
    ]);
    Ok(rows)
}

/// Races contenders whose first turn fills their cache, and checks that all later calls hit.
fn race_hits(mut contenders: Vec<Contender<'_>>) -> Figures {
    contenders.iter_mut().for_each(|it| _ = it.turn());
    let before = runs();
    let figures = race(ROUNDS, contenders);
    assert_eq!(runs(), before, "a body ran");
    figures
}

/// A thread for each list of keys.
fn threads<'a>(
    name: &'a str,
    keys: &'a [Vec<u64>],
    call: impl Fn(u64) -> u64 + Copy + Send + 'a,
) -> Contender<'a> {
    contender(name, move || {
        per_call_on(keys.iter().map(|keys| move || pass(keys, call)))
    })
}

fn alone<'a>(
    name: &'a str,
    keys: &'a [u64],
    call: impl Fn(u64) -> u64 + Copy + 'a,
) -> Contender<'a> {
    contender(name, move || per_call(|| pass(keys, call)))
}

fn plain<F: Functions>(title: &str, peers: &Peers, keys: &[Vec<u64>]) -> Row {
    let Peers {
        map,
        quick,
        moka,
        salsa,
        ..
    } = peers;
    let figures = race_hits(vec![
        threads(OURS, keys, F::ours),
        threads("HashMap", keys, |key| map[&key]),
        threads("quick_cache", keys, |key| {
            quick.get(&key).expect("it has room for all")
        }),
        threads("cached", keys, F::cached),
        threads("concurrent_cached", keys, F::concurrent_cached),
        threads("moka", keys, |key| {
            moka.get(&key).expect("it has room for all")
        }),
        threads("comemo", keys, contenders::comemo),
        contender("salsa", || {
            let handles = keys.iter().map(|keys| (keys, salsa.clone()));
            per_call_on(handles.map(|(keys, salsa)| move || pass(keys, |key| salsa.call(key))))
        }),
    ]);
    Row::new(title, Nanoseconds, figures)
}

fn text<F: Functions>(peers: &Peers, keys: &[u64]) -> Row {
    let name = |key: u64| &*peers.names[key as usize];
    let kept = |value: Option<Arc<u64>>| *value.expect("it has room for all");
    let ours = |key| *F::ours_text(name(key));
    let figures = race_hits(vec![
        alone(OURS, keys, ours),
        alone("quick_cache", keys, |key| {
            kept(peers.quick_text.get(name(key)))
        }),
        alone("cached", keys, |key| *F::cached_text(name(key))),
        alone("concurrent_cached", keys, |key| {
            *F::concurrent_cached_text(name(key))
        }),
        alone("moka", keys, |key| kept(peers.moka_text.get(name(key)))),
        alone("comemo", keys, |key| *contenders::comemo_text(name(key))),
    ]);
    Row::new("`&str` key, `Arc` value", Nanoseconds, figures)
        .ahead_of("cached")
        .ahead_of("moka")
        .ahead_of("comemo")
        .without("allocation", allocations(|| pass(keys, ours)))
}

fn versioned<F: Functions>(keys: &[u64]) -> Row {
    let figures = race_hits(vec![
        alone(OURS, keys, F::versioned),
        alone("cached", keys, F::cached),
    ]);
    Row::new("With `version`, no session", Nanoseconds, figures).ahead_of("cached")
}

fn repeated<F: Functions>(keys: &[u64]) -> Row {
    let session = Session::new();
    let ours = contender(OURS, || {
        session.run(|| per_call(|| pass(keys, F::versioned)))
    });
    let figures = race_hits(vec![ours, alone("cached", keys, F::cached)]);
    Row::new(
        "With `version`, repeated in a session",
        Nanoseconds,
        figures,
    )
    .ahead_of("cached")
}

fn request(kind: &str, peers: &Peers, keys: usize, call: impl Fn(u64) -> u64 + Copy) -> Row {
    // The keys of a request end in ten different digits.
    let tens = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].map(|digit| shuffled(keys / 10, digit));
    let key = |at: usize| tens[at % 10][at / 10] * 10 + at as u64 % 10;
    let keys: &[u64] = &(0..keys).map(key).collect::<Vec<_>>();
    let requests = || {
        for keys in keys.chunks(10) {
            Session::new().run(|| pass(keys, call));
        }
        keys.len() / 10
    };
    let moka = |key| peers.moka.get(&key).expect("it has room for all");
    let figures = race_hits(vec![
        contender(OURS, || per_call(requests)),
        alone("moka", keys, moka),
    ]);
    Row::new(
        format!("A session with 10 hits {kind}"),
        Nanoseconds,
        figures,
    )
    .at_most(8.0, "moka")
}

fn asynchronous<F: Functions>(keys: &[u64]) -> Row {
    let ours = |key| match pin!(F::asynchronous(key)).poll(&mut Context::from_waker(Waker::noop()))
    {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("a call had to wait"),
    };
    let figures = race_hits(vec![alone(OURS, keys, ours), alone("sync", keys, F::ours)]);
    let sync = figures[1].1;
    Row::new("Async", Nanoseconds, figures.into_iter().take(1))
        .at_most_of(1.5, "our sync hit", sync)
        .without("allocation", allocations(|| pass(keys, ours)))
}
