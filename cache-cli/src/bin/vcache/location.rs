//! Tells what kind of store `--store` names, and opens it. A URL may hold a password, so no message
//! repeats one.

use std::{
    env,
    path::{Path, PathBuf},
};

use cache_core::{
    Error, ErrorKind, Store,
    backend::{Backend, Tables, error},
    store,
};
use cache_disk::DiskStore;
use vcache::plain::open_unlimited;

use crate::failure::invalid;

pub(crate) enum Location {
    Folder(PathBuf),
    #[cfg(feature = "databases")]
    Sqlite(PathBuf),
    #[cfg(feature = "databases")]
    Postgres(String),
    #[cfg(feature = "databases")]
    Redis(String),
}

/// Evaluates `$wrap` on the backend, whose type differs by location.
macro_rules! open_as {
    ($location:expr, $wrap:expr) => {
        Ok(match $location {
            Location::Folder(dir) => $wrap(open_unlimited(dir)?),
            #[cfg(feature = "databases")]
            Location::Sqlite(file) => $wrap(cache_db::Sqlite::open(file)?),
            #[cfg(feature = "databases")]
            Location::Postgres(url) => $wrap(cache_db::Postgres::open(url, Default::default())?),
            #[cfg(feature = "databases")]
            Location::Redis(url) => $wrap(cache_db::Redis::open(url, &Default::default())?),
        })
    };
}

impl Location {
    pub(crate) fn new(given: Option<PathBuf>) -> Result<Self, Error> {
        let missing = || invalid("name the store with --store, or set VERSIONED_CACHE_DIR");
        let path = given.ok_or_else(missing)?;
        let text = path.to_string_lossy().into_owned();
        match database(&text) {
            #[cfg(feature = "databases")]
            Some("postgres") => Ok(Self::Postgres(text)),
            #[cfg(feature = "databases")]
            Some(_) => Ok(Self::Redis(text)),
            #[cfg(feature = "databases")]
            None if path.is_file() => Ok(Self::Sqlite(path)),
            #[cfg(not(feature = "databases"))]
            Some(_) => Err(invalid(
                "this vcache was built without the feature `databases`",
            )),
            None if may_be_secret(&text) => Err(invalid(
                "a store's URL begins with redis://, rediss:// or postgres://",
            )),
            None => Ok(Self::Folder(path)),
        }
    }

    pub(crate) fn backend(&self) -> Result<Box<dyn Backend>, Error> {
        open_as!(self, Box::new)
    }

    /// The store as running programs use it.
    pub(crate) fn engine(&self) -> Result<Store, Error> {
        open_as!(self, store::new)
    }

    pub(crate) fn dir(&self) -> Option<&Path> {
        match self {
            Self::Folder(dir) => Some(dir),
            #[cfg(feature = "databases")]
            _ => None,
        }
    }

    /// A mistyped folder would otherwise pass for an empty store.
    pub(crate) fn existing(&self) -> Result<&Self, Error> {
        match self.dir().filter(|dir| !dir.is_dir()) {
            Some(dir) => {
                let message = format_args!("there is no folder {}", dir.display());
                Err(error(ErrorKind::Store, message))
            }
            None => Ok(self),
        }
    }

    /// The store, for a command that is about files.
    pub(crate) fn folder(&self, command: &str) -> Result<DiskStore, Error> {
        let no_folder = || invalid(format_args!("{command} works on a folder, not a database"));
        open_unlimited(self.existing()?.dir().ok_or_else(no_folder)?)
    }
}

pub(crate) fn tables(table: Option<&str>) -> Tables<'_> {
    table.map_or(Tables::Prefixed(""), Tables::Named)
}

/// The server that a URL is for.
pub(crate) fn database(text: &str) -> Option<&'static str> {
    match &*text.trim().split_once(':')?.0.to_ascii_lowercase() {
        "postgres" | "postgresql" => Some("postgres"),
        "redis" | "rediss" | "redis+unix" | "valkey" | "valkeys" | "unix" => Some("redis"),
        _ => None,
    }
    .filter(|_| text.contains(":/"))
}

fn may_be_secret(text: &str) -> bool {
    text.contains("://") || text.contains("password=") || database(text).is_some()
}

/// The argument parser quotes what it doesn't understand.
pub(crate) fn without_urls(message: &str) -> String {
    let mut message = message.to_owned();
    for argument in env::args_os().skip(1) {
        let argument = argument.to_string_lossy();
        let option = argument
            .strip_prefix("--")
            .and_then(|option| option.split_once('='));
        let value = option.map_or(&*argument, |(_, value)| value);
        if may_be_secret(value) {
            message = message.replace(value, "<URL>");
        }
    }
    message
}
