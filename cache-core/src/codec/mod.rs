//! Values and keys as bytes.
//!
//! A value is stored with a digest of all that its `Serialize` emitted, names and types included.
//! Whatever is decoded must have the same digest, so bytes of another shape are never misread.

mod digest;
mod stack;

use std::hash::Hash;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use self::{
    digest::{digest, survey},
    stack::Guarded,
};
use crate::{
    Error, ErrorKind,
    backend::{Encoding, error},
    hashing,
};

/// postcard, then what can carry the values that it can't.
pub(crate) const COMPACT: &[Encoding] =
    &[Encoding::Postcard, Encoding::MessagePack, Encoding::Json];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Encoded {
    pub(crate) bytes: Vec<u8>,
    pub(crate) encoding: Encoding,
    pub(crate) digest: u64,
}

/// Encodes in the first of `encodings` that gives the value back as it was.
pub(crate) fn encode<T>(value: &T, encodings: &[Encoding]) -> Result<Encoded, Error>
where
    T: Serialize + DeserializeOwned,
{
    let digest = digest(value)?;
    let attempts = encodings.iter().filter_map(|&encoding| {
        let bytes = write(value, encoding)?;
        Some(Encoded {
            bytes,
            encoding,
            digest,
        })
    });
    let mut faithful = attempts.filter(|encoded| decode::<T>(encoded).is_some());
    faithful.next().ok_or_else(|| {
        let name = std::any::type_name::<T>();
        let problem = format!("a value of type {name} does not survive its own serde round trip");
        error(ErrorKind::Encoding, problem)
    })
}

/// Encodes a value whose type may not be the one that reads it, so no round trip can be tried. Only
/// a self-describing encoding is then sure to be readable, but it writes `Some(None)` as `None`.
pub(crate) fn encode_unseen<T: Serialize + ?Sized>(value: &T) -> Result<Encoded, Error> {
    let (digest, has_empty_some) = survey(value)?;
    let encodings = if has_empty_some {
        COMPACT
    } else {
        &[Encoding::MessagePack]
    };
    let mut written = encodings
        .iter()
        .filter_map(|&encoding| Some((write(value, encoding)?, encoding)));
    let (bytes, encoding) = written
        .next()
        .ok_or_else(|| error(ErrorKind::Encoding, "the value cannot be serialized"))?;
    Ok(Encoded {
        bytes,
        encoding,
        digest,
    })
}

pub(crate) fn decode<T: Serialize + DeserializeOwned>(encoded: &Encoded) -> Option<T> {
    let value = read(&encoded.bytes, encoded.encoding)?;
    (digest(&value).ok()? == encoded.digest).then_some(value)
}

/// What a key or version is in a store: what it serializes to, then 16 bytes for how it hashes.
pub(crate) fn identify<T: Serialize + Hash>(key: &T) -> Option<Vec<u8>> {
    let mut bytes = write(key, Encoding::MessagePack)?;
    bytes.extend_from_slice(&hashing::stable(key).to_le_bytes());
    Some(bytes)
}

/// The key that [`identify`] gave these bytes for.
pub(crate) fn recover<T: Serialize + DeserializeOwned + Hash>(bytes: &[u8]) -> Option<T> {
    let key = read(bytes.split_last_chunk::<16>()?.0, Encoding::MessagePack)?;
    (identify(&key)? == bytes).then_some(key)
}

/// A version as the name of its shard: itself if it is a number or a short text, or else a hash.
pub(crate) fn freshness(identified: &[u8]) -> String {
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
        Encoding::Postcard => postcard::to_allocvec(value).ok(),
        Encoding::Json => serde_json::to_vec(value).ok(),
        Encoding::MessagePack => {
            // serde's buffer for `untagged` and `flatten` always claims to be human-readable.
            let writer = rmp_serde::Serializer::new(Vec::new());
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
        Encoding::Postcard => {
            let mut reader = postcard::Deserializer::from_flavor(Guarded::new(bytes));
            let value = <T as Deserialize>::deserialize(&mut reader).ok()?;
            reader.finalize().ok()?.is_empty().then_some(value)
        }
        Encoding::MessagePack => {
            let mut reader =
                rmp_serde::Deserializer::new(Guarded::new(bytes)).with_human_readable();
            <T as Deserialize>::deserialize(&mut reader).ok()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Nested(Vec<Nested>);

    #[test]
    fn bytes_that_nest_without_end_are_refused_within_a_small_stack() {
        let lists = [
            (Encoding::Postcard, &[1][..], &[0][..], &[][..]),
            (Encoding::MessagePack, &[0x91], &[0x90], &[]),
            (Encoding::Json, b"[", b"[]", b"]"),
        ];
        let check = move || {
            for (encoding, open, empty, close) in lists {
                let nested =
                    |depth| [open.repeat(depth), empty.to_vec(), close.repeat(depth)].concat();
                assert_eq!(
                    read(&nested(1), encoding),
                    Some(Nested(vec![Nested(vec![])]))
                );
                assert_eq!(read::<Nested>(&nested(1_000_000), encoding), None);
            }
        };
        let thread = std::thread::Builder::new().stack_size(640 << 10);
        thread.spawn(check).unwrap().join().unwrap();
    }
}
