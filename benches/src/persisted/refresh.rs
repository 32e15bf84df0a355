//! Steady calls of one key whose body takes 100 ms and whose result lasts a second.

use std::{
    path::PathBuf,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant, SystemTime},
};

use versioned_cache::{Config, DiskStore, configure, versioned_cache};

use crate::harness::{
    case::{
        Case, Outcome, Row,
        Unit::{Count, Nanoseconds},
    },
    process,
    timing::time,
};

pub(crate) const CASE: Case = Case {
    name: "refresh",
    title: "A hot key with a body of 100 ms and a `ttl` of a second",
    run: |_| process::role().map_or_else(run, help),
};

const PERIOD: Duration = Duration::from_millis(700);
const PERIODS: u32 = 6;
const LIMIT: f64 = 5e6;

static RUNS: AtomicU64 = AtomicU64::new(0);

/// When it began.
fn body() -> SystemTime {
    let began = SystemTime::now();
    RUNS.fetch_add(1, Relaxed);
    thread::sleep(Duration::from_millis(100));
    began
}

#[versioned_cache(ttl = "1s")]
fn expiring() -> SystemTime {
    body()
}

#[versioned_cache(ttl = "1s", refresh_after = PERIOD)]
fn refreshed() -> SystemTime {
    body()
}

#[versioned_cache(ttl = "1s", refresh_after = PERIOD, persist)]
fn stored() -> SystemTime {
    body()
}

/// The slowest call after the first. The calls end halfway through the last period.
fn slowest(call: fn() -> SystemTime) -> f64 {
    let (started, mut slowest) = (Instant::now(), 0.0_f64);
    call();
    while started.elapsed() < PERIOD * PERIODS - PERIOD / 2 {
        thread::sleep(Duration::from_micros(200));
        let oldest = SystemTime::now() - Duration::from_millis(1010);
        slowest = slowest.max(time(|| assert!(call() >= oldest, "an expired answer")));
    }
    slowest
}

fn help((folder, is_stored): (PathBuf, bool)) -> Outcome {
    let store = DiskStore::open(folder).map_err(|error| error.to_string())?;
    configure(Config::new().store(store)).expect("nothing has been called");
    let slowest = slowest(if is_stored { stored } else { refreshed });
    let figures = [("slowest", slowest), ("runs", RUNS.load(Relaxed) as f64)];
    Ok(vec![Row::new("", Count, figures)])
}

fn run() -> Outcome {
    let folder = process::scratch();
    let alone = process::delegate(&(folder.path(), false))?[0].first();
    let three = thread::scope(|scope| {
        let helpers = [(); 3].map(|()| scope.spawn(|| process::delegate(&(folder.path(), true))));
        let outcomes = helpers.map(|it| it.join().expect("a helper failed"));
        outcomes.into_iter().collect::<Result<Vec<_>, _>>()
    })?;
    let all = |name| three.iter().filter_map(move |rows| rows[0].figure(name));
    let store = DiskStore::open(folder.path()).map_err(|error| error.to_string())?;
    configure(Config::new().store(store)).expect("nothing has been called");
    let in_memory = [
        ("`refresh_after`", alone),
        ("`ttl` alone", slowest(expiring)),
    ];
    let shared = [("`refresh_after`", all("slowest").fold(0.0, f64::max))];
    let runs = [("runs", all("runs").sum()), ("periods", f64::from(PERIODS))];
    Ok(vec![
        Row::new("The slowest call after the first", Nanoseconds, in_memory).within(LIMIT),
        Row::new(
            "The same, in three processes on one disk store",
            Nanoseconds,
            shared,
        )
        .within(LIMIT),
        Row::new("Their runs", Count, runs).at_most(1.0, "periods"),
    ])
}
