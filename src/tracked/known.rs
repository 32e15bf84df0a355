//! The digests of files and trees by their stamps, so that nothing is hashed twice.
//!
//! They are looked for in three places: with the result that is being checked, in this process's
//! memory, and in a note in the store. Losing one costs only the time to hash again.

use std::{
    collections::HashMap,
    fs::Metadata,
    mem,
    sync::{LazyLock, Mutex, MutexGuard, PoisonError},
};

use cache_core::input;

use super::stamp;

/// Memory has two generations of this many facts, which is what fits a table of 4 MiB.
const GENERATION: usize = 114_688;

/// Whatever has this settled stamp has this digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fact {
    pub(super) stamp: u128,
    pub(super) digest: u128,
}

#[derive(Default)]
struct Memory {
    newer: HashMap<u128, u128>,
    older: HashMap<u128, u128>,
}

impl Fact {
    pub(super) const SIZE: usize = 32;

    pub(super) fn write_to(self, bytes: &mut Vec<u8>) {
        bytes.extend(self.stamp.to_le_bytes());
        bytes.extend(self.digest.to_le_bytes());
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (stamp, digest) = bytes.split_first_chunk()?;
        Some(Self {
            stamp: u128::from_le_bytes(*stamp),
            digest: u128::from_le_bytes(digest.try_into().ok()?),
        })
    }
}

impl Memory {
    fn lock() -> MutexGuard<'static, Self> {
        static MEMORY: LazyLock<Mutex<Memory>> = LazyLock::new(Mutex::default);
        MEMORY.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add(&mut self, Fact { stamp, digest }: Fact) {
        if self.newer.len() == GENERATION {
            self.older = mem::take(&mut self.newer);
        }
        self.newer.insert(stamp, digest);
    }

    fn get(&mut self, stamp: u128) -> Option<u128> {
        self.newer.get(&stamp).copied().or_else(|| {
            let digest = self.older.remove(&stamp)?;
            self.add(Fact { stamp, digest });
            Some(digest)
        })
    }
}

/// The digest for a stamp, if the result's own fact or memory has it.
pub(super) fn recall(stamp: u128, own: Option<Fact>) -> Option<u128> {
    match own {
        Some(own) if own.stamp == stamp => Some(own.digest),
        _ => Memory::lock().get(stamp),
    }
}

pub(super) fn remember(fact: Fact) {
    Memory::lock().add(fact);
}

/// The facts that the store has on a file, or on a tree and its files.
pub(super) fn load(of: &Metadata) -> impl Iterator<Item = Fact> + use<> {
    let note = input::load_note(&stamp::identity(of).to_le_bytes()).unwrap_or_default();
    let starts = (0..note.len()).step_by(Fact::SIZE);
    starts.filter_map(move |at| Fact::from_bytes(note.get(at..at + Fact::SIZE)?))
}

/// Replaces what [`load`] gives.
pub(super) fn save(of: &Metadata, facts: &[Fact]) {
    let mut note = Vec::with_capacity(facts.len() * Fact::SIZE);
    facts.iter().for_each(|fact| fact.write_to(&mut note));
    input::save_note(&stamp::identity(of).to_le_bytes(), note);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_bounded_and_keeps_what_is_in_use() {
        let mut memory = Memory::default();
        for stamp in 0..3 * GENERATION as u128 {
            let digest = stamp + 7;
            memory.add(Fact { stamp, digest });
            if stamp % 1000 == 0 {
                assert_eq!(memory.get(0), Some(7));
            }
        }
        assert_eq!(memory.get(1), None);
        assert!(memory.newer.len() + memory.older.len() <= 2 * GENERATION);
    }
}
