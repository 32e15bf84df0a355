//! The log tells what changed, and forgets only below its floor.

use std::{collections::HashMap, fs, sync::atomic::Ordering::Relaxed, thread};

use cache_core::backend::{Backend, Position};
use cache_disk::DiskStore;

use crate::plain::{new_store, size};

#[test]
fn changes_are_those_of_others() {
    let (dir, store) = new_store();
    let other = DiskStore::open(&dir).unwrap();
    let first = other.invalidate(Some(Position::ABSENT), &[0, 1]).unwrap();
    assert_eq!((first.position.sequence, first.marks), (1, Some(vec![])));

    let second = store.invalidate(Some(Position::ABSENT), &[3, 1]).unwrap();
    assert_eq!(
        (second.position.sequence, second.marks),
        (2, Some(vec![0, 1]))
    );
    let changes = other.changes(Some(first.position)).unwrap();
    assert_eq!(
        (changes.position, changes.marks),
        (second.position, Some(vec![3, 1]))
    );
    assert_eq!(other.stamps(&[0, 1, 2, 3]).unwrap().latest, [1, 2, 0, 2]);

    let foreign = Position {
        epoch: !first.position.epoch,
        sequence: 1,
    };
    assert_eq!(other.changes(Some(foreign)).unwrap().marks, None);
    assert_eq!(other.changes(None).unwrap().marks, None);
}

#[test]
fn an_invalidation_moves_the_signal() {
    let (dir, store) = new_store();
    store.create().unwrap();
    let signal = store.changes(None).unwrap().signal.unwrap();
    assert_eq!(signal.word.get().load(Relaxed), signal.seen);
    let own = DiskStore::open(&dir)
        .unwrap()
        .invalidate(None, &[1])
        .unwrap();
    assert_ne!(signal.word.get().load(Relaxed), signal.seen);
    assert_eq!(signal.word.get().load(Relaxed), own.signal.unwrap().seen);
}

#[test]
fn a_follower_misses_no_mark_of_concurrent_writers() {
    let (dir, follower) = new_store();
    let (mut since, mut seen) = (Position::ABSENT, vec![false; 6000]);
    thread::scope(|scope| {
        let writers = [0, 2000, 4000].map(|first| {
            let store = DiskStore::open(&dir).unwrap();
            let marks = first..first + 2000;
            scope.spawn(move || {
                marks.for_each(|mark| _ = store.invalidate(None, &[mark, 0]).unwrap())
            })
        });
        let mut finished = false;
        while !finished {
            finished = writers.iter().all(|writer| writer.is_finished());
            let changes = follower.changes(Some(since)).unwrap();
            (changes.marks.unwrap().iter()).for_each(|mark| seen[*mark as usize] = true);
            since = changes.position;
            thread::yield_now();
        }
    });
    assert_eq!(since.sequence, 6000);
    assert!(seen.iter().all(|seen| *seen));
}

#[test]
fn a_small_budget_raises_the_floor_and_keeps_all_above_it() {
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::builder(&dir).budget(256 << 10).open().unwrap();
    let (mut rng, mut latest) = (fastrand::Rng::with_seed(2), HashMap::new());
    let start = store.invalidate(None, &[]).unwrap().position;
    for _ in 0..5000 {
        let marks = [rng.u64(..4000), rng.u64(..3)];
        let position = store.invalidate(None, &marks).unwrap().position;
        latest.extend(marks.map(|mark| (mark, position.sequence)));
    }
    assert!(size(dir.path()) < 32 << 10);
    let stamps = store
        .stamps(&Vec::from_iter(latest.keys().copied()))
        .unwrap();
    assert_eq!(stamps.position.epoch, start.epoch);
    assert!(stamps.floor > 0 && stamps.floor < stamps.position.sequence - 500);
    let expected = latest
        .values()
        .map(|&number| if number > stamps.floor { number } else { 0 });
    assert_eq!(stamps.latest, Vec::from_iter(expected));
    assert_eq!(store.changes(Some(start)).unwrap().marks, None);
    assert_eq!(store.changes(Some(Position::ABSENT)).unwrap().marks, None);
}

#[test]
fn a_log_that_is_deleted_or_goes_back_starts_a_new_epoch() {
    let (dir, store) = new_store();
    let log = dir.path().join(".vcache-log");
    store.create().unwrap();
    let earlier = fs::read(&log).unwrap();
    let first = store.invalidate(None, &[1]).unwrap().position;
    fs::write(&log, earlier).unwrap();
    let second = store.changes(Some(first)).unwrap();
    assert!(second.position.epoch != first.epoch && second.marks.is_none());

    fs::remove_file(&log).unwrap();
    let absent = store.changes(Some(second.position)).unwrap();
    assert_eq!((absent.position, absent.marks), (Position::ABSENT, None));
    store.create().unwrap();
    let third = store.changes(Some(Position::ABSENT)).unwrap();
    assert!(third.position.epoch != second.position.epoch && third.marks.is_none());
}
