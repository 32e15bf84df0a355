//! Floats in keys, which count by their bits.

use std::{
    hash::{Hash, Hasher},
    sync::Arc,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A float, or something that holds only floats.
pub trait Bits: Send + Sync + 'static {
    /// Hashes the bits.
    fn hash_bits(&self, hasher: &mut impl Hasher);
    /// Compares the bits.
    fn same_bits(&self, other: &Self) -> bool;
}

/// What a reference to floats can point to.
pub trait LendableBits: Bits + ToOwned<Owned: Bits + Clone> {}
impl<U: Bits + ToOwned<Owned: Bits + Clone> + ?Sized> LendableBits for U {}

macro_rules! bits {
    ($([$($generics:tt)*] $type:ty: |$a:ident, $h:ident| $hash:expr, |$b:ident| $same:expr;)*) => {$(
        impl<$($generics)*> Bits for $type {
            #[inline]
            fn hash_bits(&self, $h: &mut impl Hasher) {
                let $a = self;
                $hash;
            }
            #[inline]
            fn same_bits(&self, $b: &Self) -> bool {
                let $a = self;
                $same
            }
        }
    )*};
}

bits! {
    [] f32: |a, h| a.to_bits().hash(h), |b| a.to_bits() == b.to_bits();
    [] f64: |a, h| a.to_bits().hash(h), |b| a.to_bits() == b.to_bits();
    [T: Bits] [T]:
        |a, h| { a.len().hash(h); a.iter().for_each(|item| item.hash_bits(h)) },
        |b| a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.same_bits(b));
    [T: Bits] Vec<T>: |a, h| a[..].hash_bits(h), |b| a[..].same_bits(b);
    [T: Bits, const N: usize] [T; N]: |a, h| a[..].hash_bits(h), |b| a[..].same_bits(b);
    [T: Bits + ?Sized] Box<T>: |a, h| T::hash_bits(a, h), |b| T::same_bits(a, b);
    [T: Bits + ?Sized] Arc<T>: |a, h| T::hash_bits(a, h), |b| T::same_bits(a, b);
    [T: Bits] Option<T>: |a, h| a.as_slice().hash_bits(h), |b| a.as_slice().same_bits(b.as_slice());
    [T: Bits] (T, T):
        |a, h| [&a.0, &a.1].iter().for_each(|item| item.hash_bits(h)),
        |b| a.0.same_bits(&b.0) && a.1.same_bits(&b.1);
    [T: Bits] (T, T, T):
        |a, h| [&a.0, &a.1, &a.2].iter().for_each(|item| item.hash_bits(h)),
        |b| a.0.same_bits(&b.0) && a.1.same_bits(&b.1) && a.2.same_bits(&b.2);
}

/// Kept floats.
#[derive(Clone)]
pub struct ByBits<T>(pub(super) T);

impl<T: std::fmt::Debug> std::fmt::Debug for ByBits<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl<T: Bits> Hash for ByBits<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash_bits(hasher);
    }
}

impl<T: Bits> Eq for ByBits<T> {}
impl<T: Bits> PartialEq for ByBits<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.same_bits(&other.0)
    }
}

impl<T: Serialize> Serialize for ByBits<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for ByBits<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self)
    }
}
