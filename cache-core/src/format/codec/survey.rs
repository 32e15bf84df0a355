//! One pass over everything that a value's `Serialize` emits: types, names and contents.

use std::{fmt, marker::PhantomData};

use serde::ser::{self, Serialize};

use super::{
    branches::{Branches, Path},
    bulk,
    hash::{BYTE, Hash, Unordered},
};
use crate::{Error, ErrorKind, backend::error};

/// Each struct, enum, collection, `Some` and newtype is one level.
const MAX_DEPTH: u32 = 256;

/// What the pass finds besides the hash.
#[derive(Default)]
pub(super) struct Survey {
    /// The sum of a hash for each field that `skip_serializing_if` left out.
    pub(super) left_out: u64,
    /// There is a struct with `flatten`, which doesn't report the fields that it leaves out.
    pub(super) has_flatten: bool,
    /// There is a `Some(None)` or `Some(())`.
    pub(super) has_empty_some: bool,
    pub(super) branches: Branches,
}

impl Survey {
    pub(super) fn hash<H: Hash, T: Serialize + ?Sized>(&mut self, value: &T) -> Result<H, Error> {
        let (survey, path) = (&mut *self, Path::default());
        let hashed = value.serialize(Pass {
            survey,
            depth: 0,
            path,
            hash: PhantomData,
        });
        hashed.map_err(|cause| {
            error(
                ErrorKind::Encoding,
                format_args!("the value cannot be serialized: {cause}"),
            )
        })
    }
}

/// A thin pointer, so that a result fits in two registers.
#[derive(Debug)]
#[expect(clippy::box_collection)]
struct Refusal(Box<String>);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Refusal {}

impl ser::Error for Refusal {
    #[cold]
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self(cause.to_string().into())
    }
}

struct Pass<'a, H> {
    survey: &'a mut Survey,
    depth: u32,
    path: Path,
    hash: PhantomData<H>,
}

/// A value with parts, half hashed.
struct Compound<'a, H> {
    survey: &'a mut Survey,
    depth: u32,
    /// That of the last part.
    path: Path,
    hash: H,
    /// The hash of a map's key, until its value comes.
    key: H,
    is_empty: bool,
}

type Name = &'static str;
type Hashed<H> = Result<H, Refusal>;
type Opened<'a, H> = Result<Compound<'a, H>, Refusal>;
type Done = Result<(), Refusal>;

#[cold]
fn too_deep() -> Refusal {
    ser::Error::custom(format_args!(
        "its nesting passes the limit of {MAX_DEPTH} levels"
    ))
}

impl<'a, H: Hash> Pass<'a, H> {
    #[inline(always)]
    fn open(self, kind: u64, name: &str, variant: &str) -> Opened<'a, H> {
        if self.depth == MAX_DEPTH {
            return Err(too_deep());
        }
        let hash = H::of(kind, name.as_bytes()).then_name(variant);
        let (depth, path) = (self.depth + 1, self.path.inside());
        Ok(Compound {
            survey: self.survey,
            depth,
            path,
            hash,
            key: hash,
            is_empty: true,
        })
    }

    /// Notes which of several forms the value has here.
    #[inline(always)]
    fn branch(mut self, form: usize) -> Self {
        self.path = self.path.branch(form);
        self.survey.branches.add(self.path);
        self
    }
}

impl<H: Hash> Compound<'_, H> {
    #[inline(always)]
    fn hash_at<T: Serialize + ?Sized>(&mut self, path: Path, part: &T) -> Hashed<H> {
        part.serialize(Pass {
            survey: self.survey,
            depth: self.depth,
            path,
            hash: PhantomData,
        })
    }

    #[inline(always)]
    fn field<T: Serialize + ?Sized>(&mut self, part: &T) -> Done {
        self.path = self.path.next();
        let part = self.hash_at(self.path, part)?;
        self.hash = self.hash.then(part);
        Ok(())
    }

    #[inline(always)]
    fn around<T: Serialize + ?Sized>(mut self, part: &T) -> Hashed<H> {
        self.field(part).map(|()| self.hash)
    }

    /// Hashes an element or a key. An empty collection shows nothing of their type.
    #[inline(always)]
    fn element<T: Serialize + ?Sized>(&mut self, part: &T) -> Hashed<H> {
        if std::mem::take(&mut self.is_empty) {
            self.survey.branches.add(self.path);
        }
        self.hash_at(self.path, part)
    }
}

macro_rules! scalars {
    ($($method:ident($value:ident: $type:ty) => $kind:expr, $bytes:expr;)*) => {$(
        #[inline(always)]
        fn $method(self, $value: $type) -> Hashed<H> {
            Ok(H::of($kind, $bytes))
        }
    )*};
}

#[rustfmt::skip]
impl<'a, H: Hash> ser::Serializer for Pass<'a, H> {
    type Ok = H;
    type Error = Refusal;
    type SerializeSeq = Compound<'a, H>;
    type SerializeTuple = Compound<'a, H>;
    type SerializeTupleStruct = Compound<'a, H>;
    type SerializeTupleVariant = Compound<'a, H>;
    type SerializeMap = Compound<'a, H>;
    type SerializeStruct = Compound<'a, H>;
    type SerializeStructVariant = Compound<'a, H>;

    scalars! {
        serialize_i8(it: i8) => 1, &it.to_le_bytes();
        serialize_i16(it: i16) => 2, &it.to_le_bytes();
        serialize_i32(it: i32) => 3, &it.to_le_bytes();
        serialize_i64(it: i64) => 4, &it.to_le_bytes();
        serialize_u8(it: u8) => BYTE, &[it];
        serialize_u16(it: u16) => 6, &it.to_le_bytes();
        serialize_u32(it: u32) => 7, &it.to_le_bytes();
        serialize_u64(it: u64) => 8, &it.to_le_bytes();
        serialize_i128(it: i128) => 9, &it.to_le_bytes();
        serialize_u128(it: u128) => 10, &it.to_le_bytes();
        serialize_f32(it: f32) => 11, &it.to_le_bytes();
        serialize_f64(it: f64) => 12, &it.to_le_bytes();
        serialize_bool(it: bool) => 13, &[u8::from(it)];
        serialize_char(it: char) => 14, &u32::from(it).to_le_bytes();
        serialize_unit_struct(name: Name) => 19, name.as_bytes();
    }

    fn is_human_readable(&self) -> bool { false }
    fn serialize_str(self, text: &str) -> Hashed<H> { Ok(H::of(15, text.as_bytes())) }
    fn serialize_bytes(self, bytes: &[u8]) -> Hashed<H> { Ok(H::of(16, bytes)) }
    fn serialize_none(self) -> Hashed<H> { Ok(H::of(17, &[])) }
    fn serialize_unit(self) -> Hashed<H> { Ok(H::of(18, &[])) }
    fn serialize_seq(self, _: Option<usize>) -> Opened<'a, H> { self.open(20, "", "") }
    fn serialize_tuple(self, _: usize) -> Opened<'a, H> { self.open(22, "", "") }

    fn serialize_map(self, length: Option<usize>) -> Opened<'a, H> {
        self.survey.has_flatten |= length.is_none();
        self.open(21, "", "")
    }
    #[inline(always)]
    fn serialize_tuple_struct(self, name: Name, length: usize) -> Opened<'a, H> {
        self.branch(length).open(23, name, "")
    }
    #[inline(always)]
    fn serialize_struct(self, name: Name, _: usize) -> Opened<'a, H> { self.open(24, name, "") }
    #[inline(always)]
    fn serialize_tuple_variant(self, name: Name, index: u32, variant: Name, length: usize) -> Opened<'a, H> {
        self.branch(index as usize).branch(length).open(25, name, variant)
    }
    #[inline(always)]
    fn serialize_struct_variant(self, name: Name, index: u32, variant: Name, _: usize) -> Opened<'a, H> {
        self.branch(index as usize).open(26, name, variant)
    }
    #[inline(always)]
    fn serialize_unit_variant(self, name: Name, index: u32, variant: Name) -> Hashed<H> {
        self.branch(index as usize);
        Ok(H::of(27, name.as_bytes()).then_name(variant))
    }
    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Hashed<H> {
        let mut some = self.open(28, "", "")?;
        let inner = some.element(value)?;
        some.survey.has_empty_some |= inner == H::of(17, &[]) || inner == H::of(18, &[]);
        Ok(some.hash.then(inner))
    }
    #[inline(always)]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Hashed<H> {
        self.open(29, name, "")?.around(value)
    }
    #[inline(always)]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self, name: Name, index: u32, variant: Name, value: &T,
    ) -> Hashed<H> {
        self.branch(index as usize).open(30, name, variant)?.around(value)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, elements: I) -> Hashed<H> {
        let mut sequence = self.serialize_seq(None)?;
        if let Some(bytes) = bulk::as_bytes(&elements) {
            sequence.hash = sequence.hash.with_bytes(bytes);
        } else {
            for element in elements {
                ser::SerializeSeq::serialize_element(&mut sequence, &element)?;
            }
        }
        ser::SerializeSeq::end(sequence)
    }
}

/// Implements some of serde's traits for the parts of a value, each with the same methods.
macro_rules! parts {
    ($trait:ident $(, $others:ident)* { $($method:item)+ }) => {
        impl<H: Hash> ser::$trait for Compound<'_, H> {
            type Ok = H;
            type Error = Refusal;
            $(#[inline(always)] $method)+

            #[inline(always)]
            fn end(self) -> Hashed<H> {
                Ok(self.hash.then_name(""))
            }
        }
        parts!($($others),* { $($method)+ });
    };
    ({ $($method:item)+ }) => {};
}

parts!(SerializeTuple {
    fn serialize_element<T: Serialize + ?Sized>(&mut self, part: &T) -> Done {
        self.field(part)
    }
});

parts!(SerializeTupleStruct, SerializeTupleVariant {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, part: &T) -> Done {
        self.field(part)
    }
});

parts!(SerializeStruct, SerializeStructVariant {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: Name, part: &T) -> Done {
        self.hash = self.hash.then(H::of(15, name.as_bytes()));
        self.field(part)
    }

    fn skip_field(&mut self, name: Name) -> Done {
        // It is odd, so no number of them adds up to zero.
        let hash = Unordered::of(self.depth.into(), name.as_bytes()).0 | 1;
        self.survey.left_out = self.survey.left_out.wrapping_add(hash);
        Ok(())
    }
});

parts!(SerializeSeq {
    fn serialize_element<T: Serialize + ?Sized>(&mut self, part: &T) -> Done {
        let element = self.element(part)?;
        self.hash = self.hash.with_element(element);
        Ok(())
    }
});

parts!(SerializeMap {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Done {
        self.key = self.element(key)?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        let value = self.hash_at(self.path.next(), value)?;
        self.hash = self.hash.with_element(self.key.then(value));
        Ok(())
    }
});
