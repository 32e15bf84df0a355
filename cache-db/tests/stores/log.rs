//! Conformance: the log tells every invalidation, in order, or says that it can't.

use std::{collections::BTreeSet, sync::atomic::Ordering::SeqCst, thread};

use cache_core::backend::{Mark, Position, Tables};

use crate::{
    sample::{end, is_valid},
    site::Site,
};

on_every_store! {
    all_processes_share_one_lasting_epoch,
    stamps_tell_the_latest_invalidation,
    a_follower_gets_the_marks_of_others,
    a_follower_from_elsewhere_is_told_nothing_false,
    a_follower_misses_nothing_of_racing_writers,
    great_numbers_of_marks_are_taken,
    clearing_records_forgets_no_invalidation,
    a_signal_moves_with_each_invalidation,
}

fn set(marks: Option<Vec<Mark>>) -> BTreeSet<Mark> {
    marks.expect("the marks can be told").into_iter().collect()
}

fn all_processes_share_one_lasting_epoch(site: &Site) {
    let start = || {
        let store = site.open();
        store.create().unwrap();
        store.changes(None).unwrap()
    };
    let racing = thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(start))
            .map(|run| run.join().unwrap())
    });
    let later = start().position;
    assert!(later.epoch != 0 && later.sequence == 0);
    for changes in racing {
        assert_eq!((changes.position, changes.marks), (later, None));
    }
}

fn stamps_tell_the_latest_invalidation(site: &Site) {
    let (writer, reader) = (site.open(), site.open());
    let first = writer
        .invalidate(None, &[0, 1 << 63, 5, 5])
        .unwrap()
        .position;
    let second = writer.invalidate(None, &[5, u64::MAX]).unwrap().position;
    assert!(first.epoch == second.epoch && first.sequence < second.sequence);
    let stamps = reader.stamps(&[u64::MAX, 6, 0, 5, 1 << 63, 0]).unwrap();
    let (one, two) = (first.sequence, second.sequence);
    assert_eq!(stamps.latest, [two, 0, one, two, one, one]);
    assert_eq!((stamps.position, stamps.floor), (second, 0));
    assert_eq!(reader.stamps(&[]).unwrap().position, second);
}

fn a_follower_gets_the_marks_of_others(site: &Site) {
    let (own, other) = (&*site.open(), site.open());
    let start = end(own);
    assert_eq!(own.changes(Some(start)).unwrap().marks, Some(vec![]));
    other.invalidate(None, &[1, 2]).unwrap();
    other.invalidate(None, &[3]).unwrap();
    let written = own.invalidate(Some(start), &[3, 4]).unwrap();
    assert_eq!(set(written.marks), [1, 2, 3].into());
    let written = own.invalidate(Some(written.position), &[5]).unwrap();
    assert_eq!(written.marks, Some(vec![]));
    let last = other.invalidate(None, &[1]).unwrap().position;
    let changes = own.changes(Some(written.position)).unwrap();
    assert_eq!((changes.position, changes.marks), (last, Some(vec![1])));
    assert_eq!(
        set(own.changes(Some(start)).unwrap().marks),
        (1..=5).collect()
    );
}

fn a_follower_from_elsewhere_is_told_nothing_false(site: &Site) {
    let store = site.open();
    let position = store.invalidate(None, &[1]).unwrap().position;
    let from_absent = store.changes(Some(Position::ABSENT)).unwrap();
    assert!(from_absent.marks.is_none_or(|marks| marks == [1]));
    let stranger = Position {
        epoch: position.epoch ^ 2,
        ..position
    };
    let changes = store.changes(Some(stranger)).unwrap();
    assert_eq!((changes.position, changes.marks), (position, None));
    let ahead = Position {
        sequence: position.sequence + 1,
        ..position
    };
    assert_eq!(store.changes(Some(ahead)).unwrap().marks, None);
}

fn a_follower_misses_nothing_of_racing_writers(site: &Site) {
    let follower = &*site.open();
    let (mut position, mut seen) = (end(follower), BTreeSet::new());
    let write = |writer: u64| {
        let store = site.open();
        let marks = writer * 50..(writer + 1) * 50;
        let log = |mark| store.invalidate(None, &[mark]).unwrap().position.sequence;
        marks.map(log).collect::<Vec<_>>()
    };
    thread::scope(|scope| {
        let writers = [0, 1, 2, 3].map(|writer| scope.spawn(move || write(writer)));
        let mut finished = false;
        while !finished {
            finished = writers.iter().all(|writer| writer.is_finished());
            let changes = follower.changes(Some(position)).unwrap();
            assert!(changes.position.sequence >= position.sequence);
            position = changes.position;
            seen.extend(set(changes.marks));
        }
        let sequences = writers
            .into_iter()
            .flat_map(|writer| writer.join().unwrap());
        assert_eq!(sequences.collect::<BTreeSet<_>>().len(), 200);
    });
    assert_eq!(seen, (0..200).collect());
}

fn great_numbers_of_marks_are_taken(site: &Site) {
    let store = &*site.open();
    let start = end(store);
    let marks: Vec<Mark> = (0..100_000).collect();
    let logged = store
        .invalidate(None, &[4095, 4096, 99_999])
        .unwrap()
        .position;
    let latest = store.stamps(&marks).unwrap().latest;
    assert_eq!(latest.len(), marks.len());
    let found = (0..).zip(latest).filter(|(_, latest)| *latest != 0);
    let expected = [4095, 4096, 99_999].map(|mark| (mark, logged.sequence));
    assert_eq!(found.collect::<Vec<_>>(), expected);

    let many = &marks[..20_000];
    let position = store.invalidate(None, many).unwrap().position;
    assert!(!is_valid(store, logged, 0) && !is_valid(store, logged, 19_999));
    assert!(is_valid(store, position, 0));
    let told = store.changes(Some(start)).unwrap().marks;
    assert!(told.is_none_or(|told| told.len() > many.len()));
}

fn clearing_records_forgets_no_invalidation(site: &Site) {
    let store = &*site.open();
    let made = end(store);
    store.invalidate(None, &[7]).unwrap();
    store.clear(Tables::Prefixed("")).unwrap();
    assert!(!is_valid(store, made, 7) && is_valid(store, made, 8));
}

fn a_signal_moves_with_each_invalidation(site: &Site) {
    let (follower, writer) = (site.open(), site.open());
    follower.create().unwrap();
    let signal = follower.changes(None).unwrap().signal;
    assert_eq!(signal.is_none(), site.location.contains("://"));
    if let Some(signal) = signal {
        assert_eq!(signal.word.get().load(SeqCst), signal.seen);
        writer.invalidate(None, &[1]).unwrap();
        assert_ne!(signal.word.get().load(SeqCst), signal.seen);
    }
}
