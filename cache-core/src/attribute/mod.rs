//! What the attribute's expansion calls. None of it is public API.
//!
//! A cached function first looks with [`Function::find`], which borrows its arguments and is all
//! that a hit runs. Otherwise that gives a [`Miss`], which owns a copy of the key, so the arguments
//! can move into the body that [`Miss::run`] is given.
//!
//! The macro sees no types, only tokens. Where it needs to know one, it calls a method that several
//! traits offer at different depths of `&`, and the compiler picks the first that fits.

mod argument;
mod bits;
mod find;
mod handle;
mod helpers;
mod keeping;
mod key;
mod miss;
mod options;
mod peek;
mod quick;
mod returns;
mod run;
mod version;

pub use linkme;

pub use self::{
    argument::Argument,
    find::Function,
    handle::Handle,
    helpers::{Invalidation, clear, clear_async, stats, with_intent, with_intent_async},
    key::{Tenant, view},
    miss::Miss,
    options::{IntoTtl, persistable},
    returns::{Returns, infer},
    version::{Attempt, Fallible, Read, Serial, Version, absent, absent_as, conjure},
};
pub use crate::graph::Slot;
pub use crate::{
    session::scope::Intent,
    site::{Site, Source, VERSIONED_CACHE_SITES},
    table::Settings,
};

/// The traits that the compiler picks from.
pub mod probes {
    pub use super::{
        argument::{AnyArgument, BorrowedArgument, FloatArgument, SpecialArgument},
        handle::{AnyHandle, BorrowedHandle},
        returns::{AnyReturn, SpecialReturn},
        version::{Decodable, Encodable, NotDecodable, NotEncodable},
    };
}
