//! The cache's statistics, for any recorder of the `metrics` crate.
//!
//! Install a recorder, and the figures of [`stats`] arrive in it once a second from a thread of
//! their own. Calls do nothing for this. Each metric's name begins with `versioned_cache_`, and its
//! label `function` is the name of a cached function or a named cache.
//!
//! Needs the feature `metrics`.

use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError},
    thread,
    time::Duration,
};

use cache_core::VERSIONED_CACHE_WATCHERS;
use metrics::{counter, describe_counter, describe_gauge, gauge};

use crate::{Stats, stats};

const INTERVAL: Duration = Duration::from_secs(1);

/// The value of a label, and the count that goes with it.
type Series = (&'static str, fn(&Stats) -> u64);

enum Figure {
    Counter(fn(&Stats) -> u64),
    /// A counter for each value of one more label.
    CounterBy(&'static str, &'static [Series]),
    Gauge(fn(&Stats) -> f64),
}

const TIERS: &[Series] = &[("memory", |it| it.hits), ("store", |it| it.store_hits)];

const CAUSES: &[Series] = &[
    ("never_computed", |it| it.misses_never_computed),
    ("evicted", |it| it.misses_evicted),
    ("expired", |it| it.misses_expired),
    ("version_changed", |it| it.misses_version_changed),
    ("invalidated", |it| it.misses_invalidated),
    ("code_changed", |it| it.misses_code_changed),
    ("unproven", |it| it.misses_unproven),
    ("bypassed", |it| it.misses_bypassed),
    ("over_limit", |it| it.misses_over_limit),
];

/// Names, descriptions and sources. The times are gauges, since a counter holds only whole numbers.
const METRICS: &[(&str, &str, Figure)] = &[
    (
        "versioned_cache_hits_total",
        "Calls answered without running the body",
        Figure::CounterBy("tier", TIERS),
    ),
    (
        "versioned_cache_misses_total",
        "Calls that ran the body",
        Figure::CounterBy("cause", CAUSES),
    ),
    (
        "versioned_cache_stale_answers_total",
        "Calls answered past a deadline, by grace or stale_if_error",
        Figure::Counter(|it| it.stale_answers),
    ),
    (
        "versioned_cache_evictions_total",
        "Results that had to make room for others",
        Figure::Counter(|it| it.evictions),
    ),
    (
        "versioned_cache_takeovers_total",
        "Runs taken over from another caller",
        Figure::Counter(|it| it.takeovers),
    ),
    (
        "versioned_cache_store_errors_total",
        "Operations on the store that failed",
        Figure::Counter(|it| it.store_errors),
    ),
    (
        "versioned_cache_not_persisted_total",
        "Results that could not be encoded for the store",
        Figure::Counter(|it| it.not_persisted),
    ),
    (
        "versioned_cache_audits_total",
        "Hits that were compared with a fresh run",
        Figure::Counter(|it| it.audits),
    ),
    (
        "versioned_cache_audit_failures_total",
        "Audited hits that differed from the fresh run",
        Figure::Counter(|it| it.audit_failures),
    ),
    (
        "versioned_cache_audits_skipped_total",
        "Hits that were picked for an audit and could not be compared",
        Figure::Counter(|it| it.audits_skipped),
    ),
    (
        "versioned_cache_entries",
        "Results in memory",
        Figure::Gauge(|it| it.entries as f64),
    ),
    (
        "versioned_cache_bytes",
        "The weight of the results in memory",
        Figure::Gauge(|it| it.bytes as f64),
    ),
    (
        "versioned_cache_compute_seconds",
        "The time spent in the body so far",
        Figure::Gauge(|it| it.compute_time.as_secs_f64()),
    ),
    (
        "versioned_cache_saved_seconds",
        "An estimate of the time that hits have saved so far",
        Figure::Gauge(|it| it.saved_time.as_secs_f64()),
    ),
];

/// Hands the present figures to the recorder now, as before a scrape or the program's end.
pub fn publish() {
    // Names stay, so that a dropped cache's gauges go to zero. The lock is held throughout, so that
    // older figures never overwrite newer ones.
    static BY_NAME: Mutex<BTreeMap<String, Vec<Stats>>> = Mutex::new(BTreeMap::new());
    let mut by_name = BY_NAME.lock().unwrap_or_else(PoisonError::into_inner);
    by_name.values_mut().for_each(Vec::clear);
    for stats in stats() {
        by_name.entry(stats.name.clone()).or_default().push(stats);
    }
    for &(metric, description, ref figure) in METRICS {
        // Each time, since the recorder may be newer than the last call.
        match figure {
            Figure::Gauge(_) => describe_gauge!(metric, description),
            _ => describe_counter!(metric, description),
        }
        for (name, namesakes) in &*by_name {
            record(metric, figure, name, namesakes);
        }
    }
}

fn record(metric: &'static str, figure: &Figure, name: &str, namesakes: &[Stats]) {
    let function = || ("function", name.to_owned());
    match *figure {
        Figure::Counter(count) => {
            counter!(metric, &[function()]).absolute(namesakes.iter().map(count).sum());
        }
        Figure::CounterBy(label, series) => {
            for &(value, count) in series {
                let labels = [function(), (label, value.to_owned())];
                counter!(metric, &labels).absolute(namesakes.iter().map(count).sum());
            }
        }
        Figure::Gauge(level) => {
            // An empty `sum` of floats would show as -0.
            let sum = namesakes.iter().fold(0.0, |sum, it| sum + level(it));
            gauge!(metric, &[function()]).set(sum);
        }
    }
}

cache_core::enlist!(VERSIONED_CACHE_WATCHERS, fn(), keep_publishing);

fn keep_publishing() {
    loop {
        thread::sleep(INTERVAL);
        publish();
    }
}
