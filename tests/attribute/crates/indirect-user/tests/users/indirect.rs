//! A user of the attribute that reaches it only through another crate.

#![deny(warnings, missing_docs, clippy::pedantic)]
#![forbid(unsafe_code)]

use renaming_user::cache::versioned_cache;

fn revision(n: u8) -> u8 {
    n
}

/// Twice `n`.
#[must_use]
#[versioned_cache(crate = renaming_user::cache, version = revision(n), key = n + 1, persist, helpers)]
pub fn double(n: u8) -> u8 {
    n * 2
}
