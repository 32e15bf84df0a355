//! What the attribute's expansion calls. None of it is public API.
//!
//! A cached function first looks with [`Function::find`], which borrows its arguments and is all
//! that a hit runs. Otherwise that gives a [`Miss`], which owns a copy of the key, so the arguments
//! can move into the body that [`Miss::run`] is given.
//!
//! The macro sees no types, only tokens. Where it needs to know one, it calls a method that several
//! traits offer at different depths of `&`, and the compiler picks the first that fits.

mod absent;
mod argument;
mod attempt;
mod bits;
mod find;
mod given;
mod handle;
mod helpers;
mod interned;
mod keeping;
mod key;
mod miss;
mod options;
mod peek;
mod quick;
mod requirements;
mod returns;
mod run;
mod version;

pub use linkme;

pub use self::{
    absent::{absent, absent_as, conjure, like},
    argument::Argument,
    attempt::{attempt, or_return},
    find::Function,
    given::{ByHash, GivenKey, given, kept_as, key_type},
    handle::Handle,
    helpers::{Invalidation, clear, clear_async, stats, with_intent, with_intent_async},
    interned::{interned, no_scratch},
    key::Tenant,
    miss::Miss,
    options::{Count, IntoTtl},
    returns::{Returns, cacheable},
    version::{Read, Version},
};
pub use crate::graph::Slot;
pub use crate::{
    session::scope::Intent,
    site::{Marker, Site, Source, VERSIONED_CACHE_SITES},
    table::Settings,
};

/// The traits that the compiler picks from. They have no names, which could hide the user's own.
pub mod probes {
    pub use super::{
        argument::{
            AnyArgument as _, BorrowedArgument as _, FloatArgument as _, SpecialArgument as _,
        },
        attempt::Attempt as _,
        handle::{AnyHandle as _, BorrowedHandle as _},
        key::Keeping as _,
        returns::{AnyReturn as _, SpecialReturn as _},
        version::{
            CheckedRead as _, Decodable as _, Encodable as _, NotDecodable as _, NotEncodable as _,
        },
    };
}
