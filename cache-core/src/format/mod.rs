//! What is stored, and how: the store trait, the codec, paths and tags. None of these bytes may change.

pub mod backend;
pub(crate) mod codec;
pub(crate) mod key;
pub(crate) mod tag;
