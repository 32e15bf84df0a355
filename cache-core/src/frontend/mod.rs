//! What users call: the attribute's expansion, named caches, cached sources and transactions.

pub mod function;
pub mod input;
pub(crate) mod named;
pub(crate) mod source;
pub(crate) mod transaction;

pub use function::Outcome;
