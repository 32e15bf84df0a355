//! The real engine under thousands of schedules of its threads, picked by shuttle from fixed seeds.
//!
//! ```sh
//! RUSTFLAGS="--cfg versioned_cache_shuttle" \
//!     cargo test -p cache-core --test schedules --target-dir target/shuttle
//! ```
//!
//! The variable `SCHEDULES` makes it look further.

#![cfg(versioned_cache_shuttle)]

extern crate self as versioned_cache;

mod batches;
mod explore;
mod invalidation;
mod sessions;
mod single_flight;

use cache_core::{Error, Explanation, Outcome, Stats, attribute as __private};
