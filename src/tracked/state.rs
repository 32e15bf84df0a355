//! What one look at a file, a folder or a variable found.

use std::{ffi::OsStr, io, path::Path};

use xxhash_rust::xxh3::xxh3_128;

use super::{
    known::Fact,
    stamp::{self, Stamp},
};

#[derive(Clone, Copy, Debug)]
pub(super) struct State {
    /// The version.
    pub(super) digest: u128,
    /// Taken before the content was read.
    pub(super) stamp: Stamp,
}

impl State {
    pub(super) fn of(digest: u128) -> Self {
        let stamp = Stamp::NONE;
        Self { digest, stamp }
    }

    pub(super) fn of_failure(error: &io::Error) -> Self {
        Self::of(stamp::failure(error))
    }

    pub(super) fn of_variable(name: &Path, value: Option<&OsStr>) -> Self {
        let digest = |value| {
            let parts = [name.as_os_str(), value].map(OsStr::as_encoded_bytes);
            xxh3_128(&parts.join(&0))
        };
        Self::of(value.map_or(0, digest))
    }

    pub(super) fn is_untouched_since(self, earlier: Self) -> bool {
        (self.digest, self.stamp.hash) == (earlier.digest, earlier.stamp.hash)
    }

    /// What spares the next look from reading content.
    pub(super) fn fact(self) -> Option<Fact> {
        let (stamp, digest) = (self.stamp.settled()?, self.digest);
        Some(Fact { stamp, digest })
    }
}
