//! A user of the attribute under strict lints, with no other dependency.

#![deny(warnings, missing_docs, clippy::pedantic)]
#![deny(
    missing_debug_implementations,
    rust_2018_idioms,
    unreachable_pub,
    unused_qualifications,
    unused_results
)]
#![forbid(unsafe_code)]

use versioned_cache as cache;

pub mod forms;
pub mod no_prelude;
