//! After its first miss, a function with no options runs without a frame for as long as it can.
//! Each test first makes that miss.

use std::{
    hash::{Hash, Hasher},
    panic::catch_unwind,
    thread,
    time::Duration,
};

use versioned_cache::{
    __check_invariants, Session, depends_on, expire_in, invalidate, versioned_cache,
};

use crate::{
    probe::{on_threads, probes, until},
    process::{Machine, step},
    ways::BODY,
};

probes!(DATA: Number, BEGUN: Number, GO: Number);

/// Keys that all have one hash.
#[derive(Clone, PartialEq, Eq)]
struct Colliding(u64);

impl Hash for Colliding {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// Gives a second caller the time to begin its wait. If that is late, it finds the result instead.
fn let_other_wait() {
    GO.wait_for(1);
    thread::sleep(Duration::from_millis(50));
}

/// Calls `run` on one thread, and `meanwhile` on another once the body has begun.
fn beside(run: fn() -> u64, meanwhile: fn() -> u64) -> Vec<u64> {
    let answers = on_threads(2, |number| match number {
        0 => run(),
        _ => {
            BEGUN.wait_for(1);
            GO.raise();
            meanwhile()
        }
    });
    __check_invariants(true).unwrap();
    answers
}

#[test]
fn a_waiter_gets_the_result_though_memory_has_no_room_for_it() {
    #[versioned_cache(capacity = 0)]
    fn slow(key: u64) -> u64 {
        if key > 0 && BEGUN.raise() == 1 {
            // A caller that came too late would run the body again.
            let_other_wait();
            thread::sleep(Duration::from_millis(500));
        }
        BODY.run(key)
    }
    Machine::new().run(step!({
        BODY.miss(slow(0), 0);
        BODY.miss(beside(|| slow(7), || slow(7)), [7, 7]);
    }));
}

#[test]
fn a_waiter_still_shares_a_run_that_then_reads_something() {
    #[versioned_cache]
    fn slow(key: u64) -> u64 {
        if key > 0 && BEGUN.raise() == 1 {
            let_other_wait();
        }
        depends_on("data");
        BODY.run(key + DATA.get())
    }
    Machine::new().run(step!({
        BODY.miss(slow(0), 0);
        BODY.miss(beside(|| slow(7), || slow(7)), [7, 7]);
        DATA.raise();
        invalidate("data").unwrap();
        BODY.miss(slow(7), 8);
    }));
}

#[test]
fn a_caller_after_an_invalidation_neither_waits_for_the_old_run_nor_loses_to_it() {
    #[versioned_cache(helpers)]
    fn slow(key: u64) -> u64 {
        let data = BODY.run(DATA.get());
        if key > 0 && BEGUN.raise() == 1 {
            GO.wait_for(2);
        }
        data
    }
    Machine::new().run(step!({
        BODY.miss(slow(0), 0);
        let later = || {
            DATA.raise();
            slow::invalidate(1).unwrap();
            (slow(1), GO.raise()).0
        };
        BODY.ran(2, beside(|| slow(1), later), [0, 1]);
        BODY.hit(slow(1), 1);
    }));
}

#[test]
fn what_a_body_reads_counts_from_when_it_began() {
    #[versioned_cache]
    fn late(key: u64) -> u64 {
        let data = BODY.run(DATA.get());
        if key > 0 && BEGUN.raise() == 1 {
            GO.wait_for(2);
        }
        depends_on("data");
        data
    }
    Machine::new().run(step!({
        BODY.miss(late(0), 0);
        let write = || (DATA.raise(), invalidate("data").unwrap(), GO.raise()).0;
        BODY.miss(beside(|| late(1), write), [0, 1]);
        BODY.miss(late(1), 1);
    }));
}

#[test]
fn runs_on_two_threads_that_need_each_other_both_end() {
    #[versioned_cache]
    fn ring(key: u64) -> u64 {
        BODY.run(());
        if key == 0 || BEGUN.raise() > 2 {
            return 0;
        }
        BEGUN.wait_for(2);
        ring(3 - key) + 1
    }
    Machine::new().run(step!({
        BODY.miss(ring(0), 0);
        let mut answers = on_threads(2, |number| ring(number + 1));
        answers.sort();
        BODY.ran(3, answers, [1, 2]);
    }));
}

#[test]
fn keys_of_one_hash_run_side_by_side_and_keep_their_own_results() {
    #[versioned_cache(helpers)]
    fn meet(key: Colliding) -> u64 {
        if key.0 > 0 {
            BEGUN.raise();
            BEGUN.wait_for(2);
        }
        BODY.run(key.0)
    }
    Machine::new().run(step!({
        BODY.miss(meet(Colliding(0)), 0);
        meet::clear().unwrap();
        until(|| meet::stats().entries == 0);
        BODY.ran(
            2,
            on_threads(2, |number| meet(Colliding(number + 1))),
            [1, 2],
        );
        BODY.hit([1, 2].map(Colliding).map(meet), [1, 2]);
    }));
}

#[test]
fn what_the_deepest_call_reads_reaches_all_above_it() {
    #[versioned_cache]
    fn sum(level: u64) -> u64 {
        BODY.run(match level {
            1 => (depends_on("data"), DATA.get()).1,
            2.. => sum(level - 1) + level,
            0 => 0,
        })
    }
    Machine::new().run(step!({
        BODY.miss(sum(0), 0);
        BODY.ran(5, sum(5), 14);
        // These find a result that read something.
        BODY.ran(2, sum(7), 27);
        DATA.raise();
        invalidate("data").unwrap();
        BODY.ran(7, sum(7), 28);
        __check_invariants(true).unwrap();
    }));
}

#[test]
fn the_deadline_of_an_older_inner_result_reaches_all_above_it() {
    #[versioned_cache(ttl = "1h")]
    fn level(number: u64) -> u64 {
        BODY.run(match number {
            0 => (expire_in(Duration::from_secs(2)), DATA.get()).1,
            _ => level(number - 1),
        })
    }
    Machine::new().run(step!({
        BODY.miss(level(0), 0);
        BODY.ran(3, level(3), 0);
        DATA.raise();
        until(|| level(3) == 1);
        assert!(BODY.take() >= 4);
    }));
}

#[test]
fn a_panic_or_an_error_leaves_the_callers_uncached() {
    #[versioned_cache]
    fn risky(level: u64) -> Result<u64, ()> {
        BODY.run(());
        match (level, DATA.get()) {
            (0, _) | (1, 2) => Ok(level),
            (1, 0) => panic!("as the test asks"),
            (1, _) => Err(()),
            (3, _) => Ok(catch_unwind(|| risky(2)).unwrap_or(Ok(7)).unwrap_or(8)),
            _ => risky(level - 1),
        }
    }
    Machine::new().run(step!({
        BODY.miss(risky(0), Ok(0));
        for answer in [7, 8, 1] {
            BODY.ran(4, risky(4), Ok(answer));
            DATA.raise();
            __check_invariants(true).unwrap();
        }
        BODY.hit(risky(4), Ok(1));
    }));
}

#[test]
fn keys_and_values_may_make_cached_calls_as_they_are_copied_compared_and_dropped() {
    #[versioned_cache]
    fn other(number: u64) -> u64 {
        number
    }
    #[derive(Debug, Eq)]
    struct Busy(u64);
    impl Clone for Busy {
        fn clone(&self) -> Self {
            Self(other(self.0))
        }
    }
    impl PartialEq for Busy {
        fn eq(&self, it: &Self) -> bool {
            other(self.0) == it.0
        }
    }
    impl Hash for Busy {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            self.0.hash(hasher);
        }
    }
    impl Drop for Busy {
        fn drop(&mut self) {
            assert_eq!(other(self.0 + 1), self.0 + 1);
        }
    }
    #[versioned_cache(capacity = 8)]
    fn by_key(key: Busy) -> u64 {
        BODY.run(
            key.0
                .checked_sub(1)
                .map_or(0, |less| by_key(Busy(less)) + 1),
        )
    }
    #[versioned_cache(capacity = 8)]
    fn by_value(key: u64) -> Busy {
        BODY.run(Busy(
            key.checked_sub(1).map_or(0, |less| by_value(less).0 + 1),
        ))
    }
    Machine::new().run(step!({
        BODY.ran(601, by_key(Busy(600)), 600);
        BODY.ran(601, by_value(600), Busy(600));
        BODY.hit((by_key(Busy(600)), by_value(600).0), (600, 600));
        __check_invariants(true).unwrap();
    }));
}

#[test]
fn a_task_within_a_body_takes_no_version_from_it() {
    #[versioned_cache(version = DATA.get())]
    fn data() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn host(level: u64) -> (u64, u64) {
        BODY.run(());
        if level == 0 {
            return (0, 0);
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        // The task is the first to ask for the body's scope.
        let task = runtime.spawn(async { (data(), DATA.raise(), data()) });
        let (before, _, after) = runtime.block_on(task).unwrap();
        assert!(Session::current().is_none());
        (before, after)
    }
    Machine::new().run(step!({
        BODY.miss(host(0), (0, 0));
        BODY.miss(host(1), (0, 1));
    }));
}

#[test]
fn a_waiter_is_woken_before_an_evicted_value_is_dropped() {
    #[derive(Clone)]
    struct Needy(u64);
    impl Drop for Needy {
        fn drop(&mut self) {
            if self.0 == 0 && BEGUN.get() > 0 {
                GO.wait_for(2);
            }
        }
    }
    #[versioned_cache(capacity = 1)]
    fn slow(key: u64) -> Needy {
        if key > 0 && BEGUN.raise() == 1 {
            let_other_wait();
        }
        BODY.run(Needy(key))
    }
    Machine::new().run(step!({
        BODY.miss(slow(0).0, 0);
        BODY.miss(beside(|| slow(7).0, || (slow(7).0, GO.raise()).0), [7, 7]);
    }));
}
