//! The state of everything below a folder.
//!
//! A tree has a stamp as a file does: the sum of its entries' stamps. While that stays the same,
//! a check is one walk that opens no file.

use std::{
    collections::HashMap,
    ffi::OsStr,
    fs::{self, DirEntry, Metadata},
    path::{Path, PathBuf},
    time::SystemTime,
};

use cache_core::input::NoDigest::{self, Untrackable};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    content,
    known::{self, Fact},
    stamp::{self, Stamp, pair},
    state::State,
};

const FOLDER: u128 = 1;
const SOCKET: u128 = 2;

/// The tree's present state. Only files whose stamps are new are opened.
pub(super) fn state(path: &Path, own: Option<Fact>, may_block: bool) -> Result<State, NoDigest> {
    let root = match fs::metadata(path) {
        Ok(root) if root.is_dir() => root,
        _ => return content::state(path, own, may_block),
    };
    may_block.then_some(()).ok_or(NoDigest::WouldBlock)?;
    let stamp = stamp(path)?;
    if let Some(digest) = stamp.settled().and_then(|it| known::recall(it, own)) {
        return Ok(State { digest, stamp });
    }
    // The note has the tree's own fact first.
    let mut noted = known::load(&root).peekable();
    if let Some(&fact) = noted.peek().filter(|it| Some(it.stamp) == stamp.settled()) {
        known::remember(fact);
        let digest = fact.digest;
        return Ok(State { digest, stamp });
    }
    let noted: HashMap<_, _> = noted.map(|fact| (fact.stamp, fact.digest)).collect();
    let mut facts = Vec::new();
    let state = Walk::run(path, |entry, stamp| {
        let known = |stamp| {
            noted
                .get(&stamp)
                .copied()
                .or_else(|| known::recall(stamp, None))
        };
        let state = match stamp.settled().and_then(known) {
            Some(digest) => State { digest, stamp },
            None => content::hash(&entry.path())?,
        };
        facts.extend(state.fact());
        Ok(state)
    })?;
    if let Some(fact) = state.fact() {
        known::remember(fact);
        facts.insert(0, fact);
    }
    if facts.iter().any(|fact| !noted.contains_key(&fact.stamp)) {
        known::save(&root, &facts);
    }
    Ok(state)
}

/// The stamp alone.
pub(super) fn stamp(path: &Path) -> Result<Stamp, NoDigest> {
    Ok(Walk::run(path, |_, stamp| Ok(State { digest: 0, stamp }))?.stamp)
}

/// Sums the states of a tree's entries, each paired with its place: a hash of its path in the tree.
struct Walk<F> {
    /// Gives the state of a file that has this stamp.
    file: F,
    began: SystemTime,
    sum: State,
    /// The links to folders that have yet to be followed, with their places.
    links: Vec<(u128, PathBuf)>,
}

impl<F: FnMut(&DirEntry, Stamp) -> Result<State, NoDigest>> Walk<F> {
    fn run(root: &Path, file: F) -> Result<State, NoDigest> {
        let mut walk = Self {
            file,
            began: SystemTime::now(),
            sum: State::of(0),
            links: Vec::new(),
        };
        walk.sum.stamp.is_settled = true;
        walk.add_below(0, root)?;
        if walk.links.is_empty() {
            return Ok(walk.sum);
        }
        // A link into what has been walked counts by where it leads, so that loops end.
        let resolve = |path: &Path| path.canonicalize().map_err(|_| Untrackable);
        let mut walked = HashMap::from([(resolve(root)?, 0)]);
        while !walk.links.is_empty() {
            let mut links = std::mem::take(&mut walk.links);
            links.sort_unstable();
            for (place, link) in links {
                let target = resolve(&link)?;
                let known = target.ancestors().find_map(|above| {
                    let rest = target.strip_prefix(above).ok()?;
                    Some(within(*walked.get(above)?, rest.as_os_str()))
                });
                walk.add_plain(place, known.unwrap_or(FOLDER));
                if known.is_none() {
                    walk.add_below(place, &target)?;
                    walked.insert(target, place);
                }
            }
        }
        Ok(walk.sum)
    }

    fn add_below(&mut self, place: u128, folder: &Path) -> Result<(), NoDigest> {
        let mut folders = vec![(place, folder.to_owned())];
        while let Some((above, folder)) = folders.pop() {
            // The files in a folder that can't be listed may still be read by name.
            for entry in fs::read_dir(folder).map_err(|_| Untrackable)? {
                let entry = entry.map_err(|_| Untrackable)?;
                let place = within(above, &entry.file_name());
                let kind = entry.file_type().map_err(|_| Untrackable)?;
                if kind.is_dir() {
                    self.add_plain(place, FOLDER);
                    folders.push((place, entry.path()));
                } else if kind.is_symlink() {
                    self.add_link(place, &entry)?;
                } else {
                    self.add_file(place, &entry, &entry.metadata().map_err(|_| Untrackable)?)?;
                }
            }
        }
        Ok(())
    }

    fn add_link(&mut self, place: u128, entry: &DirEntry) -> Result<(), NoDigest> {
        let link = entry.path();
        let text = fs::read_link(&link).map_err(|_| Untrackable)?;
        self.add_plain(place, within(place, text.as_os_str()));
        match fs::metadata(&link) {
            Ok(target) if target.is_dir() => self.links.push((place, link)),
            Ok(target) => self.add_file(place, entry, &target)?,
            Err(error) => self.add_plain(place, stamp::failure(&error)),
        }
        Ok(())
    }

    fn add_file(&mut self, place: u128, entry: &DirEntry, file: &Metadata) -> Result<(), NoDigest> {
        if stamp::is_trackable(file) {
            let state = (self.file)(entry, Stamp::of(file, self.began))?;
            self.add(place, state);
        } else if is_socket(file) {
            self.add_plain(place, SOCKET);
        } else {
            return Err(Untrackable);
        }
        Ok(())
    }

    /// Adds what has no content, and so is its own stamp.
    fn add_plain(&mut self, place: u128, digest: u128) {
        let (hash, is_settled) = (digest, true);
        let stamp = Stamp { hash, is_settled };
        self.add(place, State { digest, stamp });
    }

    fn add(&mut self, place: u128, entry: State) {
        let State { digest, stamp } = &mut self.sum;
        *digest = digest.wrapping_add(pair(place, entry.digest));
        stamp.hash = stamp.hash.wrapping_add(pair(place, entry.stamp.hash));
        stamp.is_settled &= entry.stamp.is_settled;
    }
}

fn within(folder: u128, name: &OsStr) -> u128 {
    pair(folder, xxh3_128(name.as_encoded_bytes()))
}

/// A socket can't be read as a file, so its name is all there is to it.
#[cfg(unix)]
fn is_socket(file: &Metadata) -> bool {
    std::os::unix::fs::FileTypeExt::is_socket(&file.file_type())
}

#[cfg(not(unix))]
fn is_socket(_: &Metadata) -> bool {
    false
}
