//! Whole jobs from an empty cache, each at two sizes.

pub(super) mod chain;
pub(super) mod edits;
pub(super) mod recursions;
pub(super) mod zipf;
