//! How keys are hashed: quickly for memory, and the same in every process for stores.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::{SharedSeed, quality::FoldHasher};
use xxhash_rust::xxh3::xxh3_128;

/// Hashes integers by value, whatever their width, so that `f::invalidate(7)` finds `7_u64`.
struct ByValue<H>(H);

macro_rules! widen {
    ($($method:ident $narrow:ty),*) => {$(
        #[inline]
        fn $method(&mut self, number: $narrow) {
            self.0.write_u64(number as u64);
        }
    )*};
}

impl<H: Hasher> Hasher for ByValue<H> {
    widen!(write_u8 u8, write_u16 u16, write_u32 u32, write_u64 u64, write_usize usize);
    widen!(write_i8 i8, write_i16 i16, write_i32 i32, write_i64 i64, write_isize isize);

    #[inline]
    fn write_u128(&mut self, number: u128) {
        let (low, high) = (number as u64, (number >> 64) as u64);
        self.0.write_u64(low);
        if high != 0 && number as i128 != i128::from(low as i64) {
            self.0.write_u64(high);
        }
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

/// The hash of a key in memory. Each function has a random seed of its own.
#[inline]
pub(crate) fn quick(seed: u64, key: &impl Hash) -> u64 {
    // The state is multiplied, so a seed of 0 must not leave it 0.
    let state = seed ^ 0x9e37_79b9_7f4a_7c15;
    let mut hasher = ByValue(FoldHasher::with_seed(state, SharedSeed::global_fixed()));
    key.hash(&mut hasher);
    hasher.finish()
}

/// The hash of a key in a store.
pub(crate) fn stable(key: &impl Hash) -> u128 {
    struct Stream(smallvec::SmallVec<[u8; 128]>);
    impl Hasher for Stream {
        #[inline]
        fn write(&mut self, bytes: &[u8]) {
            self.0.extend_from_slice(bytes);
        }
        #[inline]
        fn write_u64(&mut self, number: u64) {
            self.write(&number.to_le_bytes());
        }
        fn finish(&self) -> u64 {
            xxh3_128(&self.0) as u64
        }
    }
    let mut stream = ByValue(Stream(Default::default()));
    key.hash(&mut stream);
    xxh3_128(&stream.0.0)
}

/// How many bytes a key feeds to a hasher, which is our measure of its size.
#[inline]
pub(crate) fn size(key: &impl Hash) -> usize {
    struct Count(usize);
    impl Hasher for Count {
        fn write(&mut self, bytes: &[u8]) {
            self.0 += bytes.len();
        }
        fn finish(&self) -> u64 {
            self.0 as u64
        }
    }
    let mut count = Count(0);
    key.hash(&mut count);
    count.0
}

/// A number that differs from call to call and from process to process, forked ones too.
pub(crate) fn random() -> u64 {
    std::hash::RandomState::new()
        .hash_one((super::threads::process_id(), std::time::Instant::now()))
}

/// A random number from 0 up to 1, for sampling and jitter.
pub(crate) fn random_share() -> f64 {
    thread_local!(static STATE: std::cell::Cell<u64> = std::cell::Cell::new(random()));
    let next = STATE.with(|state| state.replace(state.get().wrapping_add(1)));
    (quick(0, &next) >> 11) as f64 / (1_u64 << 53) as f64
}
