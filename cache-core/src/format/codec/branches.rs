//! Which parts of a type are known to come back from postcard.
//!
//! Whether postcard can carry a value depends on the types within it, and a value shows only some of
//! them: those of its variants, its `Some`s and its collections that aren't empty. Each of those is a
//! branch. A value needs no trial if every branch of it has been through one.

use std::{collections::BTreeSet, sync::Mutex};

use smallvec::SmallVec;

/// A value with more branches than this always has a trial. Most of those are trees.
const MAX_PER_VALUE: usize = 64;
const MAX_PROVEN: usize = 1 << 14;

/// Types, each with a branch. It is only ever tried, so nobody waits for it.
static PROVEN: Mutex<BTreeSet<(u64, Path)>> = Mutex::new(BTreeSet::new());

/// A hash of the way from a value to one of its parts. All elements of a collection have the same.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Path(u64);

impl Path {
    #[inline]
    pub(super) fn inside(self) -> Self {
        Self(
            (!self.0)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .rotate_left(29),
        )
    }

    #[inline]
    pub(super) fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    #[inline]
    pub(super) fn branch(self, form: usize) -> Self {
        Self(self.0.wrapping_add((form as u64 + 1) << 32)).inside()
    }
}

/// Those of one value.
#[derive(Default)]
pub(super) struct Branches(SmallVec<[Path; 16]>);

impl Branches {
    #[inline]
    pub(super) fn add(&mut self, path: Path) {
        if self.0.len() <= MAX_PER_VALUE && !self.0.contains(&path) {
            self.0.push(path);
        }
    }

    /// Whether the value passes `trial`, which isn't run if all its branches have passed before.
    pub(super) fn pass(&self, of_type: u64, trial: impl FnOnce() -> bool) -> bool {
        if self.0.len() > MAX_PER_VALUE {
            return trial();
        }
        let paths = self.0.iter().copied().chain([Path::default()]);
        let all = paths.map(|path| (of_type, path));
        if PROVEN
            .try_lock()
            .is_ok_and(|proven| all.clone().all(|it| proven.contains(&it)))
        {
            return true;
        }
        let passed = trial();
        if let (true, Ok(mut proven)) = (passed, PROVEN.try_lock())
            && proven.len() < MAX_PROVEN
        {
            proven.extend(all);
        }
        passed
    }
}
