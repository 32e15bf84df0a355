//! An item from memory or from the store, on its way to being an entry.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::item::Item;
use crate::{
    Key,
    base::cause::Reason,
    engine::{ItemTerms, OwnWrite, Revalidated},
    format::{
        backend::{Encoding, Record},
        codec::Encoded,
    },
    graph::{Entry, EntryHeader, Identity, VersionList},
    persist::Examined,
};

pub(super) struct PendingItem {
    pub(super) terms: ItemTerms,
    pub(super) value: Option<Arc<Encoded>>,
    pub(super) is_stored: bool,
    /// The entry that it was made of, while it still says the same.
    unchanged: Option<Entry>,
}

impl PendingItem {
    pub(super) fn without_value(terms: ItemTerms) -> Self {
        Self {
            terms,
            value: None,
            is_stored: false,
            unchanged: None,
        }
    }

    pub(super) fn of_entry(entry: &Entry) -> Self {
        let (item, path) = (Item::of(entry), entry.payload.key().get());
        Self {
            terms: ItemTerms::of_header(path.expect("a set's keys are paths"), &entry.header),
            value: item.value.clone(),
            is_stored: item.is_stored.load(Relaxed),
            unchanged: Some(entry.clone()),
        }
    }

    pub(super) fn of_record(path: &Key, record: Record, examined: Examined) -> Self {
        let (bytes, encoding, digest) = (record.value, record.encoding, examined.meta.digest);
        Self {
            terms: ItemTerms::of_record(path, examined),
            value: (encoding != Encoding::Bytes).then(|| {
                Arc::new(Encoded {
                    bytes,
                    encoding,
                    digest,
                })
            }),
            is_stored: true,
            unchanged: None,
        }
    }

    pub(super) fn depend_on(&mut self, header: &EntryHeader) {
        self.terms.depend_on(header);
        self.unchanged = None;
    }

    /// Whether it has neither a value nor terms, and only stands for a path that others depend on.
    pub(super) fn is_bare(&self) -> bool {
        self.value.is_none() && self.terms.are_none()
    }

    pub(super) fn revalidate(
        mut self,
        set: &Identity,
        own: Option<OwnWrite<'_>>,
        fetch: &dyn Fn(&Key) -> Option<ItemTerms>,
    ) -> Result<Self, Reason> {
        if self.terms.revalidate(set, own, fetch)? == Revalidated::Rebuilt {
            self.unchanged = None;
        }
        Ok(self)
    }

    pub(super) fn into_entry(mut self, hash: u64) -> Entry {
        self.unchanged
            .take()
            .unwrap_or_else(|| self.entry(hash, None))
    }

    pub(super) fn entry(&self, hash: u64, restored: Option<Arc<VersionList>>) -> Entry {
        let item = Item {
            value: self.value.clone(),
            is_stored: self.is_stored.into(),
        };
        Entry::new(
            self.terms.header(hash, restored),
            self.terms.path.clone(),
            item,
        )
    }
}
