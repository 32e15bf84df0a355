//! Items that had to leave memory while the store was failing, held until it takes them.

use std::collections::BTreeMap;

use super::item::Item;
use crate::graph::Entry;

/// It has a budget as large as memory's, which is all that can be unwritten when an outage begins.
/// Inserts during the outage return their errors.
pub(super) struct Unspilled {
    by_hash: BTreeMap<u64, Entry>,
    room: usize,
}

impl Unspilled {
    pub(super) fn new(room: usize) -> Self {
        let by_hash = BTreeMap::new();
        Self { by_hash, room }
    }

    /// Holds `entry` if there is room for it.
    pub(super) fn add(&mut self, entry: &Entry) {
        self.remove(entry.header.hash);
        if let Some(room) = self.room.checked_sub(Item::of(entry).weight()) {
            self.room = room;
            self.by_hash.insert(entry.header.hash, entry.clone());
        }
    }

    pub(super) fn remove(&mut self, hash: u64) {
        if let Some(entry) = self.by_hash.remove(&hash) {
            self.room += Item::of(&entry).weight();
        }
    }

    pub(super) fn get(&self, hash: u64) -> Option<Entry> {
        self.by_hash.get(&hash).cloned()
    }

    pub(super) fn first(&self) -> Option<Entry> {
        self.by_hash.values().next().cloned()
    }
}
