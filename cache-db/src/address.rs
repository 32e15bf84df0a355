//! The limits on a record's address and size, and the hashes that databases index it by.

use cache_core::{
    Error,
    backend::{Address, Backend, Put, Record, check_size},
};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

/// Stands in for names and keys, which may be too long for an index. They are compared too.
pub(crate) type Digest = [u8; 16];

pub(crate) fn key_digest(key: &[u8]) -> Digest {
    xxh3_128(key).to_be_bytes()
}

/// Identifies the records of one table and tenant.
pub(crate) fn shard_digest(at: &Address<'_>) -> Digest {
    digest(&[at.table.as_bytes(), at.tenant.as_bytes()])
}

/// Hashes each part after its length, so that no two lists run together.
pub(crate) fn digest(parts: &[&[u8]]) -> Digest {
    let mut hasher = Xxh3Default::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes());
        hasher.update(part);
    }
    hasher.digest128().to_be_bytes()
}

/// `limit` is the most that the store takes for a value and its basis.
pub(crate) fn check_record(at: &Address<'_>, record: &Record, limit: usize) -> Result<(), Error> {
    at.check()?;
    check_size("a value", record.value.len() + record.basis.len(), limit)
}

/// Writes a record as a batch of one.
pub(crate) fn put_one(
    store: &impl Backend,
    &at: &Address<'_>,
    record: &Record,
    replaces: u64,
) -> Result<bool, Error> {
    Ok(store.put_many(&[Put {
        at,
        record,
        replaces,
    }])? == [true])
}
