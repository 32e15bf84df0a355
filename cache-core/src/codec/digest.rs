//! A hash of everything that a value's `Serialize` emits: types, names and contents.
//!
//! Sequences and maps hash the same in any order, since a `HashSet` is read back in another.

use std::{cell::Cell, fmt};

use serde::ser::{self, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Error, ErrorKind, backend::error};

/// Each struct, enum, collection, `Some` and newtype is one level.
const MAX_DEPTH: u32 = 256;

pub(super) fn digest<T: Serialize + ?Sized>(value: &T) -> Result<u64, Error> {
    survey(value).map(|(digest, _)| digest)
}

/// The digest, and whether there is a `Some(None)` or `Some(())` in the value.
pub(super) fn survey<T: Serialize + ?Sized>(value: &T) -> Result<(u64, bool), Error> {
    let empty_some = &Cell::new(false);
    match value.serialize(Digest {
        depth: 0,
        empty_some,
    }) {
        Ok(digest) => Ok((digest, empty_some.get())),
        Err(cause) => Err(error(
            ErrorKind::Encoding,
            format_args!("the value cannot be serialized: {cause}"),
        )),
    }
}

#[derive(Debug)]
struct Refusal(String);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Refusal {}

impl ser::Error for Refusal {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self(cause.to_string())
    }
}

type Hashed = Result<u64, Refusal>;

#[inline]
fn chain(before: u64, bytes: impl AsRef<[u8]>) -> u64 {
    // xxh3 merely adds its seed to a short input, so small numbers are spread out first.
    xxh3_64_with_seed(bytes.as_ref(), before.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[derive(Clone, Copy)]
struct Digest<'a> {
    depth: u32,
    empty_some: &'a Cell<bool>,
}

/// A value with parts, half hashed.
struct Compound<'a> {
    inside: Digest<'a>,
    hash: u64,
    /// The hash of a map's key, until its value comes.
    key: u64,
}

impl<'a> Digest<'a> {
    fn open(self, kind: u64, name: &str, variant: &str) -> Opened<'a> {
        if self.depth == MAX_DEPTH {
            return Err(Refusal(format!(
                "its nesting passes the limit of {MAX_DEPTH} levels"
            )));
        }
        let inside = Self {
            depth: self.depth + 1,
            ..self
        };
        let hash = chain(chain(kind, name), variant);
        Ok(Compound {
            inside,
            hash,
            key: 0,
        })
    }
}

impl Compound<'_> {
    #[inline]
    fn then<T: Serialize + ?Sized>(&mut self, part: &T) -> Result<(), Refusal> {
        self.hash = chain(self.hash, part.serialize(self.inside)?.to_le_bytes());
        Ok(())
    }

    fn around<T: Serialize + ?Sized>(mut self, part: &T) -> Hashed {
        self.then(part).map(|()| self.hash)
    }
}

macro_rules! numbers {
    ($($kind:literal $method:ident $number:ty),*) => {$(
        #[inline]
        fn $method(self, number: $number) -> Hashed {
            Ok(chain($kind, number.to_le_bytes()))
        }
    )*};
}

type Name = &'static str;
type Opened<'a> = Result<Compound<'a>, Refusal>;

#[rustfmt::skip]
impl<'a> ser::Serializer for Digest<'a> {
    type Ok = u64;
    type Error = Refusal;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    numbers!(1 serialize_i8 i8, 2 serialize_i16 i16, 3 serialize_i32 i32, 4 serialize_i64 i64);
    numbers!(5 serialize_u8 u8, 6 serialize_u16 u16, 7 serialize_u32 u32, 8 serialize_u64 u64);
    numbers!(9 serialize_i128 i128, 10 serialize_u128 u128, 11 serialize_f32 f32, 12 serialize_f64 f64);

    fn is_human_readable(&self) -> bool { false }
    fn serialize_bool(self, value: bool) -> Hashed { Ok(chain(13, [u8::from(value)])) }
    fn serialize_char(self, value: char) -> Hashed { Ok(chain(14, u32::from(value).to_le_bytes())) }
    fn serialize_str(self, value: &str) -> Hashed { Ok(chain(15, value)) }
    fn serialize_bytes(self, value: &[u8]) -> Hashed { Ok(chain(16, value)) }
    fn serialize_none(self) -> Hashed { Ok(chain(17, "")) }
    fn serialize_unit(self) -> Hashed { Ok(chain(18, "")) }
    fn serialize_unit_struct(self, name: Name) -> Hashed { Ok(chain(19, name)) }
    fn serialize_seq(self, _: Option<usize>) -> Opened<'a> { self.open(20, "", "") }
    fn serialize_map(self, _: Option<usize>) -> Opened<'a> { self.open(21, "", "") }
    fn serialize_tuple(self, _: usize) -> Opened<'a> { self.open(22, "", "") }
    fn serialize_tuple_struct(self, name: Name, _: usize) -> Opened<'a> { self.open(23, name, "") }
    fn serialize_struct(self, name: Name, _: usize) -> Opened<'a> { self.open(24, name, "") }

    fn serialize_tuple_variant(self, name: Name, _: u32, variant: Name, _: usize) -> Opened<'a> {
        self.open(25, name, variant)
    }
    fn serialize_struct_variant(self, name: Name, _: u32, variant: Name, _: usize) -> Opened<'a> {
        self.open(26, name, variant)
    }
    fn serialize_unit_variant(self, name: Name, _: u32, variant: Name) -> Hashed {
        Ok(chain(chain(27, name), variant))
    }
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Hashed {
        let some = self.open(28, "", "")?;
        let inner = value.serialize(some.inside)?;
        self.empty_some.update(|seen| seen || inner == chain(17, "") || inner == chain(18, ""));
        Ok(chain(some.hash, inner.to_le_bytes()))
    }
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Hashed {
        self.open(29, name, "")?.around(value)
    }
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self, name: Name, _: u32, variant: Name, value: &T,
    ) -> Hashed {
        self.open(30, name, variant)?.around(value)
    }
}

/// Implements one of serde's traits for the parts of a value.
macro_rules! parts {
    ($trait:ident: $(fn $method:ident($self:ident, $($name:ident,)? ; $part:ident) $body:block)+) => {
        impl ser::$trait for Compound<'_> {
            type Ok = u64;
            type Error = Refusal;
            $(
                #[inline]
                fn $method<T>(&mut $self, $($name: Name,)? $part: &T) -> Result<(), Refusal>
                where T: Serialize + ?Sized $body
            )+
            fn end(self) -> Hashed {
                Ok(chain(self.hash, ""))
            }
        }
    };
}

parts!(SerializeTuple: fn serialize_element(self, ; part) { self.then(part) });
parts!(SerializeTupleStruct: fn serialize_field(self, ; part) { self.then(part) });
parts!(SerializeTupleVariant: fn serialize_field(self, ; part) { self.then(part) });
parts!(SerializeStruct: fn serialize_field(self, name, ; part) { self.then(name).and(self.then(part)) });
parts!(SerializeStructVariant: fn serialize_field(self, name, ; part) { self.then(name).and(self.then(part)) });
parts!(SerializeSeq: fn serialize_element(self, ; part) {
    self.hash = self.hash.wrapping_add(part.serialize(self.inside)?);
    Ok(())
});
parts!(SerializeMap:
    fn serialize_key(self, ; key) {
        self.key = key.serialize(self.inside)?;
        Ok(())
    }
    fn serialize_value(self, ; value) {
        let pair = chain(self.key, value.serialize(self.inside)?.to_le_bytes());
        self.hash = self.hash.wrapping_add(pair);
        Ok(())
    }
);
