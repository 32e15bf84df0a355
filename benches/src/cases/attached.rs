//! Hits in memory while a store is attached, through which other processes' invalidations arrive.

#[path = "../../../cache-db/tests/servers/mod.rs"]
mod servers;

use std::{
    io,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use versioned_cache::{Config, DiskStore, Store, configure, invalidate, versioned_cache};

use self::servers::RedisServer;
use crate::harness::{
    case::{Case, Outcome, Row, Unit::Nanoseconds},
    process::{self, Worker},
    timing::{ROUNDS, answer, contender, pass, per_call, quantile, race, shuffled, time},
};

pub(super) const DISK: Case = Case {
    name: "attached-disk",
    title: "Hits with a disk store attached",
    run: |_| process::role().map_or_else(on_disk, help),
};

pub(super) const REDIS: Case = Case {
    name: "attached-redis",
    title: "Hits and invalidations with Redis attached",
    run: |_| process::role().map_or_else(on_redis, help),
};

const KEYS: usize = 10_000;
const INVALIDATIONS: usize = 300;
const LAG_LIMIT: Duration = Duration::from_millis(100);

static RUNS: AtomicU64 = AtomicU64::new(0);

#[versioned_cache(ttl = "1h")]
fn timed(key: u64) -> u64 {
    RUNS.fetch_add(1, Relaxed);
    answer(key)
}

#[versioned_cache]
fn untimed(key: u64) -> u64 {
    RUNS.fetch_add(1, Relaxed);
    answer(key)
}

/// How often it has run.
#[versioned_cache(depends_on("watched"))]
fn watched() -> u64 {
    RUNS.fetch_add(1, Relaxed)
}

#[derive(Clone, Serialize, Deserialize)]
enum Place {
    Nowhere,
    Folder(std::path::PathBuf),
    Redis(String),
}

#[derive(Serialize, Deserialize)]
enum Role {
    Answer(Place),
    BeTraced(Place),
}

impl Place {
    fn attach(&self) {
        let store: Store = match self {
            Self::Nowhere => return,
            Self::Folder(folder) => DiskStore::open(folder).expect("it is a path").into(),
            Self::Redis(url) => {
                // What `RedisStore` does. Its feature would also be on for a plain `cargo run`.
                let redis = cache_db::Redis::open(url, &cache_db::RedisOptions::default());
                cache_core::store::new(redis.expect("it is a URL"))
            }
        };
        configure(Config::new().store(store)).expect("nothing was cached yet");
    }

    fn worker(&self) -> Worker {
        Worker::start(&mut process::helper(&Role::Answer(self.clone())))
    }
}

fn help(role: Role) -> Outcome {
    let (Role::Answer(place) | Role::BeTraced(place)) = &role;
    place.attach();
    let keys = shuffled(KEYS, 1);
    let both = || pass(&keys, timed) + pass(&keys, untimed);
    both();
    if let Role::BeTraced(_) = role {
        process::traced(|| (0..50).for_each(|_| _ = both()));
        assert_eq!(RUNS.load(Relaxed), 2 * KEYS as u64);
        return Ok(Vec::new());
    }
    for line in io::stdin().lines().map_while(Result::ok) {
        let runs = RUNS.load(Relaxed);
        match &*line {
            "with `ttl`" => println!("{}", per_call(|| pass(&keys, timed))),
            "without `ttl`" => println!("{}", per_call(|| pass(&keys, untimed))),
            _ => {
                watch();
                continue;
            }
        }
        assert_eq!(RUNS.load(Relaxed), runs, "a body ran");
    }
    Ok(Vec::new())
}

fn watch() {
    let old = watched();
    println!("watching");
    while watched() == old {
        thread::sleep(Duration::from_micros(100));
    }
    println!("changed");
}

/// Nanoseconds from the start of `invalidate` here until the worker has computed again.
fn lag(worker: &mut Worker) -> f64 {
    worker.ask("watch");
    // At any point of the worker's polling.
    thread::sleep(Duration::from_micros(fastrand::u64(..25_000)));
    time(|| {
        invalidate("watched").expect("the store works");
        assert_eq!(worker.listen(), "changed");
    })
}

fn hits(place: &Place) -> Outcome {
    place.attach();
    let (mut attached, mut plain) = (place.worker(), Place::Nowhere.worker());
    // This creates the log, and shows that the worker follows it.
    lag(&mut attached);
    let row = |kind| {
        let turn = |worker: &mut Worker| worker.ask(kind).parse().expect("it is a time");
        let contenders = vec![
            contender("attached", || turn(&mut attached)),
            contender("no store", || turn(&mut plain)),
        ];
        Row::new(
            format!("Hit {kind}"),
            Nanoseconds,
            race(3 * ROUNDS, contenders),
        )
    };
    let [timed, untimed] = ["with `ttl`", "without `ttl`"].map(row);
    let calls = process::system_calls(&process::helper(&Role::BeTraced(place.clone())))?;
    Ok(vec![
        timed.without("system call in a million hits", calls),
        untimed,
    ])
}

fn on_disk() -> Outcome {
    let folder = process::scratch();
    let rows = hits(&Place::Folder(folder.path().into()))?;
    Ok(rows
        .into_iter()
        .map(|row| row.at_most(1.2, "no store"))
        .collect())
}

fn on_redis() -> Outcome {
    process::require("redis-server")?;
    let server = RedisServer::new(&[]);
    let place = Place::Redis(server.url());
    let mut rows = hits(&place)?;
    let mut worker = place.worker();
    let lags: Vec<f64> = (0..INVALIDATIONS).map(|_| lag(&mut worker)).collect();
    let [median, slow] = [0.5, 0.99].map(|share| quantile(lags.clone(), share));
    let title = "From `invalidate` to a miss in another process";
    rows.push(
        Row::new(
            title,
            Nanoseconds,
            [("99th percentile", slow), ("median", median)],
        )
        .target(
            format!("within {LAG_LIMIT:?}"),
            Nanoseconds.show(slow),
            slow <= LAG_LIMIT.as_nanos() as f64,
        ),
    );
    Ok(rows)
}
