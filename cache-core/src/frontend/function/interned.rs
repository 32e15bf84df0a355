//! Kept arguments for version functions that ask for a `&'static`.

use hashbrown::HashTable;

use super::{equality::same, key::KeyAdapter};
use crate::base::{dyn_key::DynKey, hashing, sync::Mutex};

/// A copy that lasts for good. There is one for each value, and each came from a `&'static`.
pub fn interned<W: KeyAdapter>(_: W, kept: &W::Owned) -> &'static W::Owned {
    static ALL: Mutex<HashTable<(u64, &'static dyn DynKey)>> = Mutex::new(HashTable::new());
    let hash = hashing::quick(0, kept);
    // The user's `Clone` runs outside the lock, at the price of a spare copy in a race.
    let known = ALL
        .lock()
        .iter_hash(hash)
        .find_map(|&(_, it)| it.get().filter(|it| same(*it, kept)));
    known.unwrap_or_else(|| {
        let copy: &'static W::Owned = Box::leak(Box::new(kept.clone()));
        ALL.lock().insert_unique(hash, (hash, copy), |it| it.0);
        copy
    })
}

/// The scratch space of an adapter that needs none.
pub fn no_scratch() -> &'static mut () {
    Box::leak(Box::new(()))
}
