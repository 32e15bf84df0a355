//! The state of one folder: the names in it, and their kinds.

use std::{
    ffi::OsString,
    fs::{self, FileType},
    io,
    path::Path,
};

use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::state::State;

/// Shows `visit` each name, and gives the digest of them all.
pub(super) fn list(path: &Path, mut visit: impl FnMut(OsString)) -> io::Result<u128> {
    let number = |kind: FileType| 1 + u64::from(kind.is_file()) + 2 * u64::from(kind.is_dir());
    let mut digest = 0_u128;
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let kind = match entry.file_type() {
            Ok(link) if link.is_symlink() => {
                4 + fs::metadata(entry.path()).map_or(0, |target| number(target.file_type()))
            }
            kind => kind.map_or(0, number),
        };
        let name = entry.file_name();
        digest = digest.wrapping_add(xxh3_128_with_seed(name.as_encoded_bytes(), kind));
        visit(name);
    }
    Ok(digest)
}

pub(super) fn state(listed: &io::Result<u128>) -> State {
    match listed {
        Ok(digest) => State::of(*digest),
        Err(error) => State::of_failure(error),
    }
}
