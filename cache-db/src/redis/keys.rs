//! The names of a store's keys. The part in braces decides a key's slot in a Cluster.

use cache_core::{
    Error,
    backend::{Address, MAX_NAME, Tables},
};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    address::{key_digest, shard_digest},
    remote::invalid,
};

/// The version of the layout in `docs/schema.md`.
const LAYOUT_VERSION: u32 = 1;
const SLOTS: u16 = 16384;

#[derive(Clone)]
pub(super) struct Keys {
    /// The prefix and the version.
    stem: String,
}

impl Keys {
    pub(super) fn new(prefix: &str) -> Result<Self, Error> {
        // Without braces, no store's pattern matches the keys of another.
        if prefix.contains(['{', '}']) || prefix.len() > MAX_NAME {
            return Err(invalid("a key prefix has no braces and at most 4 KiB"));
        }
        let stem = format!("{prefix}:{LAYOUT_VERSION}:");
        Ok(Self { stem })
    }

    pub(super) fn log(&self) -> String {
        format!("{}{{log}}", self.stem)
    }

    pub(super) fn lease(&self, name: u128) -> String {
        format!("{}{{lease.{name:032x}}}", self.stem)
    }

    /// The keys of a record's shard and of the record, which share a slot.
    pub(super) fn shard_and_record(&self, at: &Address<'_>) -> [String; 2] {
        let table = xxh3_64(at.table.as_bytes());
        let tenant = u128::from_be_bytes(shard_digest(at)) as u64;
        let shard = format!("{}{{shard.{table:016x}.{tenant:016x}}}", self.stem);
        let record = format!("{shard}:{:032x}", u128::from_be_bytes(key_digest(at.key)));
        [shard, record]
    }

    /// A `SCAN` pattern for at least the shards and records of `tables`.
    pub(super) fn pattern(&self, tables: Tables<'_>) -> String {
        let mut pattern = String::new();
        for character in self.stem.chars() {
            if "\\*?[]".contains(character) {
                pattern.push('\\');
            }
            pattern.push(character);
        }
        match tables {
            Tables::Named(name) => format!("{pattern}{{shard.{:016x}.*", xxh3_64(name.as_bytes())),
            Tables::Prefixed(_) => format!("{pattern}{{shard.*"),
        }
    }
}

/// The key of the shard that `key` is or belongs to.
pub(super) fn shard_of(key: &str) -> &str {
    key.split_inclusive('}').next().unwrap_or(key)
}

pub(super) fn slot(key: &str) -> u16 {
    let tag = key.split(['{', '}']).nth(1).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(tag.as_bytes()) % SLOTS
}
