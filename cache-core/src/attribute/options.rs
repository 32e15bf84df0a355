//! What the options `ttl` and `persist` ask of types, and what the compiler says if one falls short.

use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};

use super::{key::Owned, run::value_of, version::Serial};
use crate::{
    call::Codec,
    codec::{self, COMPACT},
    entry::Entry,
};

/// A `ttl` expression: a `Duration`, or seconds.
#[diagnostic::on_unimplemented(
    message = "a `ttl` cannot be a `{Self}`",
    note = "give text such as \"90s\", a number of seconds, or a `Duration`"
)]
pub trait IntoTtl {
    /// The duration.
    fn into_ttl(self) -> Duration;
}

impl IntoTtl for Duration {
    fn into_ttl(self) -> Duration {
        self
    }
}

macro_rules! seconds {
    ($($number:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl IntoTtl for $number {
            fn into_ttl(self) -> Duration {
                Duration::from_secs(u64::try_from(self).unwrap_or(0))
            }
        }
    )*};
}
seconds!(u8, u16, u32, u64, usize, i32, i64);

/// What `persist` can keep as a key or version.
#[diagnostic::on_unimplemented(
    message = "`persist` needs the function's arguments and version to be `Serialize`",
    label = "one of them is not",
    note = "add `#[derive(serde::Serialize)]` to its type, or name a key that is with `key = ..`"
)]
pub trait StoredKey {
    /// What it is in a store.
    fn identify(&self) -> Option<Vec<u8>>;
}

#[diagnostic::do_not_recommend]
impl<K: Owned + Serialize> StoredKey for K {
    fn identify(&self) -> Option<Vec<u8>> {
        codec::identify(self)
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
    fn codec<K: Owned>() -> ValueCodec;
}

/// How a type is stored.
pub struct ValueCodec(pub(super) Codec);

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned + Send + Sync + 'static> StoredValue for V {
    fn codec<K: Owned>() -> ValueCodec {
        ValueCodec(Codec {
            encode: |value| codec::encode(value_of::<V>(value), COMPACT),
            decode: |value, head, key| {
                Some(Entry::new(
                    head,
                    key.get::<K>()?.clone(),
                    codec::decode::<V>(value)?,
                ))
            },
        })
    }
}

/// Fails to compile unless a version and its arguments can be stored.
pub fn persistable<A, T>(_: Serial<A>, _: Serial<T>)
where
    (A, T): StoredKey,
{
}
