//! Once an invalidation has returned, no call that starts later gets the old value.

use cache_core::{CallContext, Session, depends_on, invalidate, store};
use cache_macros::versioned_cache;

use crate::explore::{DATA, RUNS, STEPS, compute, explore, other_program, race};

#[versioned_cache(depends_on(("data", key)), helpers)]
fn declared(key: u64) -> u64 {
    compute()
}

#[versioned_cache(depends_on(("data", key)), persist, helpers)]
fn stored(key: u64) -> u64 {
    compute()
}

#[versioned_cache]
fn outer(key: u64) -> u64 {
    declared(key)
}

fn invalidate_path(key: u64) {
    invalidate(("data", key)).unwrap();
}

fn invalidate_from_outside(key: u64) {
    store::invalidate(other_program(), &("data", key).into()).unwrap();
}

/// Two callers race with a change of the data.
fn never_stale(key: u64, call: fn(u64) -> u64, announce: fn(u64)) {
    let caller = || {
        let announced = STEPS.get();
        assert!(call(key) >= announced, "a stale answer");
    };
    let writer = || {
        DATA.add(1);
        announce(key);
        STEPS.add(1);
        caller();
    };
    race(&[&caller, &caller, &writer]);
    caller();
}

/// The same, where the change costs one run at most.
fn change_during_calls(key: u64, call: fn(u64) -> u64, announce: fn(u64)) {
    never_stale(key, call, announce);
    let runs = RUNS.get();
    assert!(runs <= 2, "{runs} runs for one change");
}

/// The same, where the change takes effect in steps, and a run that begins between them is lost too.
fn slow_change_during_calls(key: u64, call: fn(u64) -> u64, announce: fn(u64)) {
    never_stale(key, call, announce);
    let runs = RUNS.get();
    assert!(runs <= 3, "{runs} runs for one change");
}

#[test]
fn a_path_invalidated_during_a_run() {
    explore(|key| change_during_calls(key, declared, invalidate_path));
}

#[test]
fn a_key_invalidated_during_a_run() {
    explore(|key| change_during_calls(key, declared, |key| declared::invalidate(key).unwrap()));
}

#[test]
fn a_path_invalidated_before_the_body_names_it() {
    #[versioned_cache]
    fn late(key: u64) -> u64 {
        let value = compute();
        depends_on(("data", key));
        value
    }
    explore(|key| change_during_calls(key, late, invalidate_path));
}

#[test]
fn an_inner_result_invalidated_during_the_outer_run() {
    explore(|key| change_during_calls(key, outer, invalidate_path));
    explore(|key| change_during_calls(key, outer, |key| declared::invalidate(key).unwrap()));
}

#[test]
fn an_inner_call_on_another_thread() {
    #[versioned_cache]
    fn spread(key: u64) -> u64 {
        let context = CallContext::current();
        let thread = shuttle::thread::spawn(move || context.run(|| declared(key)));
        thread.join().unwrap()
    }
    explore(|key| change_during_calls(key, spread, invalidate_path));
}

#[test]
fn a_persisted_result_invalidated_during_its_run() {
    explore(|key| change_during_calls(key, stored, invalidate_path));
    explore(|key| change_during_calls(key, stored, |key| stored::invalidate(key).unwrap()));
}

#[test]
fn another_program_invalidates_during_a_run() {
    explore(|key| slow_change_during_calls(key, outer, invalidate_from_outside));
    explore(|key| slow_change_during_calls(key, stored, invalidate_from_outside));
}

#[test]
fn a_record_invalidated_while_it_is_written_or_read() {
    #[versioned_cache(depends_on(("data", key)), persist, capacity = 0)]
    fn only_stored(key: u64) -> u64 {
        compute()
    }
    explore(|key| slow_change_during_calls(key, only_stored, invalidate_path));
    explore(|key| slow_change_during_calls(key, only_stored, invalidate_from_outside));
}

#[test]
fn a_prime_during_calls() {
    #[versioned_cache(persist)]
    fn above_stored(key: u64) -> u64 {
        stored(key)
    }
    explore(|key| never_stale(key, outer, |key| _ = declared::prime(key)));
    explore(|key| never_stale(key, above_stored, |key| _ = stored::prime(key)));
}

#[test]
fn an_invalidation_during_a_prime() {
    explore(|key| {
        let primer = || _ = declared::prime(key);
        race(&[&primer, &|| never_stale(key, outer, invalidate_path)]);
        assert_eq!(outer(key), 1);
    });
}

#[test]
fn an_invalidation_during_a_cut_off() {
    #[versioned_cache(cutoff, depends_on(("data", key)))]
    fn inner(key: u64) -> u64 {
        compute()
    }
    #[versioned_cache]
    fn above(key: u64) -> u64 {
        inner(key)
    }
    explore(|key| {
        assert_eq!(above(key), 0);
        invalidate_path(key);
        never_stale(key, above, invalidate_path);
    });
}

#[test]
fn a_result_built_on_a_held_value_stays_in_its_session() {
    fn in_an_old_session(key: u64) -> u64 {
        Session::new().run(|| {
            let held = declared(key);
            assert!(outer(key) >= held);
        });
        outer(key)
    }
    explore(|key| change_during_calls(key, in_an_old_session, invalidate_path));
}
