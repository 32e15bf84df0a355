//! Short ways to make records and to ask a store about them and its log.

use std::time::UNIX_EPOCH;

use cache_core::backend::{Address, Backend, Found, Mark, Position, Record, Tables};

use crate::servers::eventually;

pub(crate) fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64
}

pub(crate) fn at<'a>(table: &'a str, key: &'a str) -> Address<'a> {
    Address {
        table,
        tenant: "",
        freshness: "",
        read_at: 1,
        key: key.as_bytes(),
    }
}

pub(crate) fn record(value: &str) -> Record {
    Record {
        value: value.into(),
        ..Record::default()
    }
}

#[track_caller]
pub(crate) fn put(store: &dyn Backend, at: &Address<'_>, value: &str) {
    assert!(store.put(at, &record(value), u64::MAX).unwrap());
}

#[track_caller]
pub(crate) fn value(store: &dyn Backend, at: &Address<'_>) -> Option<String> {
    match store.get(at).unwrap() {
        Found::Record(record) => Some(String::from_utf8(record.value).unwrap()),
        _ => None,
    }
}

/// The values that a scan visits, sorted.
pub(crate) fn values(store: &dyn Backend, tables: Tables<'_>) -> Vec<String> {
    let mut found = Vec::new();
    let mut visit = |_: &Address<'_>, record: Record| {
        found.push(String::from_utf8(record.value).unwrap());
    };
    store.scan(tables, &mut visit).unwrap();
    found.sort();
    found
}

/// The end of the log, once the store is within reach.
#[track_caller]
pub(crate) fn end(store: &dyn Backend) -> Position {
    eventually("the store answers", || store.create().ok());
    store.changes(None).unwrap().position
}

/// Whether the engine would serve a record that was made at `made` and rests on `mark`.
#[track_caller]
pub(crate) fn is_valid(store: &dyn Backend, made: Position, mark: Mark) -> bool {
    let stamps = eventually("the store answers", || store.stamps(&[mark]).ok());
    stamps.position.epoch == made.epoch && stamps.floor.max(stamps.latest[0]) <= made.sequence
}

/// Invalidates a mark, and checks that `fault` hides it neither from a reader nor from a follower.
#[track_caller]
pub(crate) fn assert_invalidation_outlasts(store: &dyn Backend, fault: impl FnOnce()) {
    let made = end(store);
    assert!(is_valid(store, made, 7));
    store.invalidate(None, &[7]).unwrap();
    fault();
    assert!(!is_valid(store, made, 7));
    let changes = store.changes(Some(made)).unwrap();
    assert!(changes.marks.is_none_or(|marks| marks.contains(&7)));
    assert!(
        is_valid(store, changes.position, 7),
        "the store is of use again"
    );
}
