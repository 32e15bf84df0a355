//! The dependency graph when it is wide, and when its history is long.

mod deep;

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use versioned_cache::{depends_on, invalidate, versioned_cache};

pub(super) use self::deep::CASE as DEEP;
use crate::harness::{
    allocator::Meter,
    case::{
        Case, Outcome, Row,
        Unit::{Bytes, Nanoseconds, Percent},
    },
    timing::{ROUNDS, answer, contender, pass, per_call, quantile, race, shuffled, time},
};

pub(super) const WIDE: Case = Case {
    name: "graph-wide",
    title: "Many dependencies, and many dependents",
    run: |_| {
        Ok(many_dependencies()
            .into_iter()
            .chain([many_dependents()])
            .collect())
    },
};

pub(super) const HISTORY: Case = Case {
    name: "graph-history",
    title: "A long history of keys and invalidations",
    run: |_| history(),
};

fn touch(path: (&str, u64)) {
    invalidate(path).expect("there is no store to fail");
}

fn many_dependencies() -> [Row; 2] {
    #[versioned_cache(ttl = "1h")]
    fn plain(key: u64) -> u64 {
        answer(key)
    }
    /// It rests on 500 cached calls and 500 paths.
    #[versioned_cache(ttl = "1h", helpers)]
    fn wide(key: u64) -> u64 {
        for part in 0..500 {
            assert_eq!(plain(part), answer(part));
            depends_on(("part", part));
        }
        answer(key)
    }
    const RESULTS: usize = 10;

    let keys = shuffled(RESULTS, 1).repeat(100);
    let row = |title| {
        let wide = contender("1,000 dependencies", || per_call(|| pass(&keys, wide)));
        let plain = contender("none", || per_call(|| pass(&keys, plain)));
        Row::new(title, Nanoseconds, race(ROUNDS, vec![wide, plain]))
    };
    let quiet = row("Hit among 10 results").at_most(1.5, "none");

    let done = AtomicBool::new(false);
    let busy = thread::scope(|scope| {
        scope.spawn(|| {
            let started = Instant::now();
            for count in (0..).take_while(|_| !done.load(Relaxed)) {
                thread::sleep(Duration::from_millis(count).saturating_sub(started.elapsed()));
                touch(("unrelated", count));
            }
        });
        let row = std::panic::catch_unwind(|| {
            row("The same, with 1,000 unrelated invalidations a second")
        });
        done.store(true, Relaxed);
        row.expect("the answers are right")
    });
    assert_eq!(wide::stats().misses, RESULTS as u64);
    [quiet, busy]
}

fn many_dependents() -> Row {
    #[versioned_cache(capacity = unbounded, depends_on(("group", size)), helpers)]
    fn member(size: u64, key: u64) -> u64 {
        answer(size + key)
    }
    let mut groups = [
        ("1,000,000 dependents", 1_000_000, vec![]),
        ("10 dependents", 10, vec![]),
    ];
    let mut computed = 0;
    for _ in 0..6 {
        for &(_, size, _) in &groups {
            (0..size).for_each(|key| assert_eq!(member(size, key), answer(size + key)));
            computed += size;
        }
        assert_eq!(
            member::stats().misses,
            computed,
            "an invalidated result was served"
        );
        // Filling has pushed the code and data of `invalidate` out of the processor's caches.
        (0..1000).for_each(|other| touch(("other", other % 100)));
        groups
            .iter_mut()
            .for_each(|(_, size, times)| times.push(time(|| touch(("group", *size)))));
        groups.reverse();
    }
    let figures = groups.map(|(name, _, times)| (name, quantile(times, 0.5)));
    Row::new("`invalidate`", Nanoseconds, figures).at_most(2.0, "10 dependents")
}

fn history() -> Outcome {
    const MILLION: u64 = 1_000_000;
    static RUNS: AtomicU64 = AtomicU64::new(0);
    #[versioned_cache(capacity = 1000, depends_on(("row", key)))]
    fn passing(key: u64) -> u64 {
        answer(key)
    }
    #[versioned_cache(depends_on(("kept", key)))]
    fn bystander(key: u64) -> u64 {
        RUNS.fetch_add(1, Relaxed);
        answer(key)
    }

    let bystanders = shuffled(10_000, 1);
    pass(&bystanders, bystander);
    let meter = Meter::start();
    let peak = |million: u64| {
        let step = |key: u64| {
            assert_eq!(passing(key), answer(key));
            touch(("row", key.saturating_sub(500)));
            meter.bytes()
        };
        (million * MILLION..(million + 1) * MILLION)
            .map(step)
            .fold(0.0, f64::max)
    };
    let first = peak(0);
    let before = RUNS.load(Relaxed);
    pass(&bystanders, bystander);
    let kept = 100.0 - 100.0 * (RUNS.load(Relaxed) - before) as f64 / bystanders.len() as f64;
    let peaks = [
        ("ten million", (1..10).map(peak).fold(first, f64::max)),
        ("the first million", first),
    ];
    Ok(vec![
        Row::new(
            "Peak heap, for keys and invalidations through 1,000 entries",
            Bytes,
            peaks,
        )
        .at_most(1.1, "the first million"),
        Row::new(
            "Unrelated entries after a million invalidations",
            Percent,
            [("still hit", kept)],
        )
        .target("at least 99%", Percent.show(kept), kept >= 99.0),
    ])
}
