//! What a named cache holds, and how often each key was asked for.

use std::fmt;

use foldhash::HashMap;

use super::{pending::PendingItem, set::Set};
use crate::{Key, backend::Tables, base::text::printable};

/// What a [`Cache`](crate::Cache) holds and has been asked for. It prints as `write_report` writes it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The items, wherever they are.
    pub items: u64,
    /// The items in memory.
    pub in_memory: u64,
    /// The items that only the store has. With `write_through`, all that it has.
    pub in_store: u64,
    /// The gets that found no value, since the cache was built or cleared.
    pub misses: u64,
    name: String,
    gets: HashMap<Key, u64>,
}

impl Report {
    pub(super) fn new(set: &Set, mut gets: HashMap<Key, u64>, misses: u64) -> Self {
        let _lock = set.lock();
        let value_of = |pending| {
            set.revalidated(pending, &[])
                .ok()
                .filter(|it: &PendingItem| it.value.is_some())
        };
        let mut items = foldhash::HashSet::default();
        set.table.memory.sweep(|entry| {
            items.extend(value_of(PendingItem::of_entry(entry)).map(|pending| pending.terms.path));
            None
        });
        let (in_memory, mut in_store) = (items.len() as u64, 0);
        let scanned = set.table.log.backend().map(|backend| {
            backend.scan(Tables::Named(&set.table.name), &mut |at, record| {
                let pending = Key::from_bytes(at.key).and_then(|path| set.read(&path, record).ok());
                if let Some(pending) = pending.and_then(value_of) {
                    in_store += u64::from(items.insert(pending.terms.path) || set.write_through);
                }
            })
        });
        if let Some(Err(error)) = scanned {
            set.table.note_fault(&error);
        }
        let (count, name) = (items.len() as u64, set.table.identity.unique.to_string());
        for path in items {
            gets.entry(path).or_default();
        }
        Self {
            items: count,
            in_memory,
            in_store,
            misses,
            name,
            gets,
        }
    }

    /// How often this path was asked for, found or not, since the cache was built or cleared.
    pub fn accesses(&self, path: impl Into<Key>) -> u64 {
        self.gets.get(&path.into()).copied().unwrap_or(0)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            items,
            in_memory,
            in_store,
            misses,
            name,
            gets,
        } = self;
        writeln!(f, "cache: {}", printable(name))?;
        writeln!(
            f,
            "items: {items}\nin memory: {in_memory}\nin store: {in_store}\nmisses: {misses}"
        )?;
        let mut rows: Vec<_> = gets
            .iter()
            .map(|(path, &count)| (count, path.to_string()))
            .collect();
        rows.sort_unstable_by(|a, b| (b.0, &a.1).cmp(&(a.0, &b.1)));
        let width = rows
            .first()
            .map_or(0, |(most, _)| most.to_string().len())
            .max(4);
        writeln!(f, "{:>width$}  key", "gets")?;
        rows.iter()
            .try_for_each(|(count, path)| writeln!(f, "{count:>width$}  {path}"))
    }
}
