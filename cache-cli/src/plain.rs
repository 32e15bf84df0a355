//! Plain bytes in a store, as programs in other languages use it.

use std::{path::Path, time::UNIX_EPOCH};

use cache_core::{
    Error, ErrorKind,
    backend::{Address, Backend, Found, Position, Record, Tables, error},
    store,
};
use cache_disk::DiskStore;

/// The address of a bind value under a freshness that was read just now.
pub fn address<'a>([table, tenant, freshness]: [&'a str; 3], key: &'a [u8]) -> Address<'a> {
    let read_at = UNIX_EPOCH.elapsed().map_or(1, |now| now.as_nanos() as u64);
    Address {
        table,
        tenant,
        freshness,
        read_at,
        key,
    }
}

/// The content at an address, or the reason that there is none.
pub fn get(store: &dyn Backend, at: &Address<'_>) -> Result<Result<Vec<u8>, &'static str>, Error> {
    Ok(match store.get(at)? {
        Found::Record(record) => Ok(record.value),
        Found::Nothing => Err("cache not found"),
        Found::OtherFreshness => Err("freshness changed"),
    })
}

/// Stores content in place of whatever was at the address.
pub fn set(store: &dyn Backend, at: &Address<'_>, value: Vec<u8>) -> Result<(), Error> {
    let record = Record {
        value,
        moment: at.read_at,
        ..Record::default()
    };
    // Only a concurrent call with a later freshness can refuse it, and would have removed it too.
    store.put(at, &record, u64::MAX).map(drop)
}

/// The store for `Init` and `INIT`.
pub fn open(dir: &Path, megabytes: i64, cap: f64) -> Result<DiskStore, Error> {
    let Ok(megabytes @ 1..) = u64::try_from(megabytes) else {
        let message = format_args!("max_size must be at least 1 MB, not {megabytes}");
        return Err(error(ErrorKind::InvalidInput, message));
    };
    let builder = DiskStore::builder(dir).max_size(megabytes.saturating_mul(1 << 20));
    builder.cap(cap).open()
}

/// The store in `dir` for upkeep, which must not evict by a budget that its owners didn't choose.
pub fn open_unlimited(dir: &Path) -> Result<DiskStore, Error> {
    DiskStore::builder(dir).budget(u64::MAX).open()
}

/// Removes a table, also from the memory of the Rust programs that persist results in the folder.
pub fn delete(disk: &DiskStore, table: &str) -> Result<(), Error> {
    if disk.changes(None)?.position == Position::ABSENT {
        return disk.clear(Tables::Named(table));
    }
    store::clear_table(&store::new(open_unlimited(disk.dir())?), table)
}
