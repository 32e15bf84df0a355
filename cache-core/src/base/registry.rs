//! A list of things that doesn't keep them alive.

use std::sync::{Arc, Weak};

pub(crate) struct Registry<T: ?Sized>(Vec<Weak<T>>);

impl<T: ?Sized> Registry<T> {
    pub(crate) const fn new() -> Self {
        Self(Vec::new())
    }

    pub(crate) fn add(&mut self, item: Weak<T>) {
        // Pruning only before the list grows keeps the cost constant per item.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|item| item.strong_count() > 0);
        }
        self.0.push(item);
    }

    pub(crate) fn live(&self) -> Vec<Arc<T>> {
        self.0.iter().filter_map(Weak::upgrade).collect()
    }
}
