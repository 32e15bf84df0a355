//! The strict user in edition 2021, with the dependency renamed and re-exported.

#![deny(warnings, missing_docs, clippy::pedantic)]
#![deny(
    missing_debug_implementations,
    rust_2018_idioms,
    unreachable_pub,
    unused_qualifications,
    unused_results
)]
#![forbid(unsafe_code)]

pub use cache;

pub mod forms;
pub mod no_prelude;
