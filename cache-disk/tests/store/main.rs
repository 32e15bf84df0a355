//! The disk store, driven through `Backend` on real files.

mod clock;
mod damage;
mod eviction;
mod failures;
mod folder;
mod format;
mod freshness;
mod invalidation;
mod kills;
mod plain;
mod power_loss;
mod processes;
mod records;
mod workload;
