//! The store in a folder of versioned shard files, which many processes share and any of them may
//! die in. Internal: depend on `versioned-cache`, whose API is stable.
//!
//! `docs/file-format.md` describes the files. Readers take no lock. Writers lock a tenant or the
//! log, and make each change visible with one word or one rename.

#![forbid(unsafe_code)]

mod checksum;
mod folder;
mod inspect;
mod log;
mod names;
mod open_shards;
mod reclaim;
mod settings;
mod shard;
mod store;
pub mod system;
mod tenants;
mod usage;

pub use inspect::{Problem, ShardInfo, Summary};
pub use reclaim::Reclaimed;
pub use store::{Builder, DiskStore};
