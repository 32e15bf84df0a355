//! Statistics, as users see them.

use std::{
    fmt,
    ops::Deref,
    sync::{Once, Weak},
    time::Duration,
};

use super::{
    Table,
    janitor::{self, Holder},
};
use crate::base::{cause::Cause, text::printable, threads};

crate::list! {
    /// Each gets a thread as soon as there are statistics to watch. The root crate fills this in.
    pub static VERSIONED_CACHE_WATCHERS: [fn()];
}

/// What one cached function or named cache has done since the program began.
///
/// Each call is counted once: in `hits`, `store_hits` or `misses`. The fields that begin with
/// `misses_` add up to `misses`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The name in stores and statistics.
    pub name: String,
    /// Calls answered from memory, from the session or by another caller's run.
    pub hits: u64,
    /// Calls answered from the store.
    pub store_hits: u64,
    /// Calls that ran the body.
    pub misses: u64,
    /// Misses of a key with no result, as far as is remembered.
    pub misses_never_computed: u64,
    /// Misses of a key whose result had to make room for others.
    pub misses_evicted: u64,
    /// Misses of a result past its deadline.
    pub misses_expired: u64,
    /// Misses because a version had changed, the function's own or one below it.
    pub misses_version_changed: u64,
    /// Misses because the result, or something below it, was invalidated.
    pub misses_invalidated: u64,
    /// Misses because a stored result came from other code, or its type has another shape.
    pub misses_code_changed: u64,
    /// Misses because a version or the store could not be asked whether a result still holds.
    pub misses_unproven: u64,
    /// Calls that left the cache alone: `bypass_if`, `uncached`, `VERSIONED_CACHE_OFF`.
    pub misses_bypassed: u64,
    /// Calls with a key, tenant or path past its limit.
    pub misses_over_limit: u64,
    /// Calls answered with a result past its deadline, by `grace` or `stale_if_error`.
    pub stale_answers: u64,
    /// Results in memory now.
    pub entries: u64,
    /// Their weight, where there is `weigh` or an encoded size to tell it.
    pub bytes: u64,
    /// Results that had to make room for others.
    pub evictions: u64,
    /// Runs taken over from a caller that panicked, was dropped or took too long.
    pub takeovers: u64,
    /// Operations on the store that failed.
    pub store_errors: u64,
    /// Results that could not be encoded, or rest on something that can't.
    pub not_persisted: u64,
    /// Hits for which the audit also ran the body and compared the two answers.
    pub audits: u64,
    /// Audits that found a stale answer.
    pub audit_failures: u64,
    /// Hits that the audit picked but could not compare, since the value is neither `PartialEq` nor
    /// `Serialize`.
    pub audits_skipped: u64,
    /// The time spent in the body. For bodies of a few microseconds it is estimated from a sample.
    pub compute_time: Duration,
    /// An estimate: the hits of both tiers, at the mean time of this process's runs.
    pub saved_time: Duration,
}

/// The [`Stats`] of every function called so far and every live named cache, by name.
///
/// It derefs to a slice, and prints as a table.
#[derive(Clone, Debug)]
pub struct AllStats(Vec<Stats>);

/// The statistics of every function called so far and every live named cache.
///
/// ```
/// use versioned_cache::{stats, versioned_cache};
///
/// #[versioned_cache(name = "square")]
/// fn square(n: u64) -> u64 {
///     n * n
/// }
///
/// assert_eq!(square(3) + square(3), 18);
///
/// let all = stats();
/// let square = all.iter().find(|it| it.name == "square").unwrap();
/// assert_eq!((square.misses, square.hits), (1, 1));
/// print!("{all}"); // as a table
/// ```
pub fn stats() -> AllStats {
    let holders = janitor::holders();
    let tables = holders.iter().map(|holder| holder.table());
    let mut all: Vec<_> = tables.map(|table| of(table.label(), [table])).collect();
    all.sort_by(|a, b| a.name.cmp(&b.name));
    AllStats(all)
}

/// Makes a table known to the statistics and to the janitor.
pub(crate) fn register(holder: Weak<dyn Holder>) {
    static START: Once = Once::new();
    START.call_once(|| {
        for watch in VERSIONED_CACHE_WATCHERS.iter() {
            threads::spawn("cache-watcher", watch);
        }
    });
    janitor::register(holder);
}

/// The sum over some tables: a generic function has one for each instance.
pub(crate) fn of<'a>(name: &str, tables: impl IntoIterator<Item = &'a Table>) -> Stats {
    let mut sum = Stats {
        name: name.into(),
        ..Stats::default()
    };
    for table in tables {
        let (counted, usage) = (&table.counters.rare, table.memory.usage());
        for cause in Cause::ALL {
            let count = counted.misses[cause as usize].get();
            sum.misses += count;
            *sum.misses_by(cause) += count;
        }
        sum.hits += table.counters.hits();
        sum.store_hits += counted.store_hits.get();
        sum.stale_answers += counted.stale_hits.get();
        sum.entries += usage.entries as u64;
        sum.bytes += usage.bytes as u64;
        sum.evictions += usage.evictions;
        sum.takeovers += counted.takeovers.get();
        sum.store_errors += counted.store_errors.get();
        sum.not_persisted += counted.not_persisted.get();
        sum.audits += counted.audits.get();
        sum.audit_failures += counted.audit_failures.get();
        sum.audits_skipped += counted.audits_skipped.get();
        sum.compute_time += Duration::from_nanos(counted.compute_nanos.get());
    }
    let spared = (sum.hits + sum.store_hits) as f64 / sum.misses.max(1) as f64;
    let saved = Duration::try_from_secs_f64(sum.compute_time.as_secs_f64() * spared);
    sum.saved_time = saved.unwrap_or(Duration::MAX);
    sum
}

impl Stats {
    fn misses_by(&mut self, cause: Cause) -> &mut u64 {
        match cause {
            Cause::NeverComputed => &mut self.misses_never_computed,
            Cause::Evicted => &mut self.misses_evicted,
            Cause::Expired | Cause::SlowerThanTtl => &mut self.misses_expired,
            Cause::VersionChanged => &mut self.misses_version_changed,
            Cause::Invalidated => &mut self.misses_invalidated,
            Cause::CodeChanged => &mut self.misses_code_changed,
            Cause::Unproven => &mut self.misses_unproven,
            Cause::Bypassed => &mut self.misses_bypassed,
            Cause::OverLimit => &mut self.misses_over_limit,
        }
    }
}

impl Deref for AllStats {
    type Target = [Stats];

    fn deref(&self) -> &[Stats] {
        &self.0
    }
}

impl IntoIterator for AllStats {
    type Item = Stats;
    type IntoIter = std::vec::IntoIter<Stats>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<'a> IntoIterator for &'a AllStats {
    type Item = &'a Stats;
    type IntoIter = std::slice::Iter<'a, Stats>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl fmt::Display for AllStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let titles = [
            "hits",
            "store hits",
            "misses",
            "entries",
            "bytes",
            "evictions",
            "errors",
            "spent",
            "saved",
        ];
        let mut rows = vec![(titles.map(String::from).to_vec(), "name".to_owned())];
        for it in self {
            let counts = [
                it.hits,
                it.store_hits,
                it.misses,
                it.entries,
                it.bytes,
                it.evictions,
                it.store_errors,
            ];
            let times = [it.compute_time, it.saved_time].map(|time| format!("{time:.1?}"));
            let cells = counts.iter().map(u64::to_string).chain(times);
            rows.push((cells.collect(), printable(&it.name)));
        }
        let width = |column: usize| rows.iter().map(|row| row.0[column].chars().count()).max();
        let widths: Vec<_> = (0..titles.len()).filter_map(width).collect();
        // The name comes last, so that its length and script can't upset the columns.
        for (cells, name) in &rows {
            for (cell, width) in cells.iter().zip(&widths) {
                write!(f, "{cell:>width$}  ")?;
            }
            writeln!(f, "{name}")?;
        }
        Ok(())
    }
}
