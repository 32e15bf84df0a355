//! A hash table of entries that readers search without a lock, and without writing to it.
//!
//! It is probed linearly and at most half full. A reader that races with a removal may overlook an
//! entry, so a miss is final only when repeated under the writers' lock.
//!
//! Writers store with `Release` and readers load with `Acquire`, so a reader that finds an entry or
//! a new array of buckets sees all of it.

use std::{
    ops::Range,
    ptr::{self, NonNull},
    slice,
    sync::atomic::{AtomicPtr, Ordering::*},
};

use super::{queues::Queues, reclaim::Pin};
use crate::graph::EntryHeader;

/// The low bits of a pointer hold bits of the hash, which spares most looks at a wrong entry.
const HASH_BITS: usize = align_of::<EntryHeader>() - 1;
const MIN_BUCKETS: usize = 16;
/// Up to this many buckets, the index is kept a quarter full, which makes probes shorter.
const SPARSE_BUCKETS: usize = 1 << 14;

type Bucket = AtomicPtr<EntryHeader>;

/// The first element holds the mask, so that readers get it and the buckets from one pointer.
pub(super) struct Buckets(Vec<Bucket>);

/// The readers' side.
pub(super) struct Index(AtomicPtr<Bucket>);

/// The writers' side, which lives under their lock.
pub(super) struct Writer {
    buckets: Buckets,
    len: usize,
    /// The lengths for which the buckets have room for one more entry, and not far more than that.
    fitting: Range<usize>,
}

pub(super) fn new() -> (Index, Writer) {
    let buckets = Buckets::new(MIN_BUCKETS);
    (
        Index(AtomicPtr::new(buckets.0.as_ptr().cast_mut())),
        Writer {
            buckets,
            len: 0,
            fitting: Writer::fitting(MIN_BUCKETS),
        },
    )
}

#[inline]
fn bits_of(hash: u64) -> usize {
    (hash >> 56) as usize & HASH_BITS
}

#[inline]
fn header_in(pointer: *mut EntryHeader) -> Option<NonNull<EntryHeader>> {
    NonNull::new(pointer.map_addr(|address| address & !HASH_BITS))
}

impl Buckets {
    fn new(count: usize) -> Self {
        let all: Vec<_> = (0..=count).map(|_| Bucket::default()).collect();
        all[0].store(ptr::without_provenance_mut(count - 1), Relaxed);
        Self(all)
    }

    #[inline]
    fn mask(&self) -> usize {
        self.0.len() - 2
    }

    #[inline]
    fn at(&self, place: usize) -> &Bucket {
        &self.0[1 + (place & self.mask())]
    }

    /// The first place from `hash` on that holds `header`, or with `None` is free.
    #[inline]
    fn place_of(&self, hash: u64, header: Option<NonNull<EntryHeader>>) -> usize {
        let mut place = hash as usize;
        while header_in(self.at(place).load(Relaxed)) != header {
            place = place.wrapping_add(1);
        }
        place
    }

    #[inline]
    fn put(&self, hash: u64, header: NonNull<EntryHeader>) {
        let pointer = header.as_ptr().map_addr(|address| address | bits_of(hash));
        self.at(self.place_of(hash, None)).store(pointer, Release);
    }
}

impl Index {
    /// The first entry with this hash that `accept` takes. It stays alive while the pin lives.
    #[inline(always)]
    pub(super) fn find(
        &self,
        _: &Pin,
        hash: u64,
        mut accept: impl FnMut(NonNull<EntryHeader>) -> bool,
    ) -> Option<NonNull<EntryHeader>> {
        let first = self.0.load(Acquire);
        // SAFETY: replaced buckets are retired, and so outlive the pin. Their first element holds
        // one less than the number that follow it.
        let buckets =
            unsafe { slice::from_raw_parts(first.add(1), (*first).load(Relaxed).addr() + 1) };
        let mut place = hash as usize;
        loop {
            // SAFETY: the length is a power of two, so the mask keeps the place within it.
            let found = unsafe { buckets.get_unchecked(place & (buckets.len() - 1)) }.load(Acquire);
            let header = header_in(found)?;
            // SAFETY: removed entries are retired too.
            let has_hash = || unsafe { header.as_ref() }.hash == hash;
            if found.addr() & HASH_BITS == bits_of(hash) && has_hash() && accept(header) {
                return Some(header);
            }
            place = place.wrapping_add(1);
        }
    }
}

impl Writer {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn has_hash(&self, hash: u64) -> bool {
        let mut place = hash as usize;
        loop {
            let pointer = self.buckets.at(place).load(Relaxed);
            let Some(header) = header_in(pointer) else {
                return false;
            };
            // SAFETY: entries are alive while they are in the buckets, which only `self` changes.
            let is_it = || unsafe { header.as_ref() }.hash == hash;
            if pointer.addr() & HASH_BITS == bits_of(hash) && is_it() {
                return true;
            }
            place = place.wrapping_add(1);
        }
    }

    /// # Safety
    /// The entry must be kept alive until it has been removed, and then be retired.
    #[inline]
    pub(super) unsafe fn insert(&mut self, hash: u64, header: NonNull<EntryHeader>) {
        self.len += 1;
        self.buckets.put(hash, header);
    }

    /// Takes out an entry that is in the index.
    #[inline]
    pub(super) fn remove(&mut self, hash: u64, header: NonNull<EntryHeader>) {
        let (buckets, mask) = (&self.buckets, self.buckets.mask());
        let mut hole = buckets.place_of(hash, Some(header));
        let mut place = hole;
        // Entries that had to step over this one move back, so that no tombstone is needed.
        loop {
            place = place.wrapping_add(1);
            let pointer = buckets.at(place).load(Relaxed);
            let Some(other) = header_in(pointer) else {
                break;
            };
            // SAFETY: entries are alive while they are in the buckets, which only `self` changes.
            let home = unsafe { other.as_ref() }.hash as usize;
            if place.wrapping_sub(home) & mask >= place.wrapping_sub(hole) & mask {
                buckets.at(hole).store(pointer, Release);
                hole = place;
            }
        }
        buckets.at(hole).store(ptr::null_mut(), Release);
        self.len -= 1;
    }

    fn fitting(buckets: usize) -> Range<usize> {
        let most = buckets / if buckets < SPARSE_BUCKETS { 4 } else { 2 };
        most / 16..most
    }

    #[inline]
    pub(super) fn is_well_sized(&self) -> bool {
        self.fitting.contains(&self.len)
    }

    /// Indexes exactly the entries of `queues` anew, and returns the old buckets to be retired.
    pub(super) fn rebuild(&mut self, index: &Index, queues: &Queues, len: usize) -> Buckets {
        let mut count = MIN_BUCKETS;
        while Self::fitting(count).end <= len {
            count *= 2;
        }
        let buckets = Buckets::new(count);
        for node in queues.iter() {
            buckets.put(queues.header(node).hash, node.pointer());
        }
        index.0.store(buckets.0.as_ptr().cast_mut(), Release);
        (self.len, self.fitting) = (len, Self::fitting(count));
        std::mem::replace(&mut self.buckets, buckets)
    }
}
