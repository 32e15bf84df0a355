//! What the cases share: how they are run, timed and reported.

pub(crate) mod allocator;
pub(crate) mod case;
mod chart;
pub(crate) mod job;
pub(crate) mod options;
pub(crate) mod page;
pub(crate) mod process;
pub(crate) mod run;
pub(crate) mod table;
pub(crate) mod timing;
