//! Runs the snippets of `docs/web.md` as doctests. They need frameworks that the root package lacks.

#[cfg(doctest)]
#[doc = include_str!("../../../../docs/web.md")]
struct Web;

#[cfg(doctest)]
#[doc = include_str!("../../../../src/tower.md")]
struct SessionLayer;
