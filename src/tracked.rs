//! Files, folders and environment variables that a cached result depends on by reading them.
//!
//! Within a cached body, each function here makes what it read a version of the result, and of all
//! results above it. Like any version, that is checked once per [`Session`](crate::Session), and
//! after a restart. Outside a body they are plain calls of `std`.
//!
//! ```
//! use std::{fs, io, path::Path};
//! use versioned_cache::{tracked, versioned_cache};
//!
//! #[versioned_cache(helpers)]
//! fn words(file: &Path) -> io::Result<usize> {
//!     Ok(tracked::read_to_string(file)?.split_whitespace().count())
//! }
//!
//! # let dir = tempfile::tempdir()?;
//! # let file = dir.path().join("notes.txt");
//! fs::write(&file, "one two")?;
//! assert_eq!(words(&file)?, 2);
//! fs::write(&file, "one two")?;
//! assert!(words::explain(&file).is_hit());
//! fs::write(&file, "one-two")?;
//! assert_eq!(words(&file)?, 1);
//! # Ok::<(), io::Error>(())
//! ```
//!
//! A file's version is its content. A missing file or an unset variable is a state like any other.
//! Links and relative paths are resolved at each check. A pipe, a device or a file under `/proc`
//! leaves the result uncached.

mod content;
mod folder;
mod known;
mod stamp;
mod state;
mod subject;
mod tree;

use std::{
    env::{self, VarError},
    ffi::OsStr,
    fs, io,
    path::{Path, PathBuf},
};

use cache_core::input::InputRead;

use self::{
    state::State,
    subject::{Kind, Subject},
};

/// [`fs::read`], and the result depends on the file's content.
///
/// # Errors
/// Those of [`fs::read`].
pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let path = path.as_ref();
    let Some(read) = InputRead::begin() else {
        return fs::read(path);
    };
    let (bytes, state) = content::read(path);
    if let Ok(state) = state {
        record(read, Kind::File, path, state);
    }
    bytes
}

/// [`fs::read_to_string`], and the result depends on the file's content.
///
/// # Errors
/// Those of [`fs::read_to_string`].
pub fn read_to_string(path: impl AsRef<Path>) -> io::Result<String> {
    // Reading the bytes again gives the very error that `std` has for them.
    String::from_utf8(read(path)?).or_else(|error| io::read_to_string(error.as_bytes()))
}

/// `path` joined with each name in that folder, sorted.
///
/// The result depends on the names, and on whether each is a file, a folder or a link to either.
/// It doesn't depend on what they hold.
///
/// # Errors
/// Those of [`fs::read_dir`] and of its entries.
pub fn read_dir(path: impl AsRef<Path>) -> io::Result<Vec<PathBuf>> {
    let (path, read, mut names) = (path.as_ref(), InputRead::begin(), Vec::new());
    let listed = folder::list(path, |name| names.push(name));
    if let Some(read) = read {
        record(read, Kind::Folder, path, folder::state(&listed));
    }
    listed?;
    names.sort_unstable();
    Ok(names.iter().map(|name| path.join(name)).collect())
}

/// [`Path::exists`], and the result depends on that answer alone.
pub fn exists(path: impl AsRef<Path>) -> bool {
    let (path, read) = (path.as_ref(), InputRead::begin());
    let exists = path.exists();
    if let Some(read) = read {
        record(read, Kind::Existence, path, State::of(exists.into()));
    }
    exists
}

/// [`env::var`], and the result depends on the value. A store gets only a digest of it.
///
/// # Errors
/// Those of [`env::var`].
pub fn var(name: impl AsRef<OsStr>) -> Result<String, VarError> {
    let (name, read) = (Path::new(&name), InputRead::begin());
    let value = env::var_os(name);
    if let Some(read) = read {
        let state = State::of_variable(name, value.as_deref());
        record(read, Kind::Variable, name, state);
    }
    let value = value.ok_or(VarError::NotPresent)?;
    value.into_string().map_err(VarError::NotUnicode)
}

/// Makes the result depend on a file that a library or a child process will read. Call it first.
///
/// It hashes a file of any size in constant memory, and only if that file has changed. If the
/// file changes before the body ends, the result isn't cached.
pub fn file(path: impl AsRef<Path>) {
    declare(Kind::File, path.as_ref());
}

/// [`file()`] for all that lies below a folder: names, contents, and whatever links lead to.
pub fn tree(folder: impl AsRef<Path>) {
    declare(Kind::Tree, folder.as_ref());
}

fn declare(kind: Kind, path: &Path) {
    if let Some(read) = InputRead::begin()
        && let Ok(state) = Subject::new(kind, path, None).state(true)
    {
        // We don't see what the body reads. If the file changes meanwhile, it may be either content.
        let subject = Subject::new(kind, path, state.fact());
        read.require_at_end(move || {
            subject
                .state(true)
                .is_ok_and(|end| end.is_untouched_since(state))
        });
        record(read, kind, path, state);
    }
}

fn record(read: InputRead, kind: Kind, path: &Path, state: State) {
    read.finish(Subject::new(kind, path, state.fact()), state.digest);
}
