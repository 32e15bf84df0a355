//! A list without repeats, in the order of first arrival.

use hashbrown::HashTable;
use smallvec::SmallVec;

/// Up to this length a search beats a table.
const SHORT: usize = 8;

#[derive(Clone)]
pub(crate) struct Distinct<T> {
    items: SmallVec<[(u64, T); 2]>,
    index: HashTable<usize>,
}

impl<T> Default for Distinct<T> {
    fn default() -> Self {
        Self {
            items: SmallVec::new(),
            index: HashTable::new(),
        }
    }
}

impl<T> Distinct<T> {
    /// Adds `item`, or hands it back together with the one that it repeats.
    pub(crate) fn add(
        &mut self,
        hash: u64,
        item: T,
        same: impl Fn(&T, &T) -> bool,
    ) -> Option<(&mut T, T)> {
        let Self { items, index } = self;
        let repeats = |&at: &usize| items[at].0 == hash && same(&items[at].1, &item);
        let found = match items.len() {
            ..=SHORT => (0..items.len()).find(repeats),
            _ => index.find(hash, repeats).copied(),
        };
        if let Some(at) = found {
            return Some((&mut items[at].1, item));
        }
        items.push((hash, item));
        if items.len() > SHORT {
            for at in index.len()..items.len() {
                index.insert_unique(items[at].0, at, |&at| items[at].0);
            }
        }
        None
    }

    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.items.iter().map(|(_, item)| item)
    }

    /// It allocates once, where collecting would have to shrink what it had allocated.
    #[inline]
    pub(crate) fn take_boxed(&mut self) -> Box<[T]> {
        let mut items = Vec::with_capacity(self.items.len());
        items.extend(self.items.drain(..).map(|(_, item)| item));
        self.index = HashTable::new();
        items.into()
    }

    pub(crate) fn into_items(self) -> impl Iterator<Item = T> {
        self.items.into_iter().map(|(_, item)| item)
    }
}
