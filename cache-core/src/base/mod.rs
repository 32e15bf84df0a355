//! Locks, threads, time, hashing, errors and type erasure.

pub(crate) mod build_id;
pub(crate) mod cause;
pub(crate) mod clock;
pub(crate) mod dyn_key;
pub(crate) mod error;
pub(crate) mod hashing;
pub mod host;
pub mod list;
pub(crate) mod registry;
pub(crate) mod shared;
pub(crate) mod sync;
pub(crate) mod text;
pub(crate) mod threads;
pub(crate) mod wait;
