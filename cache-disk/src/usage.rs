//! A running count of the bytes in the folder, shared by all writers.
//!
//! It only decides when to measure the folder, so it may drift. A count that is new or damaged
//! reads as a huge number, which gets it measured.

use std::{
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use cache_signal::WordFile;

use crate::checksum::{scramble, unscramble};

/// The unit in which file systems hand out room.
pub(crate) const BLOCK: u64 = 4096;
/// What a word of zeros stands for.
const UNKNOWN: u64 = 1 << 63;

#[derive(Debug)]
pub(crate) struct Usage {
    file: WordFile,
    budget: u64,
    exceeded: AtomicBool,
}

/// The room that a file takes, with a block for the folder around it.
pub(crate) fn footprint(len: u64) -> u64 {
    match len {
        0 => 0,
        _ => len.next_multiple_of(BLOCK) + BLOCK,
    }
}

impl Usage {
    pub(crate) fn new(path: PathBuf, budget: u64) -> Self {
        let (file, exceeded) = (WordFile::new(path), AtomicBool::new(false));
        Self {
            file,
            budget,
            exceeded,
        }
    }

    /// Notes that a file's length has changed. A missing file has the length 0.
    pub(crate) fn resized(&self, before: u64, after: u64) {
        let (before, after) = (footprint(before), footprint(after));
        if before != after && self.add(after.wrapping_sub(before)) > self.budget && after > before {
            self.exceeded.store(true, Relaxed);
        }
    }

    /// Whether this process has passed the budget since it last asked.
    pub(crate) fn take_exceeded(&self) -> bool {
        self.exceeded.load(Relaxed) && self.exceeded.swap(false, Relaxed)
    }

    /// Adds to the count, wrapping around, and returns it.
    pub(crate) fn add(&self, bytes: u64) -> u64 {
        let words = self.file.create();
        let stored = words.map_or(0, |words| words.mapping.add(0, scramble(bytes)));
        unscramble(stored).wrapping_add(UNKNOWN)
    }
}
