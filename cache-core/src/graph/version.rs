//! Version slots, the values read from them, and the lists of those that results rest on.

use std::{any::TypeId, mem, pin::Pin, sync::Arc};

use super::distinct::Distinct;
use crate::{
    clock::Time,
    datum::{Datum, Matcher},
};

/// Lists up to this length are copied into their dependents', and longer ones are shared.
const INLINE: usize = 16;

/// Which version function a slot belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SlotId {
    /// The function's own type, with those of its arguments and its version.
    pub(crate) types: TypeId,
    /// What else tells it apart, where types don't: a method's name, say.
    pub(crate) tag: u64,
}

/// Turns arguments or a version into what a store keeps of them.
pub(crate) type Encode = fn(&dyn Datum) -> Option<Vec<u8>>;

/// A version function together with the values of its arguments.
pub struct Slot {
    pub(crate) id: SlotId,
    pub(crate) hash: u64,
    pub(crate) name: &'static str,
    /// The cached function that made this slot, by the name that records know it under.
    pub(crate) owner: &'static str,
    /// Whether the owner can make it again from stored arguments.
    pub(crate) restorable: bool,
    pub(crate) args: Box<dyn Datum>,
    /// `None` if the function needs a skipped parameter.
    pub(crate) reader: Option<Box<dyn Reader>>,
    pub(crate) encode_args: Option<Encode>,
    pub(crate) encode_version: Option<Encode>,
}

/// Calls a version function again.
pub(crate) trait Reader: Send + Sync {
    /// Answers [`Reread::Same`], and allocates nothing, if the version is still `old`.
    fn read(&self, args: &dyn Datum, old: Option<&dyn Datum>) -> Reread;
    fn is_async(&self) -> bool;
}

type PendingRead = Pin<Box<dyn Future<Output = Option<Arc<dyn Datum>>> + Send>>;

pub(crate) enum Reread {
    Same,
    Value(Arc<dyn Datum>),
    Failed,
    Later(PendingRead),
}

impl Slot {
    #[inline]
    pub(crate) fn is(&self, id: SlotId, args: Matcher<'_>) -> bool {
        self.id == id && args(&*self.args)
    }

    pub(crate) fn same(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.is(other.id, &|args| args.same(&*other.args))
    }

    fn abilities(&self) -> usize {
        let storable = self.encode_args.and(self.encode_version).is_some();
        usize::from(self.reader.is_some()) + usize::from(storable) + usize::from(self.restorable)
    }
}

/// The value that a slot had.
pub(crate) struct Reading {
    pub(crate) slot: Arc<Slot>,
    pub(crate) value: Arc<dyn Datum>,
    /// When the function was called. Versions have no order, but their readings do.
    pub(crate) read_at: Time,
}

impl Reading {
    #[inline]
    pub(crate) fn same(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.slot.same(&other.slot) && self.value.same(&*other.value)
    }
}

/// A reading as one session has it: the reading itself may be an equal, older one.
#[derive(Clone)]
pub(crate) struct Seen {
    pub(crate) reading: Arc<Reading>,
    /// No later than the session's call of the function.
    pub(crate) at: Time,
}

impl Seen {
    /// The same value for an equal slot, which may be easier to read again or to store.
    pub(crate) fn under(self, slot: &Arc<Slot>) -> Self {
        let Self { reading, at } = self;
        let (slot, value) = (slot.clone(), reading.value.clone());
        Self {
            reading: Arc::new(Reading {
                slot,
                value,
                read_at: reading.read_at,
            }),
            at,
        }
    }
}

#[derive(Clone)]
pub(crate) enum Item {
    Reading(Arc<Reading>),
    Shared(Arc<Versions>),
}

/// All readings below a result, in the order first read. Its own comes first.
pub(crate) struct Versions {
    pub(crate) items: Box<[Item]>,
    /// When the latest of them was read.
    pub(crate) newest: Time,
    /// How many levels of shared lists lie below.
    pub(crate) depth: u32,
}

impl Versions {
    #[inline]
    pub(crate) fn first(&self) -> Option<&Arc<Reading>> {
        match self.items.first()? {
            Item::Reading(reading) => Some(reading),
            Item::Shared(_) => None,
        }
    }

    /// Each distinct reading once, in order.
    pub(crate) fn readings(&self) -> Vec<Arc<Reading>> {
        let mut flat = VersionsBuilder::default();
        let mut visited = foldhash::HashSet::default();
        let mut stack = vec![self.items.iter()];
        while let Some(items) = stack.last_mut() {
            match items.next() {
                Some(Item::Reading(reading)) => flat.add_reading(reading.clone()),
                Some(Item::Shared(list)) if visited.insert(Arc::as_ptr(list)) => {
                    stack.push(list.items.iter());
                }
                Some(Item::Shared(_)) => {}
                None => drop(stack.pop()),
            }
        }
        let readings = flat.items.into_items().filter_map(|item| match item {
            Item::Reading(reading) => Some(reading),
            Item::Shared(_) => None,
        });
        readings.collect()
    }
}

/// Frees a chain of lists in a loop, where the derived drop would recurse.
impl Drop for Versions {
    fn drop(&mut self) {
        if self.depth == 0 {
            return;
        }
        let mut orphans = mem::take(&mut self.items).into_vec();
        while let Some(item) = orphans.pop() {
            if let Item::Shared(list) = item
                && let Some(mut list) = Arc::into_inner(list)
            {
                orphans.extend(mem::take(&mut list.items));
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct VersionsBuilder {
    items: Distinct<Item>,
}

impl VersionsBuilder {
    pub(crate) fn add_reading(&mut self, reading: Arc<Reading>) {
        self.add_item(Item::Reading(reading));
    }

    pub(crate) fn add_all(&mut self, list: &Arc<Versions>) {
        if list.items.len() > INLINE {
            self.add_item(Item::Shared(list.clone()));
        } else {
            list.items
                .iter()
                .for_each(|item| self.add_item(item.clone()));
        }
    }

    fn add_item(&mut self, item: Item) {
        let hash = match &item {
            Item::Reading(reading) => reading.slot.hash,
            Item::Shared(list) => crate::hashing::quick(0, &Arc::as_ptr(list)),
        };
        let repeat = self.items.add(hash, item, |a, b| match (a, b) {
            (Item::Reading(a), Item::Reading(b)) => a.same(b),
            (Item::Shared(a), Item::Shared(b)) => Arc::ptr_eq(a, b),
            _ => false,
        });
        // Of two equal readings, keep the one that is easier to check later.
        if let Some((Item::Reading(kept), Item::Reading(new))) = repeat
            && new.slot.abilities() > kept.slot.abilities()
        {
            *kept = new;
        }
    }

    pub(crate) fn build(self) -> Option<Arc<Versions>> {
        let items: Box<[Item]> = self.items.into_items().collect();
        let (mut newest, mut depth) = (0, 0);
        for item in &items {
            match item {
                Item::Reading(reading) => newest = newest.max(reading.read_at),
                Item::Shared(list) => {
                    newest = newest.max(list.newest);
                    depth = depth.max(list.depth.saturating_add(1));
                }
            }
        }
        (!items.is_empty()).then(|| {
            Arc::new(Versions {
                items,
                newest,
                depth,
            })
        })
    }
}
