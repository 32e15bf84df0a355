//! The marks of all that can be invalidated. Stores keep them, so these hashes must never change.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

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
    /// Moves when an item of a named cache that had no value is computed.
    Presence = 8,
}

pub(crate) fn of(aspect: Aspect, parent: Mark, subject: &[u8]) -> Mark {
    // xxh3 merely adds its seed to a short input, so seeds that are close together would collide.
    let seed = xxh3_64(&(u128::from(parent) << 8 | aspect as u128).to_le_bytes());
    xxh3_64_with_seed(subject, seed)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_paths_have_different_marks_in_each_aspect() {
        let aspects = [
            Aspect::Path,
            Aspect::Branch,
            Aspect::Value,
            Aspect::Terms,
            Aspect::Presence,
        ];
        let mut marks = std::collections::HashSet::new();
        for path in (0..2000).map(|number| Key::from((number,))) {
            assert!(
                aspects
                    .iter()
                    .all(|&aspect| marks.insert(of(aspect, GLOBAL, path.bytes())))
            );
        }
    }
}
