//! The things that a result can depend on, and the tags that stand for each.

use std::{fmt, sync::Arc};

use crate::{
    base::hashing,
    format::{
        backend::MAX_NAME,
        key::Key,
        tag::{self, ALL_SETS, Aspect, EVERYTHING, GLOBAL, Tag},
    },
    revision::{LogFollower, primary},
};

/// A cached function or a named cache, as its dependents know it.
pub(crate) struct Identity {
    pub(crate) owner: Owner,
    /// The name in records. Functions that share a `name` have their place in the source added.
    pub(crate) unique: Box<str>,
    /// The hash of a function's source.
    pub(crate) code: u64,
    /// Is invalidated when it is cleared.
    pub(crate) table: Tag,
    /// Is invalidated along with any one of its results.
    pub(crate) any_key: Tag,
    pub(crate) log: Arc<LogFollower>,
    /// This program can invalidate or replace one of its results. If not, one edge to the whole
    /// function serves for all calls.
    pub(crate) is_keyed: bool,
    pub(crate) is_audited: bool,
    pub(crate) is_bound_to_build: bool,
}

/// What an [`Identity`] names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// A function whose keys mean nothing to another process.
    MemoryFunction,
    PersistedFunction,
    /// A named cache or a cached source.
    Set,
}

#[derive(Clone)]
pub(crate) enum Dependency {
    /// A path given to `depends_on`.
    Path(Key),
    /// Every path with this first segment: many paths, widened.
    Branch(Key),
    /// One call of a function, by its key's hash in this process. With the function's `table` tag in
    /// place of a hash, it stands for any calls that can't be invalidated one by one.
    Call(Arc<Identity>, u64),
    /// A function or named cache, and a tag of it that every process knows.
    Tag(Arc<Identity>, Tag),
    /// An item of a named cache, present or not.
    Item(Arc<Identity>, Key, ItemState),
}

/// In what state an item was read. The number is drawn whenever the item is made anew, and stays
/// while it is only given further dependencies or timeouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ItemState {
    Present(u64),
    /// It had no value, but was depended on or given dependencies or a timeout.
    Awaited(u64),
    /// A get found nothing.
    Absent,
}

impl Identity {
    pub(crate) fn new(owner: Owner, name: &str, unique: &str, log: Arc<LogFollower>) -> Self {
        let table = tag::table(name);
        Self {
            owner,
            unique: unique.into(),
            code: 0,
            table,
            any_key: tag::of(Aspect::AnyKey, table, &[]),
            log,
            is_keyed: true,
            is_audited: true,
            is_bound_to_build: false,
        }
    }

    pub(crate) fn of_set(name: &str, log: Arc<LogFollower>) -> Arc<Self> {
        Arc::new(Self::new(Owner::Set, &Self::table_of_set(name), name, log))
    }

    /// A named cache's table. No function has that name, unless its `name` option asks for it.
    pub(crate) fn table_of_set(name: &str) -> String {
        match format!("cache:{name}") {
            table if table.len() <= MAX_NAME => table,
            _ => format!("cache#{:032x}", hashing::stable(&name)),
        }
    }

    /// The tag of one key of a `persist` function.
    pub(crate) fn key(&self, stable_hash: u128) -> Tag {
        tag::of(Aspect::Key, self.table, &stable_hash.to_le_bytes())
    }

    /// A tag of one item of a named cache.
    pub(crate) fn item(&self, aspect: Aspect, path: &Key) -> Tag {
        tag::of(aspect, self.table, path.bytes())
    }

    /// The tags of the result with this hash itself, as the invalidation table knows them.
    #[inline]
    pub(crate) fn own_tags(&self, hash: u64) -> [Tag; 4] {
        [EVERYTHING, self.table, hash, tag::replaced(hash)].map(|tag| tag ^ self.log.salt)
    }
}

impl Dependency {
    pub(crate) fn identity(&self) -> Option<&Arc<Identity>> {
        match self {
            Self::Path(_) | Self::Branch(_) => None,
            Self::Call(of, _) | Self::Tag(of, _) | Self::Item(of, ..) => Some(of),
        }
    }

    /// The log that has this dependency's tags.
    pub(crate) fn log(&self) -> &Arc<LogFollower> {
        match self.identity() {
            Some(identity) => &identity.log,
            None => primary(),
        }
    }

    /// The log of a named cache that has a store. Its readers must follow that too.
    pub(super) fn separate_log(&self) -> Option<&Arc<LogFollower>> {
        let set = self.identity().filter(|of| of.owner == Owner::Set)?;
        set.log.backend().map(|_| &set.log)
    }

    /// Tests the tags whose invalidation reaches this dependency, as its store knows them.
    #[inline]
    pub(crate) fn any_stored_tag(&self, mut test: impl FnMut(Tag) -> bool) -> bool {
        let whole = |of: &Arc<Identity>| test(of.table) || of.owner == Owner::Set && test(ALL_SETS);
        self.identity().is_some_and(whole)
            || test(EVERYTHING)
            || match self {
                Self::Path(path) => tag::prefixes(GLOBAL, path).any(test),
                Self::Branch(path) => test(tag::branch(path)),
                Self::Call(_, key) | Self::Tag(_, key) => test(*key) || test(tag::replaced(*key)),
                Self::Item(set, path, state) => {
                    let aspects: &[_] = match state {
                        ItemState::Present(_) => &[Aspect::Value, Aspect::Terms],
                        ItemState::Awaited(_) => &[Aspect::Value, Aspect::Terms, Aspect::Presence],
                        ItemState::Absent => &[Aspect::Value, Aspect::Presence],
                    };
                    aspects.iter().any(|&aspect| test(set.item(aspect, path)))
                        || tag::prefixes(set.table, path).any(test)
                }
            }
    }

    /// The same, as the invalidation table knows them.
    #[inline]
    pub(crate) fn any_tag(&self, mut test: impl FnMut(Tag) -> bool) -> bool {
        let salt = self.log().salt;
        self.any_stored_tag(|tag| test(tag ^ salt))
    }

    pub(crate) fn stored_tags(&self, mut visit: impl FnMut(Tag)) {
        self.any_stored_tag(|tag| {
            visit(tag);
            false
        });
    }

    pub(crate) fn hash(&self) -> u64 {
        match self {
            Self::Path(path) | Self::Branch(path) | Self::Item(_, path, _) => {
                hashing::quick(0, path)
            }
            Self::Call(_, tag) | Self::Tag(_, tag) => *tag,
        }
    }

    pub(crate) fn same(&self, other: &Self) -> bool {
        let same_owner = |a: &Arc<Identity>, b: &Arc<Identity>| {
            Arc::ptr_eq(a, b) || a.unique == b.unique && Arc::ptr_eq(&a.log, &b.log)
        };
        match (self, other) {
            (Self::Path(a), Self::Path(b)) | (Self::Branch(a), Self::Branch(b)) => a == b,
            (Self::Call(of, a), Self::Call(other, b)) | (Self::Tag(of, a), Self::Tag(other, b)) => {
                a == b && same_owner(of, other)
            }
            (Self::Item(of, a, state), Self::Item(other, b, its)) => {
                (a, state) == (b, its) && same_owner(of, other)
            }
            _ => false,
        }
    }
}

impl fmt::Display for Dependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => write!(f, "path {path}"),
            Self::Branch(path) => write!(f, "paths below {path}"),
            Self::Item(set, path, _) => write!(f, "item {path} of {}", set.unique),
            Self::Call(of, _) | Self::Tag(of, _) if of.owner == Owner::Set => {
                write!(f, "items of {}", of.unique)
            }
            Self::Call(of, _) | Self::Tag(of, _) => write!(f, "function {}", of.unique),
        }
    }
}
