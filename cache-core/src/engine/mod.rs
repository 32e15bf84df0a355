//! One call, for every front end: fetch, validate, execute, commit. `fetch.rs` is the way in.

mod audit;
mod batch;
mod call;
mod commit;
mod execute;
mod explain;
mod fetch;
mod invalidate;
mod own_version;
mod plain;
mod refresh;
mod single_flight;
mod stored;
mod validate;
mod write;

#[cfg(feature = "test-util")]
pub use self::validate::check_invariants;
pub(crate) use self::{
    batch::Batch,
    call::{Call, Codec, Compare, Digest},
    commit::{Answer, Committed, Output},
    execute::{Entered, Run},
    fetch::{Fetched, Lookup, Warm, fetch, fetch_held, fetch_hot, fetch_warm},
    invalidate::Tags,
    own_version::{OwnSlot, OwnTurn, ReadTime},
    plain::PlainRun,
    validate::{Accepted, ItemTerms, OwnWrite, Revalidated},
    write::Saving,
};
pub use self::{
    explain::Explanation,
    invalidate::{invalidate, invalidate_async},
    own_version::OwnVersion,
};
