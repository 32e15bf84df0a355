//! The tags of all that can be invalidated. Stores keep them, so these hashes must never change.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub(crate) use super::backend::Mark as Tag;
use super::key::Key;

/// Every result depends on this.
pub(crate) const EVERYTHING: Tag = 1;
/// Every item of a named cache depends on this.
pub(crate) const ALL_SETS: Tag = 2;
/// The parent of the paths that belong to no named cache.
pub(crate) const GLOBAL: Tag = 3;

/// What about its subject a tag stands for.
#[derive(Clone, Copy)]
pub(crate) enum Aspect {
    /// All results of a function or named cache.
    Table = 1,
    /// Is invalidated whenever any one result of a table is invalidated.
    AnyKey = 2,
    /// One key of a `persist` function.
    Key = 3,
    /// A path and all below it.
    Path = 4,
    /// Is invalidated whenever any path with this first segment is invalidated.
    Branch = 5,
    /// The value of one item of a named cache.
    Value = 6,
    /// The dependencies and timeout of one item of a named cache.
    Terms = 7,
    /// Is invalidated when an item of a named cache that had no value is computed.
    Presence = 8,
}

pub(crate) fn of(aspect: Aspect, parent: Tag, subject: &[u8]) -> Tag {
    // xxh3 merely adds its seed to a short input, so seeds that are close together would collide.
    let seed = xxh3_64(&(u128::from(parent) << 8 | aspect as u128).to_le_bytes());
    xxh3_64_with_seed(subject, seed)
}

pub(crate) fn table(name: &str) -> Tag {
    of(Aspect::Table, 0, name.as_bytes())
}

/// Is invalidated when the result of `key` is replaced. That reaches the old result and its
/// dependents, and spares the key's new record.
#[inline]
pub(crate) fn replaced(key: Tag) -> Tag {
    !key.rotate_left(17)
}

/// What a dependent of `path` depends on: the path and each one above it.
pub(crate) fn prefixes(parent: Tag, path: &Key) -> impl Iterator<Item = Tag> {
    path.prefixes()
        .map(move |prefix| of(Aspect::Path, parent, prefix))
}

pub(crate) fn branch(path: &Key) -> Tag {
    of(
        Aspect::Branch,
        GLOBAL,
        path.prefixes().next().unwrap_or_default(),
    )
}

/// The tags that `invalidate(path)` invalidates.
pub(crate) fn invalidation(path: &Key) -> [Tag; 2] {
    [of(Aspect::Path, GLOBAL, path.bytes()), branch(path)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_paths_have_different_tags_in_each_aspect() {
        let aspects = [
            Aspect::Path,
            Aspect::Branch,
            Aspect::Value,
            Aspect::Terms,
            Aspect::Presence,
        ];
        let mut tags = std::collections::HashSet::new();
        for path in (0..2000).map(|number| Key::from((number,))) {
            assert!(
                aspects
                    .iter()
                    .all(|&aspect| tags.insert(of(aspect, GLOBAL, path.bytes())))
            );
        }
    }
}
