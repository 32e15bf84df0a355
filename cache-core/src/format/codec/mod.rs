//! Values and keys as bytes.
//!
//! A value is stored with a digest of all that its `Serialize` emitted, names and types included.
//! What another build or type decodes must have the same digest, so bytes are never misread.

mod basis;
mod branches;
mod bulk;
mod hash;
mod reader;
mod stack;
mod survey;
#[cfg(test)]
mod tests;

use std::hash::Hash;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub use self::basis::fatal_marks;
use self::{
    hash::{Ordered, Unordered},
    stack::{Guarded, Stack},
    survey::Survey,
};
use crate::{
    Error, ErrorKind,
    backend::{Encoding, error},
    base::build_id::build_id,
    base::hashing,
};

/// postcard, then what can carry the values that it can't.
pub(crate) const COMPACT: &[Encoding] =
    &[Encoding::Postcard, Encoding::MessagePack, Encoding::Json];

/// Up to this many bytes a round trip costs little beside the write, so it is always tried.
const ALWAYS_TRIED: usize = 4 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Encoded {
    pub(crate) bytes: Vec<u8>,
    pub(crate) encoding: Encoding,
    pub(crate) digest: Digest,
}

/// What tells whether some bytes are a value of the type that reads them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest {
    /// Of all that the value emitted.
    pub(crate) emitted: u64,
    pub(crate) extra: Extra,
}

/// What follows the notes of a record. Those of the first release have none, which is the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extra {
    /// Of the fields that the value left out, or 0 if there were none.
    left_out: u64,
    /// Of the build and the type that are known to read the bytes back, or 0 if none is.
    reader: u64,
}

impl Extra {
    pub(crate) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.reader) << 64 | u128::from(self.left_out)).to_le_bytes()
    }

    /// Reads the start of `bytes`, so that a later release can add to them.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        let both = bytes.first_chunk().copied().map_or(0, u128::from_le_bytes);
        Self {
            left_out: both as u64,
            reader: (both >> 64) as u64,
        }
    }
}

impl Digest {
    fn of<T: Serialize + ?Sized>(value: &T, survey: &mut Survey) -> Result<Self, Error> {
        let Unordered(emitted) = survey.hash(value)?;
        // What `flatten` leaves out can't be seen, so only this build is sure to leave out the same.
        let unseen = survey.has_flatten.then(build_id).flatten().unwrap_or(0);
        let left_out = survey.left_out ^ unseen as u64;
        let extra = Extra {
            left_out,
            reader: 0,
        };
        Ok(Self { emitted, extra })
    }

    /// Whether `value` is the one that this was made of.
    fn matches<T: Serialize>(self, value: &T) -> bool {
        let mut survey = Survey::default();
        Self::of(value, &mut survey).is_ok_and(|now| {
            let left_out = match self.extra.left_out {
                // It may be a record of the first release, which was bound to no build.
                0 => survey.left_out,
                _ => now.extra.left_out,
            };
            (now.emitted, left_out) == (self.emitted, self.extra.left_out)
        })
    }
}

/// A hash of this build and `T`.
fn reader_id<T>() -> Option<u64> {
    Some(hashing::quick(0, &(build_id()?, typeid::of::<T>())) | 1)
}

/// Encodes in the first of `encodings` that gives the value back as it was.
pub(crate) fn encode<T>(value: &T, encodings: &[Encoding]) -> Result<Encoded, Error>
where
    T: Serialize + DeserializeOwned,
{
    let mut survey = Survey::default();
    let mut digest = Digest::of(value, &mut survey)?;
    let reader = reader_id::<T>();
    digest.extra.reader = reader.unwrap_or(0);
    let comes_back = |bytes: &[u8], encoding| {
        let trial = || read::<T>(bytes, encoding).is_some_and(|value| digest.matches(&value));
        // The other encodings lose some values of a type, such as `Some(None)`, and keep others.
        let goes_by_type = encoding == Encoding::Postcard && digest.extra.left_out == 0;
        match reader.filter(|_| goes_by_type && bytes.len() > ALWAYS_TRIED) {
            Some(reader) => survey.branches.pass(reader, trial),
            None => trial(),
        }
    };
    write_first(value, digest, encodings, comes_back).ok_or_else(|| {
        let name = std::any::type_name::<T>();
        let problem = format!("a value of type {name} does not survive its own serde round trip");
        error(ErrorKind::Encoding, problem)
    })
}

/// Encodes a value whose type may not be the one that reads it, so no round trip can be tried. Only
/// a self-describing encoding is then sure to be readable, but it writes `Some(None)` as `None`.
pub(crate) fn encode_unseen<T: Serialize + ?Sized>(value: &T) -> Result<Encoded, Error> {
    let mut survey = Survey::default();
    let digest = Digest::of(value, &mut survey)?;
    let encodings = if survey.has_empty_some {
        COMPACT
    } else {
        &[Encoding::MessagePack]
    };
    write_first(value, digest, encodings, |_, _| true)
        .ok_or_else(|| error(ErrorKind::Encoding, "the value cannot be serialized"))
}

fn write_first<T: Serialize + ?Sized>(
    value: &T,
    digest: Digest,
    encodings: &[Encoding],
    accept: impl Fn(&[u8], Encoding) -> bool,
) -> Option<Encoded> {
    encodings.iter().find_map(|&encoding| {
        let bytes = write(value, encoding).filter(|bytes| accept(bytes, encoding))?;
        Some(Encoded {
            bytes,
            encoding,
            digest,
        })
    })
}

/// Decodes a function's result, unless its type has changed since it was written.
pub(crate) fn decode<T: Serialize + DeserializeOwned>(encoded: &Encoded) -> Option<T> {
    decode_if(encoded, |value| encoded.digest.matches(value))
}

/// Decodes an item of a named cache or a source. That may be another program's, or the only copy
/// within reach, so the fields that were left out don't count.
pub(crate) fn decode_item<T: Serialize + DeserializeOwned>(encoded: &Encoded) -> Option<T> {
    let emitted = Unordered(encoded.digest.emitted);
    decode_if(encoded, |value| {
        Survey::default().hash(value).ok() == Some(emitted)
    })
}

fn decode_if<T: DeserializeOwned>(encoded: &Encoded, fits: impl FnOnce(&T) -> bool) -> Option<T> {
    let value = read(&encoded.bytes, encoded.encoding)?;
    let is_our_own = reader_id::<T>() == Some(encoded.digest.extra.reader);
    (is_our_own || fits(&value)).then_some(value)
}

/// A digest of all that `value` emits, in order. It is the same in every process and build, and can
/// stand for equality. `None` if the value can't be serialized or is nested too deeply.
pub(crate) fn ordered_digest<T: Serialize + ?Sized>(value: &T) -> Option<u128> {
    let Ordered(digest) = Survey::default().hash(value).ok()?;
    Some(digest)
}

/// Like [`ordered_digest`], but the order within a sequence or map makes no difference, and only 64
/// bits are used.
pub(crate) fn unordered_digest<T: Serialize + ?Sized>(value: &T) -> Option<u128> {
    let Unordered(digest) = Survey::default().hash(value).ok()?;
    Some(digest.into())
}

/// What a key or version is in a store: what it serializes to, then 16 bytes for how it hashes.
pub(crate) fn identify<T: Serialize + Hash>(key: &T) -> Option<Vec<u8>> {
    identify_hashed(key, hashing::stable(key))
}

/// The same for a caller that has the key's stable hash.
pub(crate) fn identify_hashed<T: Serialize>(key: &T, stable_hash: u128) -> Option<Vec<u8>> {
    let mut bytes = write(key, Encoding::MessagePack)?;
    bytes.extend_from_slice(&stable_hash.to_le_bytes());
    Some(bytes)
}

/// The key that [`identify`] gave these bytes for.
pub(crate) fn recover<T: Serialize + DeserializeOwned + Hash>(bytes: &[u8]) -> Option<T> {
    let key = read(bytes.split_last_chunk::<16>()?.0, Encoding::MessagePack)?;
    (identify(&key)? == bytes).then_some(key)
}

/// Versions as the name of their shard: a single one itself if it is a number or a short text, or else a hash.
pub(crate) fn freshness(versions: &[Vec<u8>]) -> String {
    let [identified] = versions else {
        return format!("{:032x}", hashing::stable(&versions));
    };
    let identified = &identified[..];
    let serialized = identified
        .split_last_chunk::<16>()
        .map_or(identified, |split| split.0);
    read::<i64>(serialized, Encoding::MessagePack)
        .map(|number| number.to_string())
        .or_else(|| read::<String>(serialized, Encoding::MessagePack))
        .filter(|text| (1..=64).contains(&text.len()))
        .unwrap_or_else(|| format!("{:016x}", xxhash_rust::xxh3::xxh3_64(identified)))
}

fn write<T: Serialize + ?Sized>(value: &T, encoding: Encoding) -> Option<Vec<u8>> {
    match encoding {
        Encoding::Bytes => None,
        Encoding::Postcard => match bulk::as_bytes(&value) {
            Some(bytes) => Some([&postcard::to_allocvec(&bytes.len()).ok()?, bytes].concat()),
            None => postcard::to_allocvec(value).ok(),
        },
        Encoding::Json => serde_json::to_vec(value).ok(),
        Encoding::MessagePack => {
            // serde's buffer for `untagged` and `flatten` always claims to be human-readable.
            let writer = rmp_serde::Serializer::new(Vec::with_capacity(64));
            let mut writer = writer.with_struct_map().with_human_readable();
            value.serialize(&mut writer).ok()?;
            Some(writer.into_inner())
        }
    }
}

fn read<T: DeserializeOwned>(bytes: &[u8], encoding: Encoding) -> Option<T> {
    match encoding {
        Encoding::Bytes => None,
        // serde_json limits nesting by itself.
        Encoding::Json => serde_json::from_slice(bytes).ok(),
        Encoding::Postcard => reader::read(bytes),
        Encoding::MessagePack => {
            let mut reader =
                rmp_serde::Deserializer::new(Guarded(bytes, Stack::here())).with_human_readable();
            <T as Deserialize>::deserialize(&mut reader).ok()
        }
    }
}
