//! Tells the engine which threads are rayon's workers.

#[linkme::distributed_slice(cache_core::host::VERSIONED_CACHE_POOLS)]
fn is_worker() -> bool {
    rayon_core::current_thread_index().is_some()
}
