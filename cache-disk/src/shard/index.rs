//! A shard's hash table from keys to records, which lies in the file and is used in place.
//!
//! A slot is two words: the scrambled hash and offset, and the tick of the last use. A damaged slot
//! looks taken by some other key, so it hides no slot behind it and leads to no earlier record.

use cache_signal::Mapping;

use crate::checksum::{scramble, unscramble};

pub(crate) const SLOT: u64 = 16;
const MIN_SLOTS: u64 = 8;
/// No record lies at the second word of a file.
const EMPTY: u64 = scramble(1);

/// A slot that is not empty.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub(crate) hash: u32,
    /// Where the record is, or 0 if it was removed.
    pub(crate) offset: u64,
    pub(crate) used: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Index<'a> {
    map: &'a Mapping,
    pub(crate) start: u64,
    pub(crate) slots: u64,
}

/// The fewest slots that hold so many entries.
pub(crate) fn slots_for(entries: u64) -> u64 {
    (entries * 4).div_ceil(3).next_power_of_two().max(MIN_SLOTS)
}

/// The header's word for an index.
pub(crate) fn locator(start: u64, slots: u64) -> u64 {
    pack(slots.ilog2(), start)
}

/// The bytes of an index at `start`. `slots` is at least [`slots_for`] the entries.
pub(crate) fn build(entries: &[Entry], start: u64, slots: u64) -> Vec<u8> {
    let mut table = vec![[EMPTY, 0]; slots as usize];
    let last = table.len() - 1;
    for entry in entries {
        let mut slot = entry.hash as usize & last;
        while table[slot][0] != EMPTY {
            slot = (slot + 1) & last;
        }
        table[slot] = [pack(entry.hash, entry.offset), entry.used];
    }
    let places = (start..).step_by(SLOT as usize);
    let bytes = |([word, used], at): ([u64; 2], u64)| [word ^ tie(at), used].map(u64::to_le_bytes);
    let slots: Vec<_> = table.into_iter().zip(places).map(bytes).collect();
    slots.into_flattened().into_flattened()
}

/// Ties a slot to its place in the file. A copy elsewhere would give its key two slots.
fn tie(at: u64) -> u64 {
    scramble(at).rotate_left(32)
}

fn pack(high: u32, offset: u64) -> u64 {
    scramble((u64::from(high) << 32) | (offset / 8))
}

fn unpack(word: u64) -> (u32, u64) {
    let word = unscramble(word);
    ((word >> 32) as u32, u64::from(word as u32) * 8)
}

impl<'a> Index<'a> {
    pub(crate) fn locate(map: &'a Mapping, locator: u64) -> Option<Self> {
        let (bits, start) = unpack(locator);
        let slots = 1_u32.checked_shl(bits)?.into();
        Some(Self { map, start, slots })
    }

    pub(crate) fn end(&self) -> u64 {
        self.start + self.slots * SLOT
    }

    pub(crate) fn get(&self, slot: u64) -> Option<Entry> {
        let at = self.start + slot * SLOT;
        let word = self.map.load(at) ^ tie(at);
        let ((hash, offset), used) = (unpack(word), self.map.load(at + 8));
        (word != EMPTY).then_some(Entry { hash, offset, used })
    }

    pub(crate) fn set(&self, slot: u64, entry: Entry) {
        self.touch(slot, entry.used);
        let at = self.start + slot * SLOT;
        self.map.store(at, pack(entry.hash, entry.offset) ^ tie(at));
    }

    pub(crate) fn touch(&self, slot: u64, tick: u64) {
        self.map.store(self.start + slot * SLOT + 8, tick);
    }

    /// Every slot once, in the order in which to look for `hash`.
    pub(crate) fn probe(&self, hash: u32) -> impl Iterator<Item = u64> + use<> {
        let mask = self.slots - 1;
        (0..self.slots).map(move |step| (u64::from(hash) + step) & mask)
    }

    /// The entries that lead to a record, or seem to.
    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry> + use<'a> {
        let index = *self;
        let taken = (0..self.slots).filter_map(move |slot| index.get(slot));
        taken.filter(|entry| entry.offset != 0)
    }
}
