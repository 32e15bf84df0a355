//! Named caches and cached sources.

mod dependencies;
mod items;
mod model;
mod source;

use tempfile::TempDir;
use versioned_cache::{Cache, CacheBuilder, DiskStore};

/// A cache's settings on a store in a new folder.
fn on_disk(name: &str) -> (CacheBuilder, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    (reopened(name, &dir), dir)
}

/// The same through a store that is opened anew, as another process would.
fn reopened(name: &str, dir: &TempDir) -> CacheBuilder {
    Cache::builder(name).store(DiskStore::open(dir).unwrap())
}

/// Runs `check` with items in memory alone, in the store alone, and in both.
fn in_each_tier(check: impl Fn(&Cache)) {
    check(&Cache::builder("memory").build().unwrap());
    let (builder, _dir) = on_disk("store");
    check(&builder.memory_kb(0).build().unwrap());
    let (builder, _dir) = on_disk("both");
    check(&builder.write_through().build().unwrap());
}
