//! What results rest on. Edges point from a result down to what it read, and never back.

mod basis;
mod distinct;
mod flatten;
mod frame;
mod part;
mod version;

pub(crate) use basis::{Basis, Edge};
pub(crate) use distinct::Distinct;
pub(crate) use flatten::flatten;
pub(crate) use frame::{Frame, Gathered};
pub(crate) use part::{Identity, Kind, Part, Role};
pub use version::Slot;
pub(crate) use version::{
    Encode, Item, Reader, Reading, Reread, Seen, SlotId, Versions, VersionsBuilder,
};
