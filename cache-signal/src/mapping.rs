//! A file in shared memory, read and written as little-endian words.

use std::{
    io, ptr,
    sync::atomic::{
        AtomicU64,
        Ordering::{AcqRel, Acquire, Relaxed, Release},
        fence,
    },
};

use memmap2::{MmapOptions, MmapRaw};

use crate::file::OpenFile;

/// A shared mapping that never faults. Other processes may change any byte of it at any time, so
/// it lends out no slices. Offsets are in bytes; those of words are multiples of 8.
#[derive(Debug)]
pub struct Mapping {
    map: MmapRaw,
    writable: bool,
    /// Other systems refuse to truncate a mapped file.
    #[cfg(unix)]
    range: &'static crate::bus_error::Range,
}

impl Mapping {
    /// Maps the first `len` bytes of `file`. On Unix that may be more than it holds so far.
    pub fn new(file: &OpenFile, len: u64) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options.len(usize::try_from(len).map_err(io::Error::other)?);
        let writable = file.is_writable();
        let map = if writable {
            options.map_raw(file.file())?
        } else {
            options.map_raw_read_only(file.file())?
        };
        Ok(Self {
            #[cfg(unix)]
            range: crate::bus_error::Range::guard(map.as_ptr(), map.len()),
            map,
            writable,
        })
    }

    /// Whether all bytes before `end` are mapped.
    #[inline]
    pub fn reaches(&self, end: u64) -> bool {
        end <= self.map.len() as u64
    }

    /// Whether the file gave way, so that this is private memory now, which began as zeros.
    pub fn is_torn(&self) -> bool {
        #[cfg(unix)]
        return self.range.is_torn();
        #[cfg(not(unix))]
        false
    }

    /// The word at `offset`, or 0 outside the mapping.
    #[inline]
    pub fn load(&self, offset: u64) -> u64 {
        // Only relaxed loads are sure to work on read-only memory.
        let value = self.word(offset).map_or(0, |word| word.load(Relaxed));
        fence(Acquire);
        u64::from_le(value)
    }

    /// Sets the word at `offset`. Does nothing outside the mapping, or if that is read-only.
    #[inline]
    pub fn store(&self, offset: u64, value: u64) {
        if let Some(word) = self.word(offset).filter(|_| self.writable) {
            word.store(value.to_le(), Release);
        }
    }

    /// Adds to the word at `offset`, wrapping around, and returns the sum. Does nothing and returns
    /// 0 where [`Self::store`] does nothing.
    #[inline]
    pub fn add(&self, offset: u64, amount: u64) -> u64 {
        let sum = |stored| u64::from_le(stored).wrapping_add(amount);
        let word = self.word(offset).filter(|_| self.writable);
        word.map_or(0, |word| {
            sum(word.update(AcqRel, Acquire, |stored| sum(stored).to_le()))
        })
    }

    /// Sets the word at `offset`, which was `seen`, unless someone has since put more than `value`.
    #[inline]
    pub fn raise(&self, offset: u64, seen: u64, value: u64) {
        if let Some(word) = self.word(offset).filter(|_| self.writable) {
            _ = word.try_update(AcqRel, Acquire, |stored| {
                let stored = u64::from_le(stored);
                (stored == seen || stored < value).then_some(value.to_le())
            });
        }
    }

    /// Asks the processor to fetch the bytes from `offset` on, where it has a way to be asked.
    #[inline]
    pub fn prefetch(&self, offset: u64, len: u64) {
        for line in (offset..offset.saturating_add(len)).step_by(64) {
            let _address = self.map.as_ptr().wrapping_add(line as usize);
            #[cfg(target_arch = "x86_64")]
            // SAFETY: every x86-64 has this instruction, which never faults, whatever the address.
            unsafe {
                use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
                _mm_prefetch::<_MM_HINT_T0>(_address.cast());
            }
        }
    }

    /// A copy of `len` bytes from `offset` on, if they are mapped.
    #[inline]
    pub fn copy(&self, offset: u64, len: usize) -> Option<Vec<u8>> {
        if !self.reaches(offset.checked_add(len as u64)?) {
            return None;
        }
        let mut bytes = Vec::with_capacity(len);
        // SAFETY: the source lies in the mapping and the target has room. Bytes that someone
        // changes meanwhile arrive as some other bytes, and only the copy is ever examined.
        unsafe {
            let source = self.map.as_ptr().add(offset as usize);
            ptr::copy_nonoverlapping(source, bytes.as_mut_ptr(), len);
            bytes.set_len(len);
        }
        Some(bytes)
    }

    /// Hands changed pages to the file, as some systems need before a sync.
    pub fn flush(&self) -> io::Result<()> {
        self.map.flush_async()
    }

    #[inline]
    pub(crate) fn word(&self, offset: u64) -> Option<&AtomicU64> {
        let is_word = offset.is_multiple_of(8) && self.reaches(offset.checked_add(8)?);
        // SAFETY: the word is aligned and lies in the mapping, which lives as long as `self`.
        is_word.then(|| unsafe { &*self.map.as_ptr().add(offset as usize).cast() })
    }
}

#[cfg(unix)]
impl Drop for Mapping {
    fn drop(&mut self) {
        self.range.release();
    }
}
