//! Turns any table, tenant or freshness into a file name that is safe on every system.

use cache_core::backend::Address;
use xxhash_rust::xxh3::xxh3_128;

const MAX_PLAIN: usize = 100;
const MAX_HINT: usize = 48;

/// The names of a shard, in full.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Names {
    pub(crate) table: String,
    pub(crate) tenant: String,
    pub(crate) freshness: String,
}

impl Names {
    pub(crate) fn of(at: &Address<'_>) -> Self {
        Self {
            table: at.table.to_owned(),
            tenant: at.tenant.to_owned(),
            freshness: at.freshness.to_owned(),
        }
    }

    pub(crate) fn address<'a>(&'a self, read_at: u64, key: &'a [u8]) -> Address<'a> {
        let Self {
            table,
            tenant,
            freshness,
        } = self;
        Address {
            table,
            tenant,
            freshness,
            read_at,
            key,
        }
    }

    pub(crate) fn are_of(&self, at: &Address<'_>) -> bool {
        self.table == at.table && self.tenant == at.tenant && self.freshness == at.freshness
    }
}

/// A plain name as it is, and any other as a readable hint, `~` and its hash.
pub(crate) fn escape(name: &str) -> String {
    if is_plain(name) {
        return name.to_owned();
    }
    let readable = |c: char| {
        if c.is_ascii_alphanumeric() || c == '-' {
            c
        } else {
            '_'
        }
    };
    let hint: String = name.chars().take(MAX_HINT).map(readable).collect();
    format!("{hint}~{:032x}", xxh3_128(name.as_bytes()))
}

/// Whether [`escape`] could have given this.
pub(crate) fn is_escaped(file_name: &str) -> bool {
    let is_hash = |text: &str| text.len() == 32 && text.bytes().all(|b| b.is_ascii_hexdigit());
    is_plain(file_name) || (file_name.split_once('~')).is_some_and(|(_, hash)| is_hash(hash))
}

fn is_plain(name: &str) -> bool {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'.');
    (1..=MAX_PLAIN).contains(&name.len())
        && name.bytes().all(is_allowed)
        && !name.starts_with('.')
        && !name.ends_with('.')
        && !is_windows_device(name)
}

fn is_windows_device(name: &str) -> bool {
    let stem = name.split_once('.').map_or(name, |(stem, _)| stem);
    matches!(
        stem.as_bytes(),
        b"con"
            | b"prn"
            | b"aux"
            | b"nul"
            | [b'c', b'o', b'm', b'0'..=b'9']
            | [b'l', b'p', b't', b'0'..=b'9']
    )
}
