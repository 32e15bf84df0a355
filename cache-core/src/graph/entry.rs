//! A result with its key, its deadline and its dependencies, in one allocation.

use std::{
    any::{Any, TypeId},
    ops::Deref,
    ptr::NonNull,
    sync::{
        Arc,
        atomic::{AtomicPtr, AtomicU8, AtomicU16, AtomicU32, Ordering::*, fence},
    },
};

use super::{CutoffView, Dependencies, Extras, Identity, ListItem, Timers, Validity, VersionRead};
use crate::{
    base::{clock::Time, dyn_key::DynKey},
    revision::{self, Revision},
};

/// A counted reference to a result. It is like an `Arc` without the weak count, which saves 12 of
/// an entry's bytes.
pub(crate) struct Entry(NonNull<EntryData>);

// SAFETY: an entry shares only its `EntryData`, which is `Send` and `Sync`.
unsafe impl Send for Entry {}
// SAFETY: as above.
unsafe impl Sync for Entry {}

/// The header comes first, so that a pointer to it is a thin pointer to the entry.
#[repr(C)]
pub(crate) struct EntryData<P: ?Sized = dyn Payload> {
    pub(crate) header: EntryHeader,
    pub(crate) payload: P,
}

/// The part of an entry that is the same for all types. What a hit reads comes last, next to the key.
#[repr(C)]
pub(crate) struct EntryHeader {
    /// Its neighbours in its queue, the queue, and when it joined. Its table's memory owns these.
    pub(crate) older: AtomicPtr<EntryHeader>,
    pub(crate) newer: AtomicPtr<EntryHeader>,
    references: AtomicU32,
    pub(crate) stamp: AtomicU16,
    pub(crate) queue: AtomicU8,
    /// Recent hits, up to a few, for the eviction policy.
    pub(crate) uses: AtomicU8,
    pub(crate) hash: u64,
    pub(crate) deadline: Time,
    pub(crate) dependencies: Option<Arc<Dependencies>>,
    pub(crate) validity: Validity,
}

const _: () = assert!(size_of::<EntryHeader>() <= 56);

/// A key and its value.
pub(crate) trait Payload: Any + Send + Sync {
    fn key(&self) -> &dyn DynKey;
    fn value(&self) -> &dyn Any;
    /// A copy of the key and value under another header.
    fn with_header(&self, header: EntryHeader) -> Entry;
}

#[repr(C)]
pub(crate) struct Pair<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
}

impl<K: DynKey + Clone, V: Any + Clone + Send + Sync> Payload for Pair<K, V> {
    fn key(&self) -> &dyn DynKey {
        &self.key
    }

    fn value(&self) -> &dyn Any {
        &self.value
    }

    fn with_header(&self, header: EntryHeader) -> Entry {
        Entry::new(header, self.key.clone(), self.value.clone())
    }
}

/// The one type of a table's entries, which lets memory keep each as a thin pointer.
#[derive(Clone, Copy)]
pub(crate) struct EntryType {
    pair: TypeId,
    widen: fn(NonNull<EntryHeader>) -> NonNull<EntryData>,
}

impl EntryType {
    pub(crate) fn of<K: DynKey + Clone, V: Any + Clone + Send + Sync>() -> Self {
        Self {
            pair: TypeId::of::<Pair<K, V>>(),
            widen: |header| header.cast::<EntryData<Pair<K, V>>>(),
        }
    }

    #[inline]
    pub(crate) fn is<K: Any, V: Any>(&self) -> bool {
        self.pair == TypeId::of::<Pair<K, V>>()
    }

    /// Turns the reference into a thin pointer that owns its count.
    #[inline]
    pub(crate) fn narrow(&self, entry: Entry) -> NonNull<EntryHeader> {
        let pair = (&entry.payload as &dyn Any).type_id();
        assert!(pair == self.pair, "an entry of another table");
        std::mem::ManuallyDrop::new(entry).0.cast()
    }

    /// The reference that `header` stands for. Dropping it gives up the count that `header` owns.
    ///
    /// # Safety
    /// `header` must come from [`Self::narrow`] of this type, and the entry must still be alive.
    #[inline]
    pub(crate) unsafe fn widen(
        &self,
        header: NonNull<EntryHeader>,
    ) -> std::mem::ManuallyDrop<Entry> {
        std::mem::ManuallyDrop::new(Entry((self.widen)(header)))
    }
}

impl Entry {
    #[inline]
    pub(crate) fn new<K: DynKey + Clone, V: Any + Clone + Send + Sync>(
        header: EntryHeader,
        key: K,
        value: V,
    ) -> Self {
        let payload = Pair { key, value };
        Self::from(Box::new(EntryData { header, payload }))
    }

    /// # Panics
    /// If the value is of another type.
    #[inline]
    pub(crate) fn value<V: Any>(&self) -> &V {
        self.payload
            .value()
            .downcast_ref()
            .expect("a table holds values of one type")
    }

    /// The value, if this is the last reference and these are its types.
    #[inline]
    pub(crate) fn into_value<K: Any, V: Any>(self) -> Result<V, Self> {
        if self.header.references.load(Acquire) > 1
            || !(&self.payload as &dyn Any).is::<Pair<K, V>>()
        {
            return Err(self);
        }
        let data = std::mem::ManuallyDrop::new(self)
            .0
            .cast::<EntryData<Pair<K, V>>>();
        // SAFETY: the pointer came from a box of this type, and nothing else refers to it.
        Ok(unsafe { Box::from_raw(data.as_ptr()) }.payload.value)
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        std::ptr::addr_eq(self.0.as_ptr(), other.0.as_ptr())
    }
}

impl<P: Payload> From<Box<EntryData<P>>> for Entry {
    #[inline]
    fn from(data: Box<EntryData<P>>) -> Self {
        Self(NonNull::from(Box::leak(data)))
    }
}

impl Deref for Entry {
    type Target = EntryData;

    #[inline]
    fn deref(&self) -> &EntryData {
        // SAFETY: this reference is counted, so the entry is alive.
        unsafe { self.0.as_ref() }
    }
}

// The orderings are those of `Arc`.
impl Clone for Entry {
    #[inline]
    fn clone(&self) -> Self {
        if self.header.references.fetch_add(1, Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        if self.header.references.fetch_sub(1, Release) == 1 {
            fence(Acquire);
            // SAFETY: the pointer came from a box, and this was its last reference.
            drop(unsafe { Box::from_raw(self.0.as_ptr()) });
        }
    }
}

impl EntryHeader {
    #[inline]
    pub(crate) fn new(
        hash: u64,
        verified_at: Revision,
        deadline: Time,
        dependencies: Option<Arc<Dependencies>>,
    ) -> Self {
        Self {
            older: AtomicPtr::default(),
            newer: AtomicPtr::default(),
            references: AtomicU32::new(1),
            stamp: AtomicU16::new(0),
            queue: AtomicU8::new(0),
            uses: AtomicU8::new(0),
            hash,
            deadline,
            dependencies,
            validity: Validity::new(verified_at),
        }
    }

    /// Whether neither this result of `owner` nor anything below it was invalidated.
    #[inline]
    pub(crate) fn is_valid(&self, owner: &Identity) -> bool {
        self.validity.is_verified_at(revision::now()) || self.verify(owner)
    }

    #[cold]
    fn verify(&self, owner: &Identity) -> bool {
        let now = revision::now();
        let is_valid = !self.validity.is_invalid()
            && self.is_own_key_valid(owner)
            && self
                .dependencies
                .as_ref()
                .is_none_or(|below| below.is_valid(now));
        match is_valid {
            true => self.validity.set_verified(now),
            false => self.validity.set_invalid(),
        }
        is_valid
    }

    /// Whether the result itself was not invalidated, whatever happened below it.
    pub(crate) fn is_own_key_valid(&self, owner: &Identity) -> bool {
        let since = self.validity.verified_at();
        let is_hit = |tag| revision::invalidated_since(tag, since);
        !owner.own_tags(self.hash).into_iter().any(is_hit) && revision::remembers(since)
    }

    #[inline]
    pub(crate) fn extras(&self) -> Option<&Extras> {
        self.dependencies.as_ref()?.extras.as_deref()
    }

    #[inline]
    pub(crate) fn timers(&self) -> Option<&Timers> {
        self.extras()?.timers.as_ref()
    }

    /// The cutoff view, if the result may still hold by it.
    pub(crate) fn valid_cutoff_view(&self, owner: &Identity) -> Option<&CutoffView> {
        let view = self.extras()?.cutoff_view.as_ref()?;
        (self.is_own_key_valid(owner) && view.dependencies.is_valid(revision::now()))
            .then_some(view)
    }

    #[inline]
    pub(crate) fn version_items(&self) -> &[ListItem] {
        self.dependencies
            .as_ref()
            .map_or(&[], |it| it.version_items())
    }

    /// The first `count` version reads, among which are those of the function's own versions.
    #[inline]
    pub(crate) fn own_reads(&self, count: usize) -> impl Iterator<Item = &Arc<VersionRead>> {
        self.version_items()
            .iter()
            .take(count)
            .filter_map(ListItem::as_read)
    }

    /// When the latest version behind the result was read.
    #[inline]
    pub(crate) fn newest_read(&self) -> Time {
        let versions = self
            .dependencies
            .as_ref()
            .and_then(|it| it.versions.as_ref());
        versions.map_or(0, |versions| versions.newest)
    }
}
