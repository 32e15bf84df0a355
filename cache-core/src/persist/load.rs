//! Reads records, and asks the logs what has been invalidated since each was written.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{
    Place, RecordMeta,
    decode::{Dates, Start},
};
use crate::{
    Error,
    base::cause::{Cause, Reason},
    format::{
        backend::{Found, Record},
        tag::{self, Tag},
    },
    graph::Dependency,
    revision::{self, LogFollower, Revision},
    table::Table,
};

type Few<T> = SmallVec<[T; 1]>;

/// What a place held.
pub(crate) struct Loaded {
    pub(crate) record: Option<Record>,
    pub(crate) examined: Result<Examined, Reason>,
}

/// What is known of a record of this code. The engine decides whether that makes it valid.
pub(crate) struct Examined {
    pub(crate) meta: RecordMeta,
    /// The dependencies that were invalidated since the record was written, each with the tag.
    pub(crate) invalidated: Vec<(Dependency, Tag)>,
    /// The revision up to which `invalidated` is complete.
    pub(crate) verified_at: Revision,
}

impl Examined {
    fn new(meta: RecordMeta, verified_at: Revision) -> Self {
        Self {
            meta,
            invalidated: Vec::new(),
            verified_at,
        }
    }
}

pub(crate) fn get(table: &Table, place: &Place) -> Result<Record, Reason> {
    let backend = table.log.backend().ok_or(Cause::NeverComputed)?;
    record_in(
        backend
            .get(&place.address(table))
            .map_err(|error| fault(table, &error))?,
    )
}

fn record_in(found: Found) -> Result<Record, Reason> {
    match found {
        Found::Record(record) => Ok(record),
        Found::Nothing => Err(Cause::NeverComputed.into()),
        Found::OtherFreshness => Err(Cause::VersionChanged.into()),
    }
}

/// A record that nothing has invalidated, if the store can give it without a wait.
#[inline]
pub(crate) fn load_at_once(table: &Table, place: &Place) -> Option<Loaded> {
    let log = &table.log;
    let record = log.backend()?.get_at_once(&place.address(table))?;
    let applied = log.is_current().then(|| log.position()).flatten()?;
    let start = Start::read(&record.basis).ok()?;
    // Another log may be on the network, and news that we have yet to apply would count against it.
    let &[since] = &start.logs[..] else {
        return None;
    };
    (since.epoch == applied.epoch && since.sequence <= applied.sequence).then_some(())?;
    let (verified_at, mut dates) = (revision::now(), Dates::new());
    let meta = start.finish(table, &mut dates).ok()?;
    dates
        .iter()
        .all(|(of, _)| Arc::ptr_eq(of, log))
        .then_some(())?;
    let mut examined = Examined::new(meta, verified_at);
    if !log.ends_at(since) {
        let mut all = [Ok((examined, dates))];
        ask_log(table, log, &mut all);
        let [asked] = all;
        examined = asked.ok().filter(|it| it.0.invalidated.is_empty())?.0;
    }
    Some(Loaded {
        record: Some(record),
        examined: Ok(examined),
    })
}

/// Reads and examines some places, with one request for the records and one to each log.
pub(crate) fn load(table: &Table, places: &[Arc<Place>]) -> Few<Loaded> {
    let loaded = load_once(table, places);
    // A result that was replaced during the read has its new record there by now.
    let was_replaced = |(loaded, place): (&Loaded, &Arc<Place>)| {
        let mut invalidated = loaded.examined.iter().flat_map(|it| &it.invalidated);
        invalidated.any(|&(_, tag)| Some(tag) == place.key_tag.map(tag::replaced))
    };
    match loaded.iter().zip(places).any(was_replaced) {
        true => load_once(table, places),
        false => loaded,
    }
}

fn load_once(table: &Table, places: &[Arc<Place>]) -> Few<Loaded> {
    let before = revision::now();
    let records: Few<_> = match (places, table.log.backend()) {
        ([_, _, ..], Some(backend)) => {
            let addresses: Vec<_> = places.iter().map(|place| place.address(table)).collect();
            match backend
                .get_many(&addresses)
                .map_err(|error| fault(table, &error))
            {
                Ok(found) => found.into_iter().map(record_in).collect(),
                Err(reason) => smallvec![Err(reason); places.len()],
            }
        }
        _ => places.iter().map(|place| get(table, place)).collect(),
    };
    let examined = examine_all(
        table,
        records.iter().map(|it| it.as_ref().map_err(Reason::clone)),
    );
    let loaded =
        records
            .into_iter()
            .zip(examined)
            .zip(places)
            .map(|((record, mut examined), place)| {
                // A replacement is announced after its record is written, so it doesn't count against that
                // record. One that we learn of during the read may be newer, and does.
                if let (Ok(examined), Some(replaced)) =
                    (&mut examined, place.key_tag.map(tag::replaced))
                    && !revision::invalidated_since(replaced ^ table.log.salt, before)
                {
                    examined.invalidated.retain(|&(_, tag)| tag != replaced);
                }
                Loaded {
                    record: record.ok(),
                    examined,
                }
            });
    loaded.collect()
}

pub(crate) fn examine(table: &Table, record: &Record) -> Result<Examined, Reason> {
    examine_all(table, [Ok(record)].into_iter()).remove(0)
}

fn examine_all<'a>(
    table: &Table,
    records: impl Iterator<Item = Result<&'a Record, Reason>>,
) -> Few<Result<Examined, Reason>> {
    let decode = |record: Result<&Record, Reason>| {
        let mut dates = Dates::new();
        let meta = Start::read(&record?.basis)?.finish(table, &mut dates)?;
        Ok((meta, dates))
    };
    let decoded: Few<_> = records.map(decode).collect();
    let mut logs = Few::<Arc<LogFollower>>::new();
    for (log, since) in decoded.iter().flatten().flat_map(|(_, dates)| dates) {
        log.catch_up_to(*since);
        if !logs.iter().any(|known| Arc::ptr_eq(known, log)) {
            logs.push(log.clone());
        }
    }
    // Later invalidations reach the invalidation table through the followers.
    let verified_at = revision::now();
    let examined = |(meta, dates)| (Examined::new(meta, verified_at), dates);
    let mut all: Few<_> = decoded.into_iter().map(|it| it.map(examined)).collect();
    for log in &logs {
        ask_log(table, log, &mut all);
    }
    all.into_iter()
        .map(|it| it.map(|(examined, _)| examined))
        .collect()
}

/// Fills in what `log` has invalidated, for the records that are dated by it.
fn ask_log(table: &Table, log: &Arc<LogFollower>, all: &mut [Result<(Examined, Dates), Reason>]) {
    let is_here = |dependency: &&Dependency| Arc::ptr_eq(dependency.log(), log);
    let (mut dated, mut tags) = (Few::new(), Vec::new());
    for record in all {
        let Ok((examined, dates)) = record else {
            continue;
        };
        let dates = dates
            .iter()
            .filter(|(of, since)| Arc::ptr_eq(of, log) && !log.ends_at(*since));
        let dates: Few<_> = dates.map(|&(_, since)| since).collect();
        if !dates.is_empty() {
            examined
                .meta
                .dependencies
                .iter()
                .filter(is_here)
                .for_each(|it| it.stored_tags(|tag| tags.push(tag)));
            dated.push((record, dates));
        }
    }
    if dated.is_empty() {
        return;
    }
    tags.sort_unstable();
    tags.dedup();
    let stamps = log.stamps(&tags).map_err(|error| fault(table, &error));
    for (record, dates) in dated {
        let stamps = stamps.as_ref().map_err(Reason::clone).and_then(|stamps| {
            let covering = stamps.as_ref().filter(|stamps| {
                let remembered = stamps.floor..=stamps.position.sequence;
                dates.iter().all(|since| {
                    since.epoch == stamps.position.epoch && remembered.contains(&since.sequence)
                })
            });
            covering.ok_or_else(|| Cause::Unproven.about("the log doesn't go back so far"))
        });
        match (stamps, &mut *record) {
            (
                Ok(stamps),
                Ok((
                    Examined {
                        meta, invalidated, ..
                    },
                    _,
                )),
            ) => {
                let latest = |tag| tags.binary_search(&tag).map_or(0, |at| stamps.latest[at]);
                for dependency in meta.dependencies.iter().filter(is_here) {
                    dependency.stored_tags(|tag| {
                        let is_later = dates.iter().any(|since| latest(tag) > since.sequence);
                        invalidated.extend(is_later.then(|| (dependency.clone(), tag)));
                    });
                }
            }
            (Err(reason), _) => *record = Err(reason),
            (_, Err(_)) => {}
        }
    }
}

fn fault(table: &Table, error: &Error) -> Reason {
    table.note_fault(error);
    Cause::Unproven.about(error)
}
