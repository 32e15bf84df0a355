//! The word that tells every process on the machine of an invalidation.
//!
//! A process may be watching a file that has since been deleted or replaced, or may have found
//! none. It looks again within [`TRUST`], so a writer waits until its file has been there that long.

use std::{
    io,
    path::PathBuf,
    sync::{PoisonError, atomic::AtomicU64},
    thread,
    time::{Duration, Instant},
};

use cache_core::{
    Error,
    backend::{Pace, SharedWord, Signal, io_error},
};

use crate::words::{WordFile, Words};

const TRUST: Duration = Duration::from_millis(100);
/// The engine's coarse clock may lag by some of this.
const MARGIN: Duration = Duration::from_millis(20);

/// The pace of a store that uses a [`SignalFile`].
pub const PACE: Pace = Pace {
    poll: Duration::from_millis(50),
    trust: Some(TRUST),
};

/// The offset of the word that changes.
const SIGNAL: u64 = 0;
/// The offset of the file's own identity, written once it is old enough. A copy is new again.
const ESTABLISHED: u64 = 8;
/// Far from any small number, so that a flipped bit doesn't undo a step.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// A store's signal.
#[derive(Debug)]
pub struct SignalFile(WordFile);

impl SignalFile {
    /// Touches no file.
    pub fn new(path: PathBuf) -> Self {
        Self(WordFile::new(path))
    }

    /// Makes the file ahead of the first [`Self::raise`], which then need not wait.
    pub fn create(&self) -> Result<(), Error> {
        let created = self.0.create().map(|words| _ = words.time_to_establish());
        created.map_err(|cause| self.error("create", &cause))
    }

    /// Makes the wait of the first [`Self::raise`] now.
    pub fn establish(&self) -> Result<(), Error> {
        let created = self.0.create().map(|words| words.wait_until_established());
        created.map_err(|cause| self.error("create", &cause))
    }

    /// The signal as it is now, if it has a file. Call this *before* reading the log.
    pub fn watch(&self) -> Result<Option<Signal>, Error> {
        let words = self.0.find().map_err(|cause| self.error("read", &cause))?;
        Ok(words.map(|word| {
            if word.time_to_establish() == Some(Duration::ZERO) {
                word.establish();
            }
            let seen = word.mapping.load(SIGNAL).to_le();
            Signal { word, seen }
        }))
    }

    /// Changes the word. Call this *after* writing the log. If the file is new, it sleeps for up to
    /// 120 ms. A [`Signal`] that was taken earlier is out of date afterwards.
    pub fn raise(&self) -> Result<(), Error> {
        for _ in 0..3 {
            let words = (self.0.create()).map_err(|cause| self.error("write", &cause))?;
            words.mapping.add(SIGNAL, STEP);
            words.wait_until_established();
            if !words.mapping.is_torn() {
                return Ok(());
            }
        }
        Err(self.error("write", &io::Error::other("its page can't be stored")))
    }

    fn error(&self, verb: &str, cause: &io::Error) -> Error {
        let path = self.0.path().display();
        io_error(format_args!("cannot {verb} {path}"), cause)
    }
}

impl Words {
    /// `None` if everyone is known to be watching this file.
    fn time_to_establish(&self) -> Option<Duration> {
        let is_new = self.mapping.load(ESTABLISHED) != self.identity;
        // Counted from when it was seen to be new, as it may have been emptied under this mapping.
        let mut since = (self.new_since.lock()).unwrap_or_else(PoisonError::into_inner);
        *since = is_new.then(|| since.unwrap_or_else(Instant::now));
        since.map(|since| (TRUST + MARGIN).saturating_sub(since.elapsed()))
    }

    fn wait_until_established(&self) {
        if let Some(wait) = self.time_to_establish() {
            thread::sleep(wait);
            self.establish();
        }
    }

    fn establish(&self) {
        self.mapping.store(ESTABLISHED, self.identity);
        *(self.new_since.lock()).unwrap_or_else(PoisonError::into_inner) = None;
    }
}

impl SharedWord for Words {
    fn get(&self) -> &AtomicU64 {
        (self.mapping.word(SIGNAL)).expect("a word file is mapped in full")
    }
}
