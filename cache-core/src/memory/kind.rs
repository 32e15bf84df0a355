//! The one type of a function's entries, which lets memory keep each as a single word.

use std::{
    any::{Any, TypeId},
    ptr::NonNull,
    sync::Arc,
};

use crate::{
    datum::Datum,
    entry::{Entry, Head, Pair},
};

#[derive(Clone, Copy)]
pub(super) struct Kind {
    pair: TypeId,
    widen: fn(NonNull<Head>) -> *const Entry,
}

impl Kind {
    #[inline]
    pub(super) fn of<K: Datum, V: Any + Send + Sync>() -> Self {
        Self {
            pair: TypeId::of::<Pair<K, V>>(),
            widen: |head| head.cast::<Entry<Pair<K, V>>>().as_ptr(),
        }
    }

    #[inline]
    pub(super) fn is<K: Any, V: Any>(&self) -> bool {
        self.pair == TypeId::of::<Pair<K, V>>()
    }

    /// Turns the `Arc` into a pointer that owns its count.
    pub(super) fn narrow(&self, entry: Arc<Entry>) -> NonNull<Head> {
        assert!(
            (&entry.data as &dyn Any).type_id() == self.pair,
            "an entry of another function"
        );
        NonNull::new(Arc::into_raw(entry).cast::<Head>().cast_mut()).expect("an `Arc` is not null")
    }

    /// The pointer that the `Arc` behind `head` gives, if `head` came from [`Self::narrow`].
    #[inline]
    pub(super) fn widen(&self, head: NonNull<Head>) -> *const Entry {
        (self.widen)(head)
    }

    /// Another `Arc` of the entry.
    ///
    /// # Safety
    /// `head` must be that of a live entry of this kind in an `Arc`.
    #[inline]
    pub(super) unsafe fn share(&self, head: NonNull<Head>) -> Arc<Entry> {
        let entry = self.widen(head);
        // SAFETY: as the caller has promised.
        unsafe {
            Arc::increment_strong_count(entry);
            Arc::from_raw(entry)
        }
    }
}
