//! A file, folder or variable as the engine keeps it: in a slot, and in a record.

use std::{
    env,
    ffi::OsStr,
    hash::{Hash, Hasher},
    path::Path,
};

use cache_core::input::{self, Input, NoDigest, Slot, StoredSlot, VERSIONED_CACHE_SLOT_OWNERS};

use super::{content, folder, known::Fact, state::State, tree};

/// The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    File = 0,
    Folder = 1,
    Tree = 2,
    Existence = 3,
    Variable = 4,
}

#[derive(Clone, Debug)]
pub(super) struct Subject {
    kind: Kind,
    /// The path as it was given, or the variable's name.
    name: Box<OsStr>,
    /// What was known when the body read it. It spares work, and is no part of the slot's identity.
    fact: Option<Fact>,
}

cache_core::enlist!(
    VERSIONED_CACHE_SLOT_OWNERS,
    (&str, fn(&StoredSlot<'_>) -> Option<Slot>),
    (Subject::OWNER, restore)
);

fn restore(stored: &StoredSlot<'_>) -> Option<Slot> {
    Subject::from_bytes(stored.args).map(input::slot)
}

impl Subject {
    pub(super) fn new(kind: Kind, name: &Path, fact: Option<Fact>) -> Self {
        let name = name.as_os_str().into();
        Self { kind, name, fact }
    }

    pub(super) fn state(&self, may_block: bool) -> Result<State, NoDigest> {
        let path = Path::new(&self.name);
        match self.kind {
            Kind::File => content::state(path, self.fact, may_block),
            Kind::Tree => tree::state(path, self.fact, may_block),
            Kind::Folder if may_block => Ok(folder::state(&folder::list(path, drop))),
            Kind::Folder => Err(NoDigest::WouldBlock),
            Kind::Existence => Ok(State::of(path.exists().into())),
            Kind::Variable => Ok(State::of_variable(path, env::var_os(path).as_deref())),
        }
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        use Kind::*;
        let (&[kind, has_fact], rest) = bytes.split_first_chunk()?;
        let kind = *[File, Folder, Tree, Existence, Variable].get(usize::from(kind))?;
        let (fact, name) = rest.split_at_checked(usize::from(has_fact) * Fact::SIZE)?;
        #[cfg(unix)]
        let name: &OsStr = std::os::unix::ffi::OsStrExt::from_bytes(name);
        #[cfg(not(unix))]
        let name = str::from_utf8(name).ok()?;
        Some(Self::new(kind, Path::new(name), Fact::from_bytes(fact)))
    }
}

impl Input for Subject {
    const OWNER: &'static str = "\0";

    /// The kind, whether there is a fact, the fact, and the name.
    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(2 + Fact::SIZE + self.name.len());
        bytes.extend([self.kind as u8, self.fact.is_some().into()]);
        self.fact.inspect(|fact| fact.write_to(&mut bytes));
        bytes.extend(self.name.as_encoded_bytes());
        bytes
    }

    fn label(&self) -> String {
        let kind = match self.kind {
            Kind::File => "file",
            Kind::Folder => "folder",
            Kind::Tree => "tree",
            Kind::Existence => "existence of",
            Kind::Variable => "variable",
        };
        match self.name.to_str() {
            Some(name) => format!("{kind} {name}"),
            None => format!("{kind} {:?}", self.name),
        }
    }

    fn digest(&self, may_block: bool) -> Result<u128, NoDigest> {
        Ok(self.state(may_block)?.digest)
    }
}

impl PartialEq for Subject {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, &self.name) == (other.kind, &other.name)
    }
}

impl Eq for Subject {}

impl Hash for Subject {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.kind, &self.name).hash(state);
    }
}
