//! A hash table of entries that readers search without a lock, and without writing to it.
//!
//! It is probed linearly and at most half full. A reader that races with a removal may overlook an
//! entry, so a miss is final only when repeated under the writers' lock.

use std::{
    ptr::{self, NonNull},
    sync::{
        Arc,
        atomic::{AtomicPtr, Ordering::*},
    },
};

use super::reclaim::{Garbage, Pin};
use crate::entry::{Entry, Head};

/// The low bits of a pointer hold bits of the hash, which spares most looks at a wrong entry.
const TAG: usize = align_of::<Head>() - 1;
const MIN_BUCKETS: usize = 8;

struct Buckets(Box<[AtomicPtr<Head>]>);

/// The readers' side.
pub(super) struct Index(AtomicPtr<Buckets>);

/// The writers' side, which lives under their lock.
pub(super) struct Writer {
    buckets: Arc<Buckets>,
    len: usize,
}

pub(super) fn new() -> (Index, Writer) {
    let buckets = Buckets::new(MIN_BUCKETS);
    (
        Index(AtomicPtr::new(Arc::as_ptr(&buckets).cast_mut())),
        Writer { buckets, len: 0 },
    )
}

#[inline]
fn tag(hash: u64) -> usize {
    (hash >> 56) as usize & TAG
}

#[inline]
fn untagged(pointer: *mut Head) -> *mut Head {
    pointer.map_addr(|address| address & !TAG)
}

impl Buckets {
    fn new(count: usize) -> Arc<Self> {
        Arc::new(Self((0..count).map(|_| AtomicPtr::default()).collect()))
    }

    /// The places where a hash may be, in order.
    #[inline]
    fn probe(&self, hash: u64) -> impl Iterator<Item = usize> + use<> {
        let mask = self.0.len() - 1;
        (0..=mask).map(move |step| (hash as usize).wrapping_add(step) & mask)
    }

    fn place_of(&self, hash: u64, pointer: *const Head) -> Option<usize> {
        self.probe(hash)
            .find(|&at| ptr::eq(untagged(self.0[at].load(Relaxed)), pointer))
    }

    fn put(&self, hash: u64, pointer: *mut Head) {
        let free = self
            .place_of(hash, ptr::null())
            .expect("half of the buckets are free");
        self.0[free].store(pointer.map_addr(|address| address | tag(hash)), Release);
    }
}

impl Index {
    /// The first entry with this hash that `accept` takes. It stays valid while the pin lives.
    #[inline]
    pub(super) fn find(
        &self,
        _: &Pin,
        hash: u64,
        mut accept: impl FnMut(NonNull<Head>) -> bool,
    ) -> Option<NonNull<Head>> {
        // SAFETY: replaced buckets are retired, and so outlive the pin.
        let buckets = unsafe { &(*self.0.load(Acquire)).0 };
        let mask = buckets.len() - 1;
        let mut at = hash as usize;
        loop {
            // SAFETY: the length is a power of two, so the mask keeps the place within it.
            let found = unsafe { buckets.get_unchecked(at & mask) }.load(Acquire);
            let head = NonNull::new(untagged(found))?;
            // SAFETY: removed entries are retired too.
            let has_hash = || unsafe { head.as_ref() }.hash == hash;
            if found.addr() & TAG == tag(hash) && has_hash() && accept(head) {
                return Some(head);
            }
            at = at.wrapping_add(1);
        }
    }
}

impl Writer {
    /// # Safety
    /// `entry` must be kept alive until it has been removed, and then be retired.
    pub(super) unsafe fn insert(&mut self, entry: &Arc<Entry>) {
        self.len += 1;
        self.buckets.put(
            entry.head.hash,
            Arc::as_ptr(entry).cast::<Head>().cast_mut(),
        );
    }

    pub(super) fn remove(&mut self, head: &Head) {
        let buckets = &self.buckets.0;
        let mask = buckets.len() - 1;
        let Some(mut hole) = self.buckets.place_of(head.hash, head) else {
            return;
        };
        // Entries that had to step over this one move back, so that no tombstone is needed.
        for at in self.buckets.probe(hole as u64 + 1) {
            let pointer = buckets[at].load(Relaxed);
            let Some(home) = self.hash_of(pointer) else {
                break;
            };
            if at.wrapping_sub(home as usize) & mask >= at.wrapping_sub(hole) & mask {
                buckets[hole].store(pointer, Release);
                hole = at;
            }
        }
        buckets[hole].store(ptr::null_mut(), Release);
        self.len -= 1;
    }

    /// Grows or shrinks so that one more entry fits, and returns the old buckets to be retired.
    pub(super) fn make_room(&mut self, index: &Index) -> Option<Garbage> {
        let count = self.buckets.0.len();
        let wanted = (2 * (self.len + 1)).next_power_of_two().max(MIN_BUCKETS);
        if (wanted..=8 * wanted).contains(&count) {
            return None;
        }
        let buckets = Buckets::new(wanted);
        for pointer in self.buckets.0.iter().map(|bucket| bucket.load(Relaxed)) {
            self.hash_of(pointer)
                .inspect(|&hash| buckets.put(hash, untagged(pointer)));
        }
        index.0.store(Arc::as_ptr(&buckets).cast_mut(), Release);
        let old = std::mem::replace(&mut self.buckets, buckets);
        Some(Garbage::Buckets(old))
    }

    fn hash_of(&self, pointer: *mut Head) -> Option<u64> {
        // SAFETY: entries are alive while they are in the buckets, which only `self` changes.
        unsafe { untagged(pointer).as_ref() }.map(|head| head.hash)
    }
}
