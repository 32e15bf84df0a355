//! Runs the snippets of `docs/databases.md` as doctests.

#[cfg(doctest)]
#[doc = include_str!("../../../docs/databases.md")]
struct Databases;
