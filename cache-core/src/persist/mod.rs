//! Results in a store: where they are, writing them, and reading them back. All of this may block.

mod decode;
pub(crate) mod lease;
mod load;
mod meta;
mod save;

pub(crate) use self::{
    load::{Examined, Loaded, examine, get, load, load_at_once},
    meta::{RecordMeta, StoredArguments, StoredRead},
    save::{Order, Write, save, save_all},
};
use crate::{
    base::clock::{self, Time},
    format::{backend::Address, tag::Tag},
    table::{Table, site},
};

/// The tenant of a table that has none.
pub(crate) const NO_TENANT: &str = "default";
/// The freshness of a table whose records each carry their own version.
pub(crate) const CONSTANT: &str = "current";

/// Where a result is kept within its table.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) tenant: std::borrow::Cow<'static, str>,
    pub(crate) freshness: std::borrow::Cow<'static, str>,
    /// When the freshness was read, or 0 to look without using or removing anything.
    pub(crate) read_at: Time,
    pub(crate) key: Vec<u8>,
    /// The tag of the key, for a function.
    pub(crate) key_tag: Option<Tag>,
}

impl Place {
    /// A place with no tenant and no version.
    pub(crate) fn new(key: Vec<u8>, read_at: Time) -> Self {
        Self {
            tenant: NO_TENANT.into(),
            freshness: CONSTANT.into(),
            read_at,
            key,
            key_tag: None,
        }
    }

    pub(crate) fn address<'a>(&'a self, table: &'a Table) -> Address<'a> {
        let Self {
            tenant,
            freshness,
            read_at,
            key,
            ..
        } = self;
        Address {
            table: &table.name,
            tenant,
            freshness,
            read_at: clock::to_wall(*read_at),
            key,
        }
    }

    /// The place of a record that goes with this one. No key ends in `suffix`, but by a hash's chance.
    fn beside(&self, suffix: &str) -> Self {
        Self {
            key: [&self.key, suffix.as_bytes()].concat(),
            ..self.clone()
        }
    }

    /// Where another build's record is moved, so that two builds can share a store.
    pub(crate) fn aside(&self) -> Self {
        self.beside("\0aside")
    }

    /// Where a result goes that only this build may use, so that any number of builds can share a store.
    pub(crate) fn for_this_build(&self) -> Self {
        self.beside(&format!("\0{:016x}", site::this_build() as u64))
    }
}
