//! The engine of `versioned-cache`. Internal: depend on `versioned-cache`, whose API is stable.

pub mod backend;
mod error;

pub use error::{Error, ErrorKind};
