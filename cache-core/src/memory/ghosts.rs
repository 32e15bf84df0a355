//! What the eviction policy remembers of keys that have left, in four bytes each.

use super::queues::{Queue, Stamp};

const WAYS: usize = 8;
/// About this many keys are remembered for each entry in memory.
const PER_ENTRY: usize = 2;

/// The queue that a key left, and when it had last joined that.
#[derive(Clone, Copy)]
pub(super) struct Ghost {
    pub(super) queue: Queue,
    pub(super) stamp: Stamp,
}

/// Bits of the key's hash with the queue in the lowest, and the stamp. All zeroes stand for none.
type Slot = (u16, Stamp);

/// Sets of slots, each with its newest first. Two keys may be mistaken for each other.
#[derive(Default)]
pub(super) struct Ghosts(Vec<[Slot; WAYS]>);

impl Ghosts {
    /// Notes a key that leaves a memory of `entries`.
    pub(super) fn put(&mut self, hash: u64, ghost: Ghost, entries: usize) {
        let wanted = (entries * PER_ENTRY).div_ceil(WAYS);
        // Under a budget in bytes the number of entries wavers, which shouldn't make us forget.
        if !(wanted.div_ceil(2)..=4 * wanted).contains(&self.0.len()) {
            self.0 = vec![Default::default(); wanted];
        }
        if let Some(set) = self.set(hash) {
            set.copy_within(..WAYS - 1, 1);
            set[0] = (
                print(hash) | u16::from(ghost.queue == Queue::Main),
                ghost.stamp,
            );
        }
    }

    /// Forgets a key, and tells what was known of it.
    pub(super) fn take(&mut self, hash: u64) -> Option<Ghost> {
        let set = self.set(hash)?;
        let at = set.iter().position(|slot| slot.0 & !1 == print(hash))?;
        let (bits, stamp) = std::mem::take(&mut set[at]);
        set[at..].rotate_left(1);
        let queue = [Queue::Small, Queue::Main][usize::from(bits & 1)];
        Some(Ghost { queue, stamp })
    }

    fn set(&mut self, hash: u64) -> Option<&mut [Slot; WAYS]> {
        let at = (u64::from(hash as u32) * self.0.len() as u64) >> 32;
        self.0.get_mut(at as usize)
    }
}

fn print(hash: u64) -> u16 {
    ((hash >> 40) as u16 & !1).max(2)
}
