//! Any bytes as the invalidation log: it is read, followed, written to and grown.
#![no_main]

use cache_core::backend::{Backend, Position};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let store = cache_fuzz::store_with(".vcache-log", bytes);
    store.verify(&mut || ()).unwrap();
    let position = store.stamps(&[10, 20, 30, 40]).unwrap().position;
    for sequence in [0, position.sequence.saturating_sub(1)] {
        store
            .changes(Some(Position {
                sequence,
                ..position
            }))
            .unwrap();
    }
    // A word that an empty slot doesn't use decides whether the table has to grow.
    let grows = bytes.iter().nth_back(8).is_some_and(|byte| byte % 2 == 1);
    let marks = Vec::from_iter(0..if grows { 200 } else { 3 });
    let position = store.invalidate(Some(position), &marks).unwrap().position;
    let stamps = store.stamps(&marks).unwrap();
    if stamps.position.epoch == position.epoch {
        assert!(
            stamps
                .latest
                .iter()
                .all(|latest| *latest == position.sequence)
        );
    }
});
