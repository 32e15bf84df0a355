//! What results depend on. Edges point from a result down to what it read, and never back.

mod dependencies;
mod dependency;
mod distinct;
mod entry;
mod flatten;
mod handles;
mod read_set;
mod summary;
mod unfilled;
mod version;
mod version_list;

pub(crate) use self::{
    dependencies::{CutoffView, Dependencies, Edge, Extras, Reached, Timers, Validity},
    dependency::{Dependency, Identity, ItemState, Owner},
    distinct::Distinct,
    entry::{Entry, EntryData, EntryHeader, EntryType, Pair},
    flatten::flatten,
    handles::{HandleSource, Origin, Route},
    read_set::{InnerCall, ReadSet},
    unfilled::Unfilled,
    version::{Arguments, Encode, SessionRead, SlotId, SlotKey, VersionRead},
    version_list::{ListItem, VersionList, VersionListBuilder},
};
pub use self::{
    handles::{KeptHandle, Parameter},
    version::{Reader, Reread, Slot},
};
