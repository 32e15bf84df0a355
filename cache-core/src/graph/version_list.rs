//! The list of all version reads below a result.

use std::{mem, sync::Arc};

use super::{Distinct, VersionRead};
use crate::base::{clock::Time, hashing};

/// Lists up to this length are copied into their dependents', and longer ones are shared.
const INLINE: usize = 16;

/// In the order first read, so the function's own come first.
pub(crate) struct VersionList {
    pub(crate) items: Box<[ListItem]>,
    /// When the latest of them was read.
    pub(crate) newest: Time,
    /// How many levels of shared lists lie below.
    pub(crate) depth: u32,
}

#[derive(Clone)]
pub(crate) enum ListItem {
    Read(Arc<VersionRead>),
    Shared(Arc<VersionList>),
}

impl ListItem {
    pub(super) fn same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Read(a), Self::Read(b)) => a.repeats(b),
            (Self::Shared(a), Self::Shared(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }

    #[inline]
    pub(crate) fn as_read(&self) -> Option<&Arc<VersionRead>> {
        match self {
            Self::Read(read) => Some(read),
            Self::Shared(_) => None,
        }
    }
}

impl VersionList {
    /// Each distinct read once, in order.
    pub(crate) fn reads(&self) -> Vec<Arc<VersionRead>> {
        let mut flat = VersionListBuilder::default();
        let mut visited = foldhash::HashSet::default();
        let mut stack = vec![self.items.iter()];
        while let Some(items) = stack.last_mut() {
            match items.next() {
                Some(ListItem::Read(read)) => flat.add(read.clone()),
                Some(ListItem::Shared(list)) if visited.insert(Arc::as_ptr(list)) => {
                    stack.push(list.items.iter());
                }
                Some(ListItem::Shared(_)) => {}
                None => drop(stack.pop()),
            }
        }
        flat.0
            .iter()
            .filter_map(ListItem::as_read)
            .cloned()
            .collect()
    }
}

/// Frees a chain of lists in a loop, where the derived drop would recurse.
impl Drop for VersionList {
    fn drop(&mut self) {
        if self.depth == 0 {
            return;
        }
        let mut orphans = mem::take(&mut self.items).into_vec();
        while let Some(item) = orphans.pop() {
            if let ListItem::Shared(list) = item
                && let Some(mut list) = Arc::into_inner(list)
            {
                orphans.extend(mem::take(&mut list.items));
            }
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct VersionListBuilder(Distinct<ListItem>);

impl VersionListBuilder {
    pub(crate) fn add(&mut self, read: Arc<VersionRead>) {
        self.add_item(ListItem::Read(read));
    }

    pub(crate) fn add_all(&mut self, list: &Arc<VersionList>) {
        if list.items.len() > INLINE {
            self.add_item(ListItem::Shared(list.clone()));
        } else {
            list.items
                .iter()
                .for_each(|item| self.add_item(item.clone()));
        }
    }

    fn add_item(&mut self, item: ListItem) {
        let hash = match &item {
            ListItem::Read(read) => read.slot.check_hash(),
            ListItem::Shared(list) => hashing::quick(0, &Arc::as_ptr(list)),
        };
        let repeat = self.0.add(hash, item, ListItem::same);
        // Of two equal reads, keep the one that is easier to check later.
        if let Some((ListItem::Read(kept), ListItem::Read(new))) = repeat
            && new.slot.abilities() > kept.slot.abilities()
        {
            *kept = new;
        }
    }

    pub(crate) fn build(&mut self) -> Option<Arc<VersionList>> {
        (self.0.len() > 0).then_some(())?;
        let items = self.0.take_boxed();
        let (mut newest, mut depth) = (0, 0);
        for item in &items {
            match item {
                ListItem::Read(read) => newest = newest.max(read.read_at),
                ListItem::Shared(list) => {
                    newest = newest.max(list.newest);
                    depth = depth.max(list.depth.saturating_add(1));
                }
            }
        }
        Some(Arc::new(VersionList {
            items,
            newest,
            depth,
        }))
    }
}
