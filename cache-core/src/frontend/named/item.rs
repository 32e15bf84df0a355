//! An item as memory holds it.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use crate::{base::hashing, format::codec::Encoded, graph::Entry};

/// What memory holds under a path.
pub(super) struct Item {
    /// `None` for an item that has terms but no value yet.
    pub(super) value: Option<Arc<Encoded>>,
    pub(super) is_stored: AtomicBool,
}

impl Clone for Item {
    fn clone(&self) -> Self {
        Self {
            value: self.value.clone(),
            is_stored: self.is_stored.load(Relaxed).into(),
        }
    }
}

impl Item {
    pub(super) fn of(entry: &Entry) -> &Self {
        entry.value()
    }

    pub(super) fn weight(&self) -> usize {
        self.value
            .as_ref()
            .map_or(0, |value| value.bytes.len())
            .max(1)
    }
}

/// A number that no other making of an item has, in any process.
pub(super) fn birth() -> u64 {
    static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(hashing::random()));
    NEXT.fetch_add(1, Relaxed)
}
