//! The disk store, driven through `Backend` on real files.

mod eviction;
mod folder;
mod freshness;
mod invalidation;
mod plain;
mod records;
