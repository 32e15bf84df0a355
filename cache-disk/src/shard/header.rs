//! The start of a shard file: what it is, whose it is, and the words that change.

use std::io;

use cache_signal::OpenFile;

use crate::{
    checksum::{agrees, checksum, words},
    names::Names,
};

const MAGIC: [u8; 8] = *b"vcshard\n";
const FORMAT: u64 = 1;

// The offsets of the words after the magic, the format and the checksum.
pub(crate) const SALT: u64 = 24;
/// Where the index is, and its size.
pub(crate) const INDEX: u64 = 40;
/// How many of its slots are not empty.
pub(crate) const FILLED: u64 = 48;
/// Bytes that nothing points to any more.
pub(crate) const DEAD: u64 = 56;
/// Counts uses, which puts them in order whatever the clock does.
pub(crate) const TICK: u64 = 64;
/// The latest time at which a user of this shard read its freshness.
pub(crate) const READ_AT: u64 = 72;
/// When the shard was last used.
pub(crate) const USED_AT: u64 = 80;
const NAMES: u64 = 88;

#[derive(Clone, Debug)]
pub(crate) struct Header {
    pub(crate) names: Names,
    /// Random. Seeds the hashes of keys and the checksums of records.
    pub(crate) salt: u64,
    /// The two times, as of reading the header.
    pub(crate) read_at: u64,
    pub(crate) used_at: u64,
}

/// What a file that is named like a shard turns out to be.
#[derive(Debug)]
pub(crate) enum Content {
    Shard(Header),
    /// Made by a store, but of no use, for this reason.
    Unreadable(&'static str),
    /// Possibly someone else's.
    Foreign,
}

/// The length of the header of a shard whose names have `names` bytes in all.
pub(crate) fn header_len(names: usize) -> u64 {
    (NAMES + names as u64).next_multiple_of(16)
}

impl Header {
    pub(crate) fn len(&self) -> u64 {
        header_len(self.texts().iter().map(|text| text.len()).sum())
    }

    fn texts(&self) -> [&str; 3] {
        [&self.names.table, &self.names.tenant, &self.names.freshness]
    }

    /// The header of a file with `records` records and this word for its index.
    pub(crate) fn encode(&self, index: u64, records: u64) -> Vec<u8> {
        let [table, tenant, freshness] = self.texts().map(|text| text.len() as u64);
        let lengths = table | tenant << 16 | freshness << 32;
        let names = self.texts().concat();
        let sum = checksum(names.as_bytes(), self.salt ^ lengths);
        let fixed = [u64::from_le_bytes(MAGIC), FORMAT, sum, self.salt, lengths];
        let changing = [index, records, 0, records, self.read_at, self.used_at];
        let all = fixed.into_iter().chain(changing);
        let mut bytes: Vec<u8> = all
            .flat_map(u64::to_le_bytes)
            .chain(names.bytes())
            .collect();
        bytes.resize(self.len() as usize, 0);
        bytes
    }

    pub(crate) fn read(file: &OpenFile) -> io::Result<Content> {
        let read = |wanted: u64| {
            let mut bytes = vec![0; wanted.min(file.metadata().len()) as usize];
            file.read_at(&mut bytes, 0).map(|()| bytes)
        };
        let mut bytes = read(512)?;
        let [magic, format, sum, salt, lengths, .., read_at, used_at] = words::<11>(&bytes);
        if magic.to_le_bytes() != MAGIC {
            return Ok(without_magic(&bytes));
        } else if format != FORMAT {
            return Ok(Content::Unreadable("its format is unknown"));
        }
        let [table, tenant, freshness] =
            [0, 16, 32].map(|shift| (lengths >> shift) as u16 as usize);
        let end = NAMES as usize + table + tenant + freshness;
        if end > bytes.len() {
            bytes = read(end as u64)?;
        }
        let decode = || {
            let text = bytes.get(NAMES as usize..end)?;
            let text = str::from_utf8(text).ok();
            let text =
                text.filter(|text| agrees(sum, checksum(text.as_bytes(), salt ^ lengths)))?;
            let (table, rest) = text.split_at_checked(table)?;
            let (tenant, freshness) = rest.split_at_checked(tenant)?;
            let [table, tenant, freshness] = [table, tenant, freshness].map(str::to_owned);
            let names = Names {
                table,
                tenant,
                freshness,
            };
            Some(Content::Shard(Self {
                names,
                salt,
                read_at,
                used_at,
            }))
        };
        Ok(decode().unwrap_or(Content::Unreadable("its header is damaged")))
    }
}

/// A shard that was cut short, had a byte changed or was zeroed by a power loss is still ours.
fn without_magic(bytes: &[u8]) -> Content {
    let wrong = bytes.iter().zip(MAGIC).filter(|(a, b)| *a != b).count();
    let tolerated = usize::from(bytes.len() >= MAGIC.len());
    if wrong <= tolerated || bytes.iter().all(|&byte| byte == 0) {
        Content::Unreadable("its header is damaged")
    } else {
        Content::Foreign
    }
}

/// A time from a file. One in the future comes from a clock that has been stepped, and is void.
pub(crate) fn unless_future(stored: u64, now: u64) -> u64 {
    if stored > now { 0 } else { stored }
}
