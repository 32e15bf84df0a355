//! The two ways to combine what a value emits into a hash.

use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128, xxh3_128_with_seed};

/// The kind of a `u8`.
pub(super) const BYTE: u64 = 5;

pub(super) trait Hash: Copy + PartialEq {
    /// A name or a scalar. `kind` tells apart the methods of `Serializer`.
    fn of(kind: u64, bytes: &[u8]) -> Self;
    fn then_name(self, name: &str) -> Self;
    fn then(self, part: Self) -> Self;
    /// Adds an element of a sequence or an entry of a map.
    fn with_element(self, element: Self) -> Self;
    /// Adds the elements of a sequence of `u8`.
    fn with_bytes(self, bytes: &[u8]) -> Self;
}

/// The same for a sequence or map in any order, since a `HashSet` is read back in another.
/// Records hold this hash, so it must never change.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Unordered(pub(super) u64);

// Inlining lets the compiler work out the hashes of names.
impl Hash for Unordered {
    #[inline(always)]
    fn of(kind: u64, bytes: &[u8]) -> Self {
        // xxh3 merely adds its seed to a short input, so small numbers are spread out first.
        Self(xxh3_64_with_seed(
            bytes,
            kind.wrapping_mul(0x9e37_79b9_7f4a_7c15),
        ))
    }

    #[inline(always)]
    fn then_name(self, name: &str) -> Self {
        Self::of(self.0, name.as_bytes())
    }

    #[inline(always)]
    fn then(self, part: Self) -> Self {
        Self::of(self.0, &part.0.to_le_bytes())
    }

    #[inline(always)]
    fn with_element(self, element: Self) -> Self {
        Self(self.0.wrapping_add(element.0))
    }

    fn with_bytes(self, bytes: &[u8]) -> Self {
        let hash = |byte: u8| Self::of(BYTE, &[byte]);
        if bytes.len() < 1024 {
            return bytes
                .iter()
                .map(|&byte| hash(byte))
                .fold(self, Self::with_element);
        }
        let table: [Self; 256] = std::array::from_fn(|byte| hash(byte as u8));
        bytes
            .iter()
            .map(|&byte| table[usize::from(byte)])
            .fold(self, Self::with_element)
    }
}

/// Wide enough to stand for equality.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Ordered(pub(super) u128);

impl Hash for Ordered {
    #[inline]
    fn of(kind: u64, bytes: &[u8]) -> Self {
        Self(xxh3_128_with_seed(bytes, Unordered::of(kind, &[]).0))
    }

    #[inline]
    fn then_name(self, name: &str) -> Self {
        self.then(Self::of(0, name.as_bytes()))
    }

    #[inline]
    fn then(self, part: Self) -> Self {
        Self(xxh3_128(
            [self.0, part.0].map(u128::to_le_bytes).as_flattened(),
        ))
    }

    #[inline]
    fn with_element(self, element: Self) -> Self {
        self.then(element)
    }

    fn with_bytes(self, bytes: &[u8]) -> Self {
        self.then(Self::of(0, bytes))
    }
}
