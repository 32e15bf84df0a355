//! What the attribute's expansion calls. None of it is public API.
//!
//! A cached function reads its versions with [`Function::read`] and looks with [`Function::find`].
//! Those borrow its arguments, and are all that a hit runs. Otherwise `find` gives a [`Miss`], which
//! owns a copy of the key, so the arguments can move into the body that [`Miss::run`] is given.
//!
//! The macro sees no types, only tokens. Where it needs to know one, it calls a method that several
//! traits offer at different depths of `&`, and the compiler picks the first that fits.

mod argument;
mod attempt;
mod batch;
mod capabilities;
mod equality;
mod find;
mod float_key;
mod handle;
mod helpers;
mod interned;
mod invalidate_key;
mod key;
mod key_adapter;
mod miss;
mod options;
mod own_version;
mod plain;
mod requirements;
mod returns;
mod run;
mod slot;
mod type_witness;

pub use self::{
    argument::Argument,
    attempt::{attempt, or_return},
    batch::{Batch, BatchResult, in_one_session, in_one_session_async},
    capabilities::Unable,
    find::{FirstLook, Function, Unanswered},
    handle::Handle,
    helpers::{
        Invalidation, Outcome, clear, clear_async, stats, with_intent, with_intent_async,
        with_outcome, with_outcome_async,
    },
    interned::{interned, no_scratch},
    invalidate_key::{ByHash, GivenKey, given, kept_as, key_type},
    key::{KeyAdapter, Tenant, View},
    miss::{Miss, now},
    options::{Count, IntoTtl},
    own_version::Read,
    plain::{PlainTypes, Started},
    returns::{Returns, cacheable},
    slot::{Receiver, SharesSlots, Version, object},
    type_witness::{absent, absent_as, conjure, like, none},
};
pub use crate::{
    base::dyn_key::Describe,
    engine::OwnVersion,
    enlist,
    graph::{KeptHandle, Parameter, Reader, Reread, Slot},
    session::scope::Intent,
    table::{
        Settings,
        site::{Definition, Marker, Site, StoredSlot, VERSIONED_CACHE_SITES},
    },
};

/// The traits that the compiler picks from. They have no names, which could hide the user's own.
pub mod probes {
    pub use super::{
        argument::{
            AnyArgument as _, BorrowedArgument as _, FloatArgument as _, SpecialArgument as _,
        },
        attempt::Attempt as _,
        capabilities::{
            ByDebug as _, ByEquality as _, ByHashing as _, BySerde as _, ByStoredBytes as _,
            Incapable as _,
        },
        handle::{AnyHandle as _, BorrowedHandle as _},
        key::{Borrowed as _, KeyAdapter as _},
        own_version::CheckedRead as _,
        returns::{AnyReturn as _, SpecialReturn as _},
        slot::{OwnSlots as _, SharedSlots as _},
    };
}
