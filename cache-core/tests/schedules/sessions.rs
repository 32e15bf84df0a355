//! One session on several threads, and two sessions on one key.

use cache_core::{Session, invalidate};
use cache_macros::versioned_cache;

use crate::explore::{DATA, RUNS, STEPS, compute, explore, race, revision};

#[versioned_cache(version = revision)]
fn versioned(key: u64) -> u64 {
    compute()
}

#[versioned_cache(depends_on(("data", key, part)))]
fn part_of(key: u64, part: u8) -> u64 {
    compute()
}

#[test]
fn a_slot_is_read_once() {
    fn counted() -> u64 {
        STEPS.add(1)
    }
    #[versioned_cache(version = counted)]
    fn first(key: u64) -> u64 {
        compute()
    }
    #[versioned_cache(version = counted)]
    fn second(key: u64) -> u64 {
        compute()
    }
    explore(|key| {
        let session = Session::new();
        let call = |function: fn(u64) -> u64| assert_eq!(session.run(|| function(key)), 0);
        race(&[&|| call(first), &|| call(first), &|| call(second)]);
        assert_eq!((STEPS.get(), RUNS.get()), (1, 2));
    });
}

#[test]
fn all_threads_get_one_answer() {
    explore(|key| {
        let session = Session::new();
        let call = || session.run(|| part_of(key, 0));
        let caller = || _ = STEPS.add(call());
        let writer = || {
            DATA.add(1);
            invalidate(("data", key)).unwrap();
        };
        race(&[&caller, &caller, &writer]);
        let runs = RUNS.get();
        assert_eq!((2 * call(), RUNS.get()), (STEPS.get(), runs));
    });
}

#[test]
fn each_thread_sees_its_own_invalidation() {
    explore(|key| {
        let session = Session::new();
        let both = || session.run(|| [part_of(key, 0), part_of(key, 1)]);
        assert_eq!(both(), [0, 0]);
        DATA.add(1);
        let change = |part: u8| {
            session.run(|| invalidate(("data", key, part))).unwrap();
            assert_eq!(both()[usize::from(part)], 1);
        };
        race(&[&|| change(0), &|| change(1)]);
        assert_eq!(both(), [1, 1]);
    });
}

#[test]
fn no_call_outlasts_a_reset() {
    explore(|key| {
        let session = Session::new();
        let call = || session.run(|| versioned(key));
        assert_eq!(versioned(key), 0);
        let resetter = || {
            DATA.add(1);
            session.reset();
        };
        race(&[&|| _ = call(), &resetter]);
        assert_eq!(call(), 1);
        // The call that straddles the reset may find no result that fits both sides.
        assert!((2..=3).contains(&RUNS.get()));
    });
}

#[test]
fn an_earlier_session_never_displaces_a_later_result() {
    #[versioned_cache(version = revision)]
    fn read_version() {}
    #[versioned_cache(version = revision, persist, capacity = 0, tenant = key)]
    fn stored(key: u64) -> u64 {
        compute()
    }
    fn scenario(key: u64, call: fn(u64) -> u64) {
        let earlier = Session::new();
        earlier.run(read_version);
        DATA.add(1);
        race(&[&|| _ = earlier.run(|| call(key)), &|| _ = call(key)]);
        assert_eq!((call(key), RUNS.get()), (1, 2));
    }
    explore(|key| scenario(key, versioned));
    explore(|key| scenario(key, stored));
}
