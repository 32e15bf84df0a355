//! The state of one file.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
    time::SystemTime,
};

use cache_core::input::NoDigest;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

use super::{
    known::{self, Fact},
    stamp::{self, Stamp},
    state::State,
};

/// A file is hashed in pieces of this size.
const PIECE: u64 = 64 << 10;

/// The whole file, and the state that these very bytes are.
pub(super) fn read(path: &Path) -> (io::Result<Vec<u8>>, Result<State, NoDigest>) {
    let mut bytes = Vec::new();
    let state = open_and(path, |file, size| {
        bytes.try_reserve_exact(size.try_into().unwrap_or(usize::MAX))?;
        // Through `take`, since a bare file would ask for its size and position again.
        let length = file.take(u64::MAX).read_to_end(&mut bytes)?;
        Ok((xxh3_128(&bytes), length as u64))
    });
    match state {
        Ok(state) => (Ok(bytes), state),
        Err(error) => {
            let state = State::of_failure(&error);
            (Err(error), Ok(state))
        }
    }
}

/// The file's present state. It is opened only if no digest is known for its stamp.
pub(super) fn state(path: &Path, own: Option<Fact>, may_block: bool) -> Result<State, NoDigest> {
    let file = match fs::metadata(path) {
        Ok(file) if stamp::is_trackable(&file) => file,
        Ok(_) => return Err(NoDigest::Untrackable),
        Err(error) => return Ok(State::of_failure(&error)),
    };
    let stamp = Stamp::of(&file, SystemTime::now());
    let settled = stamp.settled().filter(|_| file.is_file());
    if let Some(digest) = settled.and_then(|stamp| known::recall(stamp, own)) {
        return Ok(State { digest, stamp });
    } else if !may_block && (settled.is_some() || file.len() > PIECE) {
        return Err(NoDigest::WouldBlock);
    }
    if let Some(fact) = settled.and_then(|stamp| known::load(&file).find(|it| it.stamp == stamp)) {
        known::remember(fact);
        let digest = fact.digest;
        return Ok(State { digest, stamp });
    }
    let state = hash(path)?;
    if let Some(fact) = state.fact().filter(|_| settled.is_some()) {
        known::save(&file, &[fact]);
    }
    Ok(state)
}

/// The state by the content, in constant memory.
pub(super) fn hash(path: &Path) -> Result<State, NoDigest> {
    let state = open_and(path, |mut file, size| {
        let mut piece = vec![0; size.clamp(512, PIECE) as usize];
        let (mut hash, mut length) = (Xxh3Default::new(), 0);
        // One piece past the size shows a file that grows, or that never ends.
        while length <= size {
            match file.read(&mut piece) {
                Ok(0) => break,
                Ok(count) => {
                    hash.update(&piece[..count]);
                    length += count as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok((hash.digest128(), length))
    });
    state.unwrap_or_else(|error| Ok(State::of_failure(&error)))
}

/// Opens a file for `consume`, which is told its size, and gives the digest and length of what it read.
fn open_and(
    path: &Path,
    consume: impl FnOnce(&File, u64) -> io::Result<(u128, u64)>,
) -> io::Result<Result<State, NoDigest>> {
    let (file, now) = (File::open(path)?, SystemTime::now());
    let metadata = file.metadata()?;
    let (digest, length) = consume(&file, metadata.len())?;
    // A file of another length than it says is being written, or is made up for each reader.
    if !stamp::is_trackable(&metadata) || length != metadata.len() {
        return Ok(Err(NoDigest::Untrackable));
    }
    let stamp = Stamp::of(&metadata, now);
    let state = State { digest, stamp };
    state.fact().into_iter().for_each(known::remember);
    Ok(Ok(state))
}
