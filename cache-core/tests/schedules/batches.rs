//! Overlapping batches share their runs, never deadlock, and give nothing stale.

use std::{
    collections::BTreeMap,
    panic::{catch_unwind, resume_unwind},
    pin::pin,
    task::{Context, Waker},
};

use cache_core::invalidate;
use cache_macros::versioned_cache;
use shuttle::future::{block_on, yield_now};

use crate::explore::{DATA, RUNS, STEPS, compute, explore, race};

type Map = BTreeMap<u8, u64>;
type Batch = fn(u64, &[u8]) -> Map;

/// Each element counts as a run.
fn compute_all(ids: &[u8]) -> Map {
    ids.iter().map(|&id| (id, compute())).collect()
}

#[versioned_cache(batch(id in ids), depends_on(("data", key, id)))]
fn plain(key: u64, ids: &[u8]) -> Map {
    compute_all(ids)
}

#[versioned_cache(batch(id in ids), depends_on(("data", key, id)), persist)]
fn stored(key: u64, ids: &[u8]) -> Map {
    compute_all(ids)
}

/// Two batches with opposite orders race with `third`. Each of their elements is computed once.
fn each_once(key: u64, call: Batch, third: &(dyn Fn() + Sync)) {
    let caller = |ids: &[u8]| assert_eq!(call(key, ids), ids.iter().map(|&id| (id, 0)).collect());
    race(&[&|| caller(&[1, 2, 3]), &|| caller(&[4, 3, 2]), third]);
    caller(&[1, 2, 3, 4]);
    assert_eq!(RUNS.get(), 4);
}

#[test]
fn each_element_is_computed_once() {
    explore(|key| each_once(key, plain, &|| _ = plain(key, &[4, 1])));
    explore(|key| each_once(key, stored, &|| _ = stored(key, &[4, 1])));
}

#[test]
fn an_element_invalidated_during_a_run() {
    fn scenario(key: u64, call: Batch) {
        let caller = |ids: &[u8]| {
            let announced = STEPS.get();
            assert!(call(key, ids)[&2] >= announced, "a stale answer");
        };
        let writer = || {
            DATA.add(1);
            invalidate(("data", key, 2)).unwrap();
            STEPS.add(1);
            caller(&[2]);
        };
        race(&[&|| caller(&[1, 2]), &|| caller(&[3, 2, 1]), &writer]);
        caller(&[1, 2, 3]);
    }
    explore(|key| scenario(key, plain));
    explore(|key| scenario(key, stored));
}

#[test]
fn waiters_take_over_from_a_panic() {
    #[versioned_cache(batch(id in ids), skip(panics))]
    fn rows(key: u64, panics: bool, ids: &[u8]) -> Map {
        if panics {
            STEPS.add(1);
            resume_unwind(Box::new(()));
        }
        compute_all(ids)
    }
    explore(|key| {
        let panicker = || _ = catch_unwind(|| rows(key, true, &[3, 1, 2]));
        each_once(key, |key, ids| rows(key, false, ids), &panicker);
    });
}

#[test]
fn waiters_take_over_from_a_dropped_future() {
    #[versioned_cache(batch(id in ids))]
    async fn rows(key: u64, ids: &[u8]) -> Map {
        yield_now().await;
        compute_all(ids)
    }
    explore(|key| {
        let quitter =
            || _ = pin!(rows(key, &[3, 1, 2])).poll(&mut Context::from_waker(Waker::noop()));
        each_once(key, |key, ids| block_on(rows(key, ids)), &quitter);
    });
}
