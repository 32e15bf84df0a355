//! An entry that has its key, and room for a value that is still being computed.

use std::{
    any::Any,
    mem::{ManuallyDrop, MaybeUninit},
    ptr::NonNull,
    sync::Arc,
};

use super::{Entry, EntryData, EntryHeader, Pair};
use crate::base::dyn_key::DynKey;

/// It is a pointer and not a box, since others may point to its key while it is moved.
pub(crate) struct Unfilled(NonNull<EntryData<dyn Room>>);

trait Room: Any {
    fn key(&self) -> &dyn DynKey;

    /// # Safety
    /// `header` must be that of a boxed entry with this payload, which is not used again.
    fn key_taker(&self) -> unsafe fn(NonNull<EntryHeader>) -> Arc<dyn DynKey>;
}

impl<K: DynKey, V: Any> Room for Pair<K, MaybeUninit<V>> {
    fn key(&self) -> &dyn DynKey {
        &self.key
    }

    fn key_taker(&self) -> unsafe fn(NonNull<EntryHeader>) -> Arc<dyn DynKey> {
        |header| {
            // SAFETY: as the trait asks.
            let entry = unsafe { Box::from_raw(header.cast::<EntryData<Self>>().as_ptr()) };
            Arc::new(entry.payload.key)
        }
    }
}

impl Unfilled {
    #[inline]
    pub(crate) fn new<K: DynKey, V: Any>(header: EntryHeader, key: K) -> Self {
        let value = MaybeUninit::<V>::uninit();
        let payload = Pair { key, value };
        let entry = Box::leak(Box::new(EntryData { header, payload }));
        Self(NonNull::from(entry))
    }

    #[inline]
    pub(crate) fn header(&self) -> &EntryHeader {
        // SAFETY: it owns the entry.
        unsafe { self.0.cast().as_ref() }
    }

    #[inline]
    pub(crate) fn header_mut(&mut self) -> &mut EntryHeader {
        // SAFETY: it owns the entry, and this borrows nothing but the header.
        unsafe { self.0.cast().as_mut() }
    }

    /// The key stays in place until `self` is consumed or dropped.
    #[inline]
    pub(crate) fn key(&self) -> &dyn DynKey {
        self.room().key()
    }

    #[inline]
    fn room(&self) -> &dyn Room {
        // SAFETY: it owns the entry.
        unsafe { &(*self.0.as_ptr()).payload }
    }

    /// Moves the key out, so that no code of the user's runs.
    pub(crate) fn into_key(self) -> Arc<dyn DynKey> {
        let take = self.room().key_taker();
        // SAFETY: the function is this payload's own, and the entry is not dropped again.
        unsafe { take(ManuallyDrop::new(self).0.cast()) }
    }

    /// # Panics
    /// If it was made for other types.
    #[inline]
    pub(crate) fn fill<K: DynKey + Clone, V: Any + Clone + Send + Sync>(self, value: V) -> Entry {
        assert!((self.room() as &dyn Any).is::<Pair<K, MaybeUninit<V>>>());
        let entry = ManuallyDrop::new(self).0.cast::<EntryData<Pair<K, V>>>();
        // SAFETY: both structs are `repr(C)` and `MaybeUninit<V>` is laid out as `V` is, so with
        // its value this is a box of the new type.
        Entry::from(unsafe {
            (&raw mut (*entry.as_ptr()).payload.value).write(value);
            Box::from_raw(entry.as_ptr())
        })
    }
}

impl Drop for Unfilled {
    fn drop(&mut self) {
        // SAFETY: the pointer came from a box.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}
