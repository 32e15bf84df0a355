//! Results in a store: writing them, and reading them back with proof that they still hold.

pub(crate) mod lease;
mod notes;

use std::sync::Arc;

pub(crate) use self::notes::{Notes, StoredReading};
use crate::{
    Error,
    backend::{Address, Found, Record},
    cause::{Cause, Reason},
    clock::{self, NEVER, Time},
    codec::Encoded,
    entry::Head,
    graph::{self, Part},
    ledger::{self, Tick},
    table::Table,
};

/// The tenant of a table that has none.
pub(crate) const NO_TENANT: &str = "default";
/// The freshness of a table whose records each carry their own version.
pub(crate) const CONSTANT: &str = "current";

/// Where a result is kept within its table.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) tenant: String,
    pub(crate) freshness: String,
    /// When the freshness was read, or 0 to look without using or removing anything.
    pub(crate) read_at: Time,
    pub(crate) key: Vec<u8>,
}

/// A record of this build.
pub(crate) struct Fetched {
    pub(crate) value: Encoded,
    pub(crate) notes: Notes,
    /// Parts with marks that were invalidated since the record was written, and those marks.
    pub(crate) moved: Vec<(Part, u64)>,
    /// The tick up to which `moved` is complete.
    pub(crate) checked: Tick,
}

impl Place {
    pub(crate) fn address<'a>(&'a self, table: &'a Table) -> Address<'a> {
        let Self {
            tenant,
            freshness,
            read_at,
            key,
        } = self;
        Address {
            table: &table.name,
            tenant,
            freshness,
            read_at: clock::to_wall(*read_at),
            key,
        }
    }

    /// The place of a record that goes with this one. No key ends in `suffix`, but by a hash's chance.
    pub(crate) fn beside(&self, suffix: &str) -> Self {
        Self {
            key: [&self.key, suffix.as_bytes()].concat(),
            ..self.clone()
        }
    }
}

/// Reads a record. It may block.
pub(crate) fn get(table: &Table, place: &Place) -> Result<Record, Reason> {
    let backend = table.link.backend().ok_or(Cause::NeverComputed)?;
    match backend.get(&place.address(table)) {
        Ok(Found::Record(record)) => Ok(record),
        Ok(Found::Nothing) => Err(Cause::NeverComputed.into()),
        Ok(Found::OtherFreshness) => Err(Cause::VersionChanged.into()),
        Err(error) => Err(fault(table, &error)),
    }
}

/// Checks a record's code, and asks the logs what has been invalidated since. It may block.
pub(crate) fn examine(table: &Table, record: &mut Record) -> Result<Fetched, Reason> {
    let (notes, logs) = Notes::decode(&record.basis, &table.link)?;
    for (link, _) in &logs {
        link.catch_up_now();
    }
    // From this tick on, the links carry whatever the logs are about to leave out.
    let checked = ledger::now();
    let mut moved = Vec::new();
    for (link, since) in &logs {
        let mut asked = Vec::new();
        let mut seen = foldhash::HashSet::default();
        for part in notes
            .parts
            .iter()
            .filter(|part| Arc::ptr_eq(part.link(), link))
        {
            part.any_stored_mark(|mark| {
                asked.extend(seen.insert(mark).then_some((part, mark)));
                false
            });
        }
        let marks: Vec<_> = asked.iter().map(|&(_, mark)| mark).collect();
        let answers = link
            .moved(*since, &marks)
            .map_err(|error| fault(table, &error))?;
        let answers =
            answers.ok_or_else(|| Cause::Unproven.about("the log doesn't go back so far"))?;
        let asked = asked.into_iter().zip(answers).filter(|&(_, moved)| moved);
        moved.extend(asked.map(|((part, mark), _)| (part.clone(), mark)));
    }
    let bytes = std::mem::take(&mut record.value);
    let value = Encoded {
        bytes,
        encoding: record.encoding,
        digest: notes.digest,
    };
    Ok(Fetched {
        value,
        notes,
        moved,
        checked,
    })
}

/// Which of two records for one place prevails.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    /// This record's own.
    pub(crate) moment: Time,
    /// The latest moment of a record that it may displace.
    pub(crate) replaces: Time,
}

/// Writes a result whose run `began` then, unless it no longer holds or a later one is there, and
/// tells whether it did. It may block.
pub(crate) fn save(
    table: &Table,
    place: &Place,
    head: &Head,
    value: Encoded,
    began: Time,
    Order { moment, replaces }: Order,
) -> Result<bool, Error> {
    let (Some(backend), Some(basis)) = (table.link.backend(), &head.basis) else {
        return Ok(false);
    };
    let Some(readings) = basis
        .versions
        .as_deref()
        .map_or(Some(vec![]), StoredReading::all)
    else {
        table.counters.rare.not_persisted.add(1);
        return Ok(false);
    };
    let parts = graph::flatten(basis);
    let notes = Notes {
        digest: value.digest,
        began,
        deadline: head.deadline,
        parts,
        readings,
    };
    // The positions come first: if the result holds after that, it holds up to them.
    let notes = notes.encode()?;
    if !head.holds(&table.identity) {
        return Ok(false);
    }
    let useless_at = clock::to_wall(table.useless_at(head.deadline));
    let record = Record {
        value: value.bytes,
        encoding: value.encoding,
        basis: notes,
        moment: clock::to_wall(moment),
        expires_at: (useless_at != NEVER).then_some(useless_at),
    };
    backend.put(&place.address(table), &record, clock::to_wall(replaces))
}

pub(crate) fn fault(table: &Table, error: &Error) -> Reason {
    table.note_fault(error);
    Cause::Unproven.about(error)
}
