//! Kept arguments for version functions that ask for a `&'static`.

use std::sync::LazyLock;

use dashmap::DashMap;

use super::key::Keeping;
use crate::{datum::Datum, hashing};

/// A copy that lasts for good. There is one for each value, and each came from a `&'static`.
pub fn interned<W: Keeping>(_: W, kept: &W::Owned) -> &'static W::Owned {
    static ALL: LazyLock<DashMap<u64, Vec<&'static dyn Datum>>> = LazyLock::new(DashMap::new);
    let hash = hashing::quick(0, kept);
    // The user's `Eq` and `Clone` run outside the lock, at the price of a spare copy in a race.
    let alike = ALL
        .get(&hash)
        .map(|alike| alike.clone())
        .unwrap_or_default();
    let known = alike
        .into_iter()
        .find_map(|it| it.get().filter(|it| *it == kept));
    known.unwrap_or_else(|| {
        let copy: &'static W::Owned = Box::leak(Box::new(kept.clone()));
        ALL.entry(hash).or_default().push(copy);
        copy
    })
}

/// The scratch space of a way of keeping that needs none.
pub fn no_scratch() -> &'static mut () {
    Box::leak(Box::new(()))
}
