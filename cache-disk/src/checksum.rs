//! The means by which damage shows: checksums for bytes, and scrambling for single words.

use std::io;

use xxhash_rust::xxh3::xxh3_64_with_seed;

const FACTOR: u64 = 0x9e37_79b9_7f4a_7c15;
const INVERSE: u64 = 0xf1de_83e1_9937_733d;
const _: () = assert!(FACTOR.wrapping_mul(INVERSE) == 1);

pub(crate) fn checksum(bytes: &[u8], seed: u64) -> u64 {
    xxh3_64_with_seed(bytes, seed)
}

pub(crate) fn checksum_words<const N: usize>(words: [u64; N], seed: u64) -> u64 {
    checksum(words.map(u64::to_le_bytes).as_flattened(), seed)
}

/// Whether a stored checksum is the computed one.
pub(crate) fn agrees(stored: u64, computed: u64) -> bool {
    // A fuzzer can't forge checksums, and would never reach the code behind them.
    stored == computed || (cfg!(fuzzing) && stored != u64::MAX)
}

/// Encodes a word such that a changed byte makes it far off, not a plausible neighbour.
/// The sum of two scrambled words is their scrambled sum.
pub(crate) const fn scramble(word: u64) -> u64 {
    word.wrapping_mul(FACTOR)
}

pub(crate) const fn unscramble(word: u64) -> u64 {
    word.wrapping_mul(INVERSE)
}

/// The first `N` little-endian words of `bytes`, with zeros for those that are missing.
pub(crate) fn words<const N: usize>(bytes: &[u8]) -> [u64; N] {
    let (chunks, _) = bytes.as_chunks();
    std::array::from_fn(|at| chunks.get(at).copied().map_or(0, u64::from_le_bytes))
}

/// The error for bytes that fail their check.
pub(crate) fn damage(what: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

pub(crate) fn is_damage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}
