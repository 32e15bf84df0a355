//! One shard file: a header, an index and records, read without a lock.

pub(crate) mod dead;
pub(crate) mod header;
pub(crate) mod index;
pub(crate) mod record;
pub(crate) mod view;
pub(crate) mod write;
