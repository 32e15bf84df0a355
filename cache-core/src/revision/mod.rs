//! What has been invalidated and when, in this process and in the stores that it follows.

mod config;
mod follower;
pub mod store;
mod table;

pub use self::{
    config::{Config, configure},
    store::Store,
};
pub(crate) use self::{
    config::{VERSIONED_CACHE_NEEDS_STORE, is_off, primary, program},
    follower::{LogFollower, Published},
    table::{
        Revision, Stamped, begin_trim, forget_up_to, invalidated_since, needs_trim, now, remembers,
    },
};
