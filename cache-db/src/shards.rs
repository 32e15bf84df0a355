//! Walking, clearing and sweeping the records of an SQL database, a bounded statement at a time.
//!
//! A shard is the records of one table and tenant under one freshness. Retiring it takes one row
//! update and hides its records at once, however many they are. Sweeps delete them later.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cache_core::{
    Error,
    backend::{Address, Record, Tables},
};

/// The version of the schema in `docs/schema.md`.
pub(crate) const SCHEMA_VERSION: i64 = 1;
/// The most bytes in a value and its basis.
pub(crate) const MAX_VALUE: usize = 256 << 20;
/// The most rows that one statement reads or deletes.
pub(crate) const PAGE_ROWS: i64 = 512;
/// A page of records ends with the one that takes it past this size.
pub(crate) const PAGE_BYTES: i64 = 1 << 20;
/// The log keeps this many marks, or `MARKS_PER_RECORD` for each record if that is more.
pub(crate) const MIN_MARKS: i64 = 1 << 21;
pub(crate) const MARKS_PER_RECORD: i64 = 4;
/// Far fewer than `PAGE_ROWS`, so that sweeping outruns writing.
const PUTS_PER_SWEEP: u64 = 64;

/// A shard that is not retired.
pub(crate) struct Shard {
    pub(crate) id: i64,
    pub(crate) digest: Vec<u8>,
    pub(crate) table: String,
    pub(crate) tenant: String,
    pub(crate) freshness: String,
}

impl Shard {
    pub(crate) fn address<'a>(&'a self, key: &'a [u8]) -> Address<'a> {
        Address {
            table: &self.table,
            tenant: &self.tenant,
            freshness: &self.freshness,
            read_at: 0,
            key,
        }
    }
}

/// A record in a page.
pub(crate) struct Entry {
    pub(crate) digest: Vec<u8>,
    pub(crate) key: Vec<u8>,
    pub(crate) record: Record,
}

/// The statements that each database supplies. Pages are in order of digest.
pub(crate) trait Shards {
    fn shards_after(&self, digest: &[u8]) -> Result<Vec<Shard>, Error>;

    fn records_after(&self, shard: &Shard, digest: &[u8]) -> Result<Vec<Entry>, Error>;

    fn retire(&self, shards: &[i64]) -> Result<(), Error>;

    /// Deletes a page each of retired and expired records. Says whether retired ones may be left.
    fn sweep(&self) -> Result<bool, Error>;
}

pub(crate) fn scan(
    store: &impl Shards,
    tables: Tables<'_>,
    visit: &mut dyn FnMut(&Address<'_>, Record),
) -> Result<(), Error> {
    for_each_page(store, tables, |shards| {
        for shard in shards {
            let mut page = store.records_after(shard, &[])?;
            while let Some(last) = page.last().map(|entry| entry.digest.clone()) {
                for entry in page {
                    visit(&shard.address(&entry.key), entry.record);
                }
                page = store.records_after(shard, &last)?;
            }
        }
        Ok(())
    })
}

pub(crate) fn clear(store: &impl Shards, tables: Tables<'_>) -> Result<(), Error> {
    for_each_page(store, tables, |shards| {
        store.retire(&shards.iter().map(|shard| shard.id).collect::<Vec<_>>())
    })?;
    while store.sweep()? {}
    Ok(())
}

fn for_each_page(
    store: &impl Shards,
    tables: Tables<'_>,
    mut each: impl FnMut(&[Shard]) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut page = store.shards_after(&[])?;
    while let Some(last) = page.last().map(|shard| shard.digest.clone()) {
        page.retain(|shard| tables.include(&shard.table));
        if !page.is_empty() {
            each(&page)?;
        }
        page = store.shards_after(&last)?;
    }
    Ok(())
}

/// Makes writers pay for reclaiming room, beginning with the first write of a process.
#[derive(Default)]
pub(crate) struct Sweeper(AtomicU64);

impl Sweeper {
    /// Counts some writes, and says how many sweeps they owe.
    pub(crate) fn owed_by(&self, puts: usize) -> u64 {
        let before = self.0.fetch_add(puts as u64, Relaxed);
        (before + puts as u64).div_ceil(PUTS_PER_SWEEP) - before.div_ceil(PUTS_PER_SWEEP)
    }
}
