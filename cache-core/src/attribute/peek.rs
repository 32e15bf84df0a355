//! The hits that rest on one version at most, which is nearly all of them. They know their types,
//! and copy nothing but the value.
//!
//! Each is one function that takes and gives a few words, so that those pass in registers, and
//! that all cached functions of the same types share.

use std::any::Any;

use super::{key::Borrowed, quick::Look};
use crate::{
    entry::Head,
    graph::{Reading, Slot},
    hashing, memory,
    session::{
        scope::{self, Intent},
        state::Kind,
    },
    site::Instance,
    table::Table,
};

/// What a cached function keeps.
pub(super) trait Value: Any + Clone + Send + Sync {}
impl<V: Any + Clone + Send + Sync> Value for V {}

/// A hit of a function that has no version of its own.
#[inline(never)]
pub(super) fn plain<Q: Borrowed, V: Value>(instance: &Instance, key: Q) -> Option<V> {
    if !scope::is_empty() {
        return in_session(instance, key, |_| true);
    }
    let is_plain = |head: &Head| head.basis.as_ref().is_none_or(|basis| basis.is_plain());
    alone(&instance.table, key, is_plain)
}

/// A hit outside any session, once the function's own version has been read.
#[inline(never)]
pub(super) fn versioned<Q: Borrowed, V: Value>(
    table: &Table,
    key: Q,
    is_current: impl FnOnce(&Reading) -> bool,
) -> Option<V> {
    alone(table, key, |head| {
        let only = head.basis.as_ref().and_then(|basis| basis.only_reading());
        only.is_some_and(|old| is_current(old))
    })
}

/// It takes no lock, and writes nothing that another thread reads.
#[inline(always)]
fn alone<Q: Borrowed, V: Value>(
    table: &Table,
    key: Q,
    versions_hold: impl FnOnce(&Head) -> bool,
) -> Option<V> {
    let hash = hashing::quick(table.seed, &key);
    let pin = memory::pin();
    let entry = table
        .memory
        .peek::<Q::Owned, V>(&pin, hash, |other| key.matches(other))?
        .get();
    (table.is_fresh(&entry.head) && versions_hold(&entry.head)).then(|| {
        table.note_hit(&entry.head, &pin);
        entry.data.value.clone()
    })
}

/// The answer that the session gave before, or else a result whose version the session has read.
/// `is_own` is shown the slot that an entry was first to read, if any.
#[inline(never)]
pub(super) fn in_session<Q: Borrowed, V: Value>(
    instance: &Instance,
    key: Q,
    is_own: impl Fn(Option<&Slot>) -> bool,
) -> Option<V> {
    Look::with(instance, &key, Intent::Call, |look, intent| {
        let session = look.scope.session.filter(|_| intent == Intent::Call)?;
        let (call, pin) = (look.table.call(look.hash, look.key), memory::pin());
        let matches = |other: &Q::Owned| key.matches(other);
        let fits = |head: &Head| is_own(head.own_reading().map(|old| &*old.slot));

        let (head, value, oldest_read) = match session.peek::<Q::Owned, V>(&pin, call, matches) {
            Some(held) => fits(held.0).then_some(held)?,
            None if session.kind == Kind::Isolated => return None,
            None => {
                let generation = session.generation();
                let found = look
                    .table
                    .memory
                    .peek::<Q::Owned, V>(&pin, look.hash, matches)?;
                let (head, value) = (&found.get().head, &found.get().data.value);
                let reading = match head.basis.as_ref().filter(|basis| !basis.is_plain()) {
                    Some(basis) => Some(&**basis.only_reading()?),
                    None => None,
                };
                if !(fits(head) && look.is_fresh(head)) {
                    return None;
                }
                (
                    head,
                    value,
                    session.adopt(generation, call, reading, || found.share())?,
                )
            }
        };
        look.note_served(head, oldest_read, &pin);
        Some(value.clone())
    })
}
