//! Overlapping batches share their runs, and none waits in vain.

use std::panic::{AssertUnwindSafe, catch_unwind};

use versioned_cache::{invalidate, versioned_cache};

use crate::{
    elements::{Asked, Map},
    probe::{finish, on_threads, paused, probes},
};

#[test]
fn a_batch_publishes_its_own_part_before_it_waits() {
    static BODY: Asked = Asked::new();
    probes!(GATE: Number);
    #[versioned_cache(batch(id in ids))]
    async fn rows(ids: &[u64]) -> Map {
        GATE.reaches(ids.contains(&1).into()).await;
        BODY.run(ids, 0)
    }
    let (first, second) = (paused(rows(&[1, 2])), paused(rows(&[2, 3])));
    BODY.gave(&[&[3]], finish(rows(&[3])), &[3]);
    GATE.set(1);
    BODY.gave(&[&[1, 2]], finish(first), &[1, 2]);
    BODY.gave(&[], finish(second), &[2, 3]);
}

#[test]
fn a_waiter_takes_over_in_one_run() {
    static BODY: Asked = Asked::new();
    probes!(GATE: Number);
    #[versioned_cache(batch(id in ids), skip(ending))]
    async fn rows(way: usize, ending: &str, ids: &[u64]) -> Result<Map, ()> {
        GATE.reaches((ending != "well").into()).await;
        assert_ne!(ending, "panic");
        (ending == "well").then(|| BODY.run(ids, 0)).ok_or(())
    }
    for (way, ending) in ["drop", "panic", "error"].into_iter().enumerate() {
        GATE.set(0);
        let first = paused(rows(way, ending, &[1, 2, 3]));
        let second = paused(rows(way, "well", &[4, 3, 2]));
        GATE.set(1);
        let ended = catch_unwind(AssertUnwindSafe(|| {
            (ending != "drop").then(move || finish(first))
        }));
        assert_eq!(ended.ok(), [Some(None), None, Some(Some(Err(())))][way]);
        BODY.gave(&[&[4], &[3, 2]], finish(second).unwrap(), &[2, 3, 4]);
    }
}

#[test]
fn an_element_that_is_invalidated_during_the_run_is_not_kept_or_joined() {
    static BODY: Asked = Asked::new();
    probes!(GATE: Number, DATA: Number);
    #[versioned_cache(batch(id in ids), depends_on(("running", id)))]
    async fn rows(ids: &[u64]) -> Map {
        let rows = BODY.run(ids, DATA.get());
        GATE.reaches(ids.contains(&1).into()).await;
        rows
    }
    let first = paused(rows(&[1, 2]));
    DATA.set(10);
    invalidate(("running", 2)).unwrap();
    BODY.gave(&[&[1, 2], &[2]], finish(rows(&[2])), &[12]);
    GATE.set(1);
    BODY.gave(&[], finish(first), &[1, 2]);
    BODY.gave(&[], finish(rows(&[1, 2])), &[1, 12]);
}

#[test]
fn threads_compute_each_element_once() {
    probes!(ELEMENTS: Runs);
    #[versioned_cache(batch(id in ids))]
    fn rows(ids: &[u64]) -> Map {
        std::thread::yield_now();
        ids.iter().map(|&id| ELEMENTS.run((id, id))).collect()
    }
    on_threads(4, |thread| {
        for round in 0..50 {
            let mut ids: Vec<_> = (round * 8..round * 8 + 8).collect();
            ids.rotate_left(2 * thread as usize);
            assert_eq!(rows(&ids), ids.iter().map(|&id| (id, id)).collect());
        }
    });
    assert_eq!(ELEMENTS.take(), 400);
}
