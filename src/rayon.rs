//! Tells the engine which threads are rayon's workers.

use cache_core::host::VERSIONED_CACHE_POOLS;

cache_core::enlist!(VERSIONED_CACHE_POOLS, fn() -> bool, is_worker);

fn is_worker() -> bool {
    rayon_core::current_thread_index().is_some()
}
