//! What the options ask of types, and what the compiler says if one falls short.

use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};

use super::key::Owned;
use crate::{
    Key,
    engine::Codec,
    format::codec::{self, COMPACT},
    graph::Entry,
};

/// A `ttl` expression: a `Duration`, or seconds.
#[diagnostic::on_unimplemented(
    message = "a `{Self}` is not a duration",
    note = "give a literal such as \"90s\", a number of seconds, or a `Duration`"
)]
pub trait IntoTtl {
    /// The duration.
    fn into_ttl(self) -> Duration;
}

#[diagnostic::do_not_recommend]
impl IntoTtl for Duration {
    fn into_ttl(self) -> Duration {
        self
    }
}

#[diagnostic::do_not_recommend]
impl IntoTtl for &Duration {
    fn into_ttl(self) -> Duration {
        *self
    }
}

/// A constant for `capacity` or `max_memory`.
#[diagnostic::on_unimplemented(
    message = "a `{Self}` is not a number of entries or bytes",
    note = "give the constant an integer type"
)]
pub trait Count {
    /// The number.
    fn count(self) -> usize;
}

macro_rules! integers {
    ($($number:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl IntoTtl for $number {
            fn into_ttl(self) -> Duration {
                Duration::from_secs(u64::try_from(self).unwrap_or(0))
            }
        }

        #[diagnostic::do_not_recommend]
        impl Count for $number {
            fn count(self) -> usize {
                usize::try_from(self.max(0)).unwrap_or(usize::MAX)
            }
        }
    )*};
}
integers!(u8, u16, u32, u64, usize, i32, i64);

/// A path of `depends_on`.
#[diagnostic::on_unimplemented(
    message = "a `{Self}` is not a path",
    note = "give text, a `Key`, or a tuple of `Display` values such as `(\"user\", id)`"
)]
pub trait IntoPath {
    /// The path.
    fn into_path(self) -> Key;
}

#[diagnostic::do_not_recommend]
impl<T: Into<Key>> IntoPath for T {
    fn into_path(self) -> Key {
        self.into()
    }
}

/// What `persist` can keep as a value.
#[diagnostic::on_unimplemented(
    message = "`persist` cannot store a value of type `{Self}`",
    label = "needs `Serialize + DeserializeOwned`",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]` to the type, or remove `persist`"
)]
pub trait StoredValue {
    /// How it is stored with keys of type `K`.
    fn codec<K: Owned>() -> ValueCodec
    where
        Self: Clone;
}

/// How a type is stored.
pub struct ValueCodec(pub(super) Codec);

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned + Send + Sync + 'static> StoredValue for V {
    fn codec<K: Owned>() -> ValueCodec
    where
        V: Clone,
    {
        ValueCodec(Codec {
            encode: |value| {
                codec::encode(
                    value
                        .downcast_ref::<V>()
                        .expect("a table holds values of one type"),
                    COMPACT,
                )
            },
            decode: |encoded, key, header| {
                let value = codec::decode::<V>(encoded)?;
                Some(Entry::new(header(&value), key.get::<K>()?.clone(), value))
            },
        })
    }
}
