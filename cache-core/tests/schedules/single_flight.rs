//! Callers of one key share one run, and none waits for good.

use std::{
    pin::pin,
    task::{Context, Waker},
};

use cache_macros::versioned_cache;
use shuttle::future::{block_on, yield_now};

use crate::explore::{RUNS, STEPS, compute, explore, race};

#[versioned_cache]
fn plain(key: u64) -> u64 {
    key + compute()
}

fn three_callers_one_run(key: u64, call: fn(u64) -> u64) {
    let caller = || assert_eq!(call(key), key);
    race(&[&caller, &caller, &caller]);
    assert_eq!(RUNS.get(), 1);
}

#[test]
fn callers_share_a_run() {
    explore(|key| three_callers_one_run(key, plain));
}

#[test]
fn callers_share_a_persisted_run() {
    #[versioned_cache(persist)]
    fn stored(key: u64) -> u64 {
        key + compute()
    }
    explore(|key| three_callers_one_run(key, stored));
}

#[test]
fn callers_share_a_run_that_makes_cached_calls() {
    #[versioned_cache]
    fn outer(key: u64) -> u64 {
        STEPS.add(1);
        plain(key)
    }
    explore(|key| {
        three_callers_one_run(key, outer);
        assert_eq!(STEPS.get(), 1);
    });
}

#[test]
fn one_waiter_takes_over_from_a_dropped_future() {
    #[versioned_cache]
    async fn slow(key: u64) -> u64 {
        yield_now().await;
        key + compute()
    }
    explore(|key| {
        let caller = || assert_eq!(block_on(slow(key)), key);
        let quitter = || _ = pin!(slow(key)).poll(&mut Context::from_waker(Waker::noop()));
        race(&[&quitter, &caller, &caller]);
        assert_eq!(RUNS.get(), 1);
    });
}

#[test]
fn each_caller_gets_an_error_of_its_own() {
    #[versioned_cache(skip(caller))]
    fn failing(key: u64, caller: u8) -> Result<(), u8> {
        compute();
        Err(caller)
    }
    explore(|key| {
        let call = |caller| assert_eq!(failing(key, caller), Err(caller));
        race(&[&|| call(0), &|| call(1), &|| call(2)]);
        assert_eq!(RUNS.get(), 3);
    });
}

#[test]
fn runs_that_need_each_other_both_end() {
    #[versioned_cache(skip(asks))]
    fn side(key: u64, left: bool, asks: bool) -> u64 {
        compute() + if asks { side(key, !left, false) } else { key }
    }
    explore(|key| {
        let call = |left| assert_eq!(side(key, left, true), key);
        race(&[&|| call(true), &|| call(false)]);
        assert!((2..=3).contains(&RUNS.get()));
    });
}
