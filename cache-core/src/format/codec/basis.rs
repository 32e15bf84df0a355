//! Reads enough of a record's basis for a store to tell that it was invalidated, and free its room.

use crate::format::{
    backend::{Mark, Position},
    key::Key,
    tag::{self, EVERYTHING, GLOBAL},
};

/// The basis up to its parts, as `docs/records.md` lays it out.
type Start<'a> = (u8, [u64; 3], Vec<(u64, u64)>, Vec<Owner<'a>>, Vec<Part<'a>>);
type Owner<'a> = (bool, &'a str, u64, usize);
type Part<'a> = (u8, usize, u64, &'a [u8]);

/// A position in the store's log, and marks whose invalidation after it makes the record useless.
///
/// `None` if that can't be told. That includes all that depends on a named cache, whose items may
/// outlast an invalidation.
pub fn fatal_marks(basis: &[u8]) -> Option<(Position, Vec<Mark>)> {
    let (format, _, logs, owners, parts): Start<'_> = postcard::from_bytes(basis).ok()?;
    let (1, &[(epoch, sequence)]) = (format, &logs[..]) else {
        return None;
    };
    let mut marks = vec![EVERYTHING];
    for (is_named_cache, name, ..) in owners {
        marks.push((!is_named_cache).then(|| tag::table(name))?);
    }
    for (kind, _, number, path) in parts {
        match kind {
            0 => marks.extend(tag::prefixes(GLOBAL, &Key::from_bytes(path)?)),
            1 => marks.push(tag::branch(&Key::from_bytes(path)?)),
            2 => marks.push(number),
            _ => {}
        }
    }
    Some((Position { epoch, sequence }, marks))
}
