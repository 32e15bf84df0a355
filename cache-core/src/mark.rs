//! The marks of all that can be invalidated. Stores keep them, so these hashes must never change.

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use crate::backend::Mark;
use crate::key::Key;

/// Every result rests on this.
pub(crate) const EVERYTHING: Mark = 1;
/// Every item of a named cache rests on this.
pub(crate) const ALL_SETS: Mark = 2;
/// The parent of the paths that belong to no named cache.
pub(crate) const GLOBAL: Mark = 3;

/// What about its subject a mark stands for.
#[derive(Clone, Copy)]
pub(crate) enum Aspect {
    /// All results of a function or named cache.
    Table = 1,
    /// Moves whenever any one result of a table is invalidated.
    AnyKey = 2,
    /// One key of a `persist` function.
    Key = 3,
    /// A path and all below it.
    Path = 4,
    /// Moves whenever any path with this first segment is invalidated.
    Branch = 5,
    /// The value of one item of a named cache.
    Value = 6,
    /// The dependencies and timeout of one item of a named cache.
    Terms = 7,
}

pub(crate) fn of(aspect: Aspect, parent: Mark, subject: &[u8]) -> Mark {
    xxh3_64_with_seed(subject, parent.wrapping_mul(8).wrapping_add(aspect as u64))
}

pub(crate) fn table(name: &str) -> Mark {
    of(Aspect::Table, 0, name.as_bytes())
}

/// What a dependent of `path` rests on: the path and each one above it.
pub(crate) fn prefixes(parent: Mark, path: &Key) -> impl Iterator<Item = Mark> {
    path.prefixes()
        .map(move |prefix| of(Aspect::Path, parent, prefix))
}

pub(crate) fn branch(path: &Key) -> Mark {
    of(
        Aspect::Branch,
        GLOBAL,
        path.prefixes().next().unwrap_or_default(),
    )
}

/// What invalidating a global path moves.
pub(crate) fn invalidation(path: &Key) -> [Mark; 2] {
    [of(Aspect::Path, GLOBAL, path.bytes()), branch(path)]
}
