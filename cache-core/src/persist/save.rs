//! Writes results as records.

use std::{borrow::Cow, time::Duration};

use super::{Place, RecordMeta, StoredRead};
use crate::{
    Error,
    base::clock::{self, NEVER, Time},
    format::{
        backend::{Put, Record},
        codec::Encoded,
    },
    graph::{self, Arguments, CutoffView, EntryHeader, Owner},
    table::Table,
};

/// Nothing tells a store that a build is gone, so a record that is bound to one lasts this long.
const BUILD_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);

/// A result on its way to the store.
pub(crate) struct Write<'a> {
    pub(crate) place: &'a Place,
    pub(crate) header: &'a EntryHeader,
    pub(crate) value: Encoded,
    /// When its run began.
    pub(crate) began: Time,
    pub(crate) order: Order,
}

/// Which of two records for one place prevails.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    /// This record's own.
    pub(crate) moment: Time,
    /// The latest moment of a record that it may displace.
    pub(crate) replaces: Time,
}

/// A record with its place, and the latest moment that it may displace.
type Prepared<'a> = (Cow<'a, Place>, Record, u64);

/// Writes a result unless it is no longer valid or a later one is there, and tells whether it did.
pub(crate) fn save(table: &Table, write: Write<'_>) -> Result<bool, Error> {
    match (table.log.backend(), prepare(table, write)?) {
        (Some(backend), Some((place, record, replaces))) => {
            backend.put(&place.address(table), &record, replaces)
        }
        _ => Ok(false),
    }
}

/// The same for several results, in one request.
pub(crate) fn save_all(table: &Table, mut writes: Vec<Write<'_>>) -> Result<Vec<bool>, Error> {
    let (Some(backend), 2..) = (table.log.backend(), writes.len()) else {
        return writes.drain(..).map(|write| save(table, write)).collect();
    };
    let prepared = writes
        .into_iter()
        .map(|write| prepare(table, write))
        .collect::<Result<Vec<_>, _>>()?;
    let puts = prepared.iter().flatten();
    let puts = puts.map(|(place, record, replaces)| Put {
        at: place.address(table),
        record,
        replaces: *replaces,
    });
    let mut written = backend.put_many(&puts.collect::<Vec<_>>())?.into_iter();
    Ok(prepared
        .iter()
        .map(|it| it.is_some() && written.next() == Some(true))
        .collect())
}

fn prepare<'a>(table: &Table, write: Write<'a>) -> Result<Option<Prepared<'a>>, Error> {
    let Write {
        place,
        header,
        value,
        began,
        order,
    } = write;
    let view = header
        .extras()
        .and_then(|it| it.cutoff_view.as_ref())
        .filter(|view| table.identity.owner != Owner::Set && is_restorable(view));
    let (node, deadline) = match (view, &header.dependencies) {
        (Some(view), _) => (&view.dependencies, view.deadline),
        (None, Some(node)) => (node, header.deadline),
        (None, None) => return Ok(None),
    };
    let Some(reads) = node
        .versions
        .as_deref()
        .map_or(Some(vec![]), StoredRead::all)
    else {
        table.counters.rare.not_persisted.add(1);
        return Ok(None);
    };
    let dependencies = graph::flatten(node);
    let is_bound = table.identity.owner != Owner::Set
        && dependencies
            .iter()
            .filter_map(|it| it.identity())
            .any(|of| of.is_bound_to_build);
    // The logs' positions come first: if the result is valid after that, it is valid up to them.
    let meta = RecordMeta {
        digest: value.digest,
        began,
        deadline,
        dependencies,
        reads,
    }
    .encode()?;
    if !header.is_valid(&table.identity) {
        return Ok(None);
    }
    let end_of_build = if is_bound {
        clock::after(began, BUILD_LIFE)
    } else {
        NEVER
    };
    let expires_at = clock::to_wall(table.hard_expiry(deadline).min(end_of_build));
    let record = Record {
        value: value.bytes,
        encoding: value.encoding,
        basis: meta,
        moment: clock::to_wall(order.moment),
        expires_at: (expires_at != NEVER).then_some(expires_at),
    };
    let place = match is_bound && !table.identity.is_bound_to_build {
        true => Cow::Owned(place.for_this_build()),
        false => Cow::Borrowed(place),
    };
    Ok(Some((place, record, clock::to_wall(order.replaces))))
}

/// Whether another process can call each `cutoff` function in `view`.
fn is_restorable(view: &CutoffView) -> bool {
    let mut reads = view.dependencies.versions.iter().flat_map(|it| it.reads());
    reads.all(|read| read.slot.is_restorable || !matches!(read.slot.arguments, Arguments::Cutoff))
}
