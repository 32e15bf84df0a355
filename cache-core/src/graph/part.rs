//! The things that a result can rest on, and the marks that stand for each.

use std::{fmt, sync::Arc};

use crate::{
    backend::MAX_NAME,
    key::Key,
    mark::{self, ALL_SETS, Aspect, EVERYTHING, GLOBAL, Mark},
    store::{Link, primary},
};

/// A cached function or a named cache, as its dependents know it.
pub(crate) struct Identity {
    pub(crate) kind: Kind,
    /// The name in records. Functions that share a `name` have their place in the source added.
    pub(crate) unique: Box<str>,
    /// The hash of a function's source.
    pub(crate) code: u64,
    /// Moves when it is cleared.
    pub(crate) table: Mark,
    /// Moves when any one of its results is invalidated.
    pub(crate) any_key: Mark,
    pub(crate) link: Arc<Link>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A function whose keys mean nothing to another process.
    Memory,
    Persisted,
    Set,
}

#[derive(Clone)]
pub(crate) enum Part {
    /// A path given to `depends_on`.
    Path(Key),
    /// Every path with this first segment: many paths, widened.
    Branch(Key),
    /// One call of a function, by its key's hash in this process.
    Call(Arc<Identity>, u64),
    /// A function or named cache, and a mark of it that every process knows.
    Mark(Arc<Identity>, Mark),
    /// An item of a named cache, present or not.
    Item(Arc<Identity>, Key, Role),
}

/// In what state an item was met. The number is drawn whenever the item is made anew, and stays
/// while it is only given further terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Present(u64),
    /// It had no value, but was depended on or given terms.
    Awaited(u64),
    /// A get found nothing.
    Absent,
}

impl Identity {
    pub(crate) fn new(
        kind: Kind,
        name: &str,
        unique: &str,
        code: u64,
        link: Arc<Link>,
    ) -> Arc<Self> {
        let table = mark::table(name);
        let any_key = mark::of(Aspect::AnyKey, table, &[]);
        Arc::new(Self {
            kind,
            unique: unique.into(),
            code,
            table,
            any_key,
            link,
        })
    }

    pub(crate) fn of_set(name: &str, link: Arc<Link>) -> Arc<Self> {
        Self::new(Kind::Set, &Self::table_of_set(name), name, 0, link)
    }

    /// A named cache's table, which no function's is unless its `name` asks for it.
    pub(crate) fn table_of_set(name: &str) -> String {
        match format!("cache:{name}") {
            table if table.len() <= MAX_NAME => table,
            _ => format!("cache#{:032x}", crate::hashing::stable(&name)),
        }
    }

    /// The mark of one key of a `persist` function.
    pub(crate) fn key(&self, stable_hash: u128) -> Mark {
        mark::of(Aspect::Key, self.table, &stable_hash.to_le_bytes())
    }

    /// A mark of one item of a named cache.
    pub(crate) fn item(&self, aspect: Aspect, path: &Key) -> Mark {
        mark::of(aspect, self.table, path.bytes())
    }
}

impl Part {
    pub(crate) fn identity(&self) -> Option<&Arc<Identity>> {
        match self {
            Self::Path(_) | Self::Branch(_) => None,
            Self::Call(of, _) | Self::Mark(of, _) | Self::Item(of, ..) => Some(of),
        }
    }

    /// The store whose log has this part's marks.
    pub(crate) fn link(&self) -> &Arc<Link> {
        match self.identity() {
            Some(identity) => &identity.link,
            None => primary(),
        }
    }

    /// The same, for a part of a named cache with a store.
    pub(super) fn own_link(&self) -> Option<&Arc<Link>> {
        let set = self
            .identity()
            .filter(|identity| identity.kind == Kind::Set)?;
        set.link.backend().map(|_| &set.link)
    }

    /// Tests the marks whose invalidation reaches this part, as its store knows them.
    pub(crate) fn any_stored_mark(&self, mut test: impl FnMut(Mark) -> bool) -> bool {
        let whole = |of: &Arc<Identity>| test(of.table) || of.kind == Kind::Set && test(ALL_SETS);
        self.identity().is_some_and(whole)
            || test(EVERYTHING)
            || match self {
                Self::Path(path) => mark::prefixes(GLOBAL, path).any(test),
                Self::Branch(path) => test(mark::branch(path)),
                Self::Call(_, mark) | Self::Mark(_, mark) => test(*mark),
                Self::Item(set, path, role) => {
                    let aspects: &[_] = match role {
                        Role::Present(_) => &[Aspect::Value, Aspect::Terms],
                        Role::Awaited(_) => &[Aspect::Value, Aspect::Terms, Aspect::Presence],
                        Role::Absent => &[Aspect::Value, Aspect::Presence],
                    };
                    aspects.iter().any(|&aspect| test(set.item(aspect, path)))
                        || mark::prefixes(set.table, path).any(test)
                }
            }
    }

    /// The same, as the ledger knows them.
    pub(crate) fn any_mark(&self, mut test: impl FnMut(Mark) -> bool) -> bool {
        let salt = self.link().salt;
        self.any_stored_mark(|mark| test(mark ^ salt))
    }

    pub(crate) fn hash(&self) -> u64 {
        match self {
            Self::Path(path) | Self::Branch(path) | Self::Item(_, path, _) => {
                crate::hashing::quick(0, path)
            }
            Self::Call(_, mark) | Self::Mark(_, mark) => *mark,
        }
    }

    pub(crate) fn same(&self, other: &Self) -> bool {
        let same_owner =
            |a: &Identity, b: &Identity| a.unique == b.unique && Arc::ptr_eq(&a.link, &b.link);
        match (self, other) {
            (Self::Path(a), Self::Path(b)) | (Self::Branch(a), Self::Branch(b)) => a == b,
            (Self::Call(of, a), Self::Call(other, b))
            | (Self::Mark(of, a), Self::Mark(other, b)) => a == b && same_owner(of, other),
            (Self::Item(of, a, role), Self::Item(other, b, its)) => {
                (a, role) == (b, its) && same_owner(of, other)
            }
            _ => false,
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => write!(f, "path {path}"),
            Self::Branch(path) => write!(f, "paths below {path}"),
            Self::Item(set, path, _) => write!(f, "item {path} of {}", set.unique),
            Self::Call(of, _) | Self::Mark(of, _) if of.kind == Kind::Set => {
                write!(f, "items of {}", of.unique)
            }
            Self::Call(of, _) | Self::Mark(of, _) => write!(f, "function {}", of.unique),
        }
    }
}
