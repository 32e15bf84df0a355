//! The bytes of one record: a head of six words, then value, basis and key.

use cache_core::backend::{Encoding, Record};

use crate::checksum::{agrees, checksum, checksum_words};

pub(crate) const HEAD: u64 = 48;
const VALUE_BITS: u32 = 48;
const EXPIRES: u64 = 1 << 56;

/// A head that has passed its own checksum, so that its lengths are safe to act on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    body_sum: u64,
    moment: u64,
    pub(crate) expires_at: Option<u64>,
    encoding: Encoding,
    pub(super) value: u64,
    pub(super) basis: u64,
    key: u64,
}

/// A record that has passed both checksums.
#[derive(Debug)]
pub(crate) struct Stored {
    pub(crate) head: Head,
    body: Vec<u8>,
}

/// The length of what [`encode`] gives.
pub(crate) fn encoded_len(key: &[u8], record: &Record) -> u64 {
    HEAD + ((record.value.len() + record.basis.len() + key.len()) as u64).next_multiple_of(8)
}

pub(crate) fn encode(key: &[u8], record: &Record, salt: u64) -> Vec<u8> {
    let len = encoded_len(key, record) as usize;
    let mut bytes = Vec::with_capacity(len);
    for part in [&[0; HEAD as usize][..], &record.value, &record.basis, key] {
        bytes.extend_from_slice(part);
    }
    let head = Head {
        body_sum: checksum(&bytes[HEAD as usize..], 0),
        moment: record.moment,
        expires_at: record.expires_at,
        encoding: record.encoding,
        value: record.value.len() as u64,
        basis: record.basis.len() as u64,
        key: key.len() as u64,
    };
    bytes[..HEAD as usize].copy_from_slice(head.encode(salt).as_flattened());
    bytes.resize(len, 0);
    bytes
}

impl Head {
    fn encode(&self, salt: u64) -> [[u8; 8]; 6] {
        let expires = self.expires_at.map_or(0, |_| EXPIRES);
        let value = self.value | (self.encoding as u64) << VALUE_BITS | expires;
        let (expiry, lengths) = (self.expires_at.unwrap_or(0), self.key | self.basis << 32);
        let sum = checksum_words([self.body_sum, self.moment, expiry, lengths, value], salt);
        [sum, self.body_sum, self.moment, expiry, lengths, value].map(u64::to_le_bytes)
    }

    pub(crate) fn decode(words: [u64; 6], salt: u64) -> Option<Self> {
        let [sum, rest @ ..] = words;
        let [body_sum, moment, expiry, lengths, value] = rest;
        let head = Self {
            body_sum,
            moment,
            expires_at: (value & EXPIRES != 0).then_some(expiry),
            encoding: Encoding::from_number((value >> VALUE_BITS) as u8)?,
            value: value & ((1 << VALUE_BITS) - 1),
            basis: lengths >> 32,
            key: lengths & u64::from(u32::MAX),
        };
        agrees(sum, checksum_words(rest, salt)).then_some(head)
    }

    pub(crate) fn body_len(&self) -> u64 {
        self.value + self.basis + self.key
    }

    /// The room that the record takes in its file.
    pub(crate) fn len(&self) -> u64 {
        HEAD + self.body_len().next_multiple_of(8)
    }

    /// `body` has [`Self::body_len`] bytes.
    pub(crate) fn with_body(self, body: Vec<u8>) -> Option<Stored> {
        agrees(self.body_sum, checksum(&body, 0)).then_some(Stored { head: self, body })
    }
}

impl Stored {
    pub(crate) fn key(&self) -> &[u8] {
        &self.body[(self.head.value + self.head.basis) as usize..]
    }

    pub(crate) fn moment(&self) -> u64 {
        self.head.moment
    }

    /// Appends the record as it was in its file.
    pub(crate) fn append_to(&self, bytes: &mut Vec<u8>, salt: u64) {
        let end = bytes.len() + self.head.len() as usize;
        bytes.extend_from_slice(self.head.encode(salt).as_flattened());
        bytes.extend_from_slice(&self.body);
        bytes.resize(end, 0);
    }

    pub(crate) fn into_record(self) -> Record {
        let Self { head, mut body } = self;
        let basis = body[head.value as usize..][..head.basis as usize].to_vec();
        body.truncate(head.value as usize);
        Record {
            value: body,
            encoding: head.encoding,
            basis,
            moment: head.moment,
            expires_at: head.expires_at,
        }
    }
}
