//! How often each eviction policy hits, for one thread that inserts on every miss.

mod traces;
mod workloads;

use std::{
    path::PathBuf,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use cached::{Cached, LruCache};
use serde::{Deserialize, Serialize};
use versioned_cache::versioned_cache;

use crate::harness::{
    case::{Case, OURS, Outcome, Row, Unit::Percent},
    options::Options,
    process,
    timing::{answer, pass},
};

pub(super) const RECORDED: Case = Case {
    name: "policy-traces",
    title: "Hit ratio on recorded traces",
    run: recorded,
};

pub(super) const GENERATED: Case = Case {
    name: "policy-shapes",
    title: "Hit ratio on loops, scans and shifting working sets",
    run: generated,
};

const LRU: &str = "cached (LRU)";
const PEERS: [&str; 3] = ["quick_cache", "moka", LRU];
const GENERATED_CAPACITY: usize = 1000;

/// A function's capacity is settled at its first call, so each row takes a process.
#[derive(Serialize, Deserialize)]
enum Role {
    Trace(PathBuf, usize),
    Workload(usize),
}

static CAPACITY: AtomicUsize = AtomicUsize::new(0);

#[versioned_cache(capacity = CAPACITY.load(Relaxed), helpers)]
fn ours(key: u64) -> u64 {
    answer(key)
}

fn recorded(options: &Options) -> Outcome {
    if let Some(Role::Trace(file, capacity)) = process::role() {
        let title = format!("{} at {capacity}", traces::name(&file));
        return Ok(vec![within_a_point(
            replay(&title, &traces::read(&file)?, capacity),
            &PEERS,
        )]);
    }
    let folder = options
        .traces
        .as_ref()
        .ok_or("give a folder of traces with `--traces`")?;
    let mut rows = Vec::new();
    for file in traces::list(folder)? {
        for capacity in traces::capacities(&file)? {
            rows.extend(process::delegate(&Role::Trace(file.clone(), capacity))?);
        }
    }
    Ok(with_mean(rows))
}

fn generated(_: &Options) -> Outcome {
    if let Some(Role::Workload(at)) = process::role() {
        let (title, make) = workloads::ALL[at];
        let row = replay(title, &make(GENERATED_CAPACITY as u64), GENERATED_CAPACITY);
        return Ok(vec![within_a_point(row, &["quick_cache"])]);
    }
    let mut rows = Vec::new();
    for at in 0..workloads::ALL.len() {
        rows.extend(process::delegate(&Role::Workload(at))?);
    }
    Ok(with_mean(rows))
}

fn replay(title: &str, keys: &[u64], capacity: usize) -> Row {
    let percent = |hits: usize| 100.0 * hits as f64 / keys.len() as f64;
    let hit_ratio = |is_hit: &mut dyn FnMut(usize, u64) -> bool| {
        percent(
            keys.iter()
                .enumerate()
                .filter(|&(at, &key)| is_hit(at, key))
                .count(),
        )
    };

    CAPACITY.store(capacity, Relaxed);
    pass(keys, ours);
    let stats = ours::stats();
    assert_eq!(stats.entries, stats.misses.min(capacity as u64));

    let quick = quick_cache::sync::Cache::new(capacity);
    let quick =
        hit_ratio(&mut |_, key| quick.get(&key).ok_or_else(|| quick.insert(key, ())).is_ok());

    let moka = moka::sync::Cache::new(capacity as u64);
    let moka = hit_ratio(&mut |at, key| {
        // Between these calls it holds more than its capacity.
        if at % 16 == 0 {
            moka.run_pending_tasks();
        }
        moka.get(&key).ok_or_else(|| moka.insert(key, ())).is_ok()
    });

    let mut lru = LruCache::new(capacity);
    let lru = hit_ratio(&mut |_, key| {
        lru.cache_get(&key)
            .copied()
            .ok_or_else(|| lru.cache_set(key, ()))
            .is_ok()
    });

    let peers = PEERS.into_iter().zip([quick, moka, lru]);
    Row::new(
        title,
        Percent,
        [(OURS, percent(stats.hits as usize))]
            .into_iter()
            .chain(peers),
    )
}

/// By how many points we are ahead of the best of `peers`.
fn lead(row: &Row, peers: &[&str]) -> f64 {
    row.first()
        - peers
            .iter()
            .filter_map(|peer| row.figure(peer))
            .fold(0.0, f64::max)
}

fn within_a_point(row: Row, peers: &[&str]) -> Row {
    let lead = lead(&row, peers);
    let whom = if let [peer] = peers {
        peer
    } else {
        "the best peer"
    };
    row.target(
        format!("within 1 point of {whom}"),
        format!("{lead:+.1}"),
        lead >= -1.0,
    )
}

fn with_mean(mut rows: Vec<Row>) -> Vec<Row> {
    let mean =
        |name| rows.iter().filter_map(|row| row.figure(name)).sum::<f64>() / rows.len() as f64;
    let row = Row::new(
        "Mean",
        Percent,
        [OURS]
            .into_iter()
            .chain(PEERS)
            .map(|name| (name, mean(name))),
    );
    let lead = lead(&row, &PEERS);
    rows.push(row.target("above every peer", format!("{lead:+.1}"), lead > 0.0));
    rows
}
