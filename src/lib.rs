//! Memoization that is never stale.

pub use cache_core::Error;
