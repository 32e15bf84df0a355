//! The tracked file, and the ways to edit it. None of them changes its size.

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    thread,
    time::Duration,
};

use super::world::World;
use crate::process::Machine;

/// The name that bodies read it by.
pub(super) const LINK: &str = "input";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Edit {
    /// Often within the clock tick of the write before it.
    InPlace,
    WithOldTime,
    /// Another file with the old time takes its name.
    Rename,
    /// The link leads to another file.
    Relink,
    /// The same content is written again.
    Touch,
}
use Edit::*;
pub(super) const EDITS: &[Edit] = &[InPlace, WithOldTime, Rename, Relink, Touch];

impl Edit {
    pub(super) fn apply(self, machine: &Machine, world: &mut World) {
        // To a process whose clock is hours ahead the file is old, so its next write is a tick later.
        if world.hour > 0 {
            thread::sleep(Duration::from_millis(11));
        }
        world.content += u64::from(self != Touch);
        let (link, new) = (machine.path(LINK), machine.path(&world.moment.to_string()));
        let old_time = link.metadata().and_then(|it| it.modified());
        let written = if matches!(self, Rename | Relink) {
            &new
        } else {
            &link
        };
        fs::write(written, format!("{:04}", world.content)).unwrap();
        if let (WithOldTime | Rename | Relink, Ok(time)) = (self, old_time) {
            File::open(written).unwrap().set_modified(time).unwrap();
        }
        match self {
            Rename => fs::rename(new, link.canonicalize().unwrap()).unwrap(),
            Relink => {
                _ = fs::remove_file(&link);
                symlink(new, link).unwrap();
            }
            InPlace | WithOldTime | Touch => {}
        }
    }
}
