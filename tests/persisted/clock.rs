//! Deadlines hold when the wall clock is stepped either way.
//!
//! This binary has a `clock_gettime` of its own, which the linker prefers to the C library's. So a
//! child can step the clock that the engine and the store really read.

use std::{
    sync::atomic::{AtomicI64, Ordering::SeqCst},
    time::SystemTime,
};

use versioned_cache::{expire_at, versioned_cache};

use crate::{
    probe::{MINUTE, probes},
    process::{Machine, step},
};

static MINUTES_AHEAD: AtomicI64 = AtomicI64::new(0);

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(
    clock: libc::clockid_t,
    time: *mut libc::timespec,
) -> libc::c_int {
    // SAFETY: the caller gives a valid `timespec`, as it must to the real function.
    unsafe {
        let status = libc::syscall(libc::SYS_clock_gettime, clock, time);
        if [libc::CLOCK_REALTIME, libc::CLOCK_REALTIME_COARSE].contains(&clock) {
            (*time).tv_sec += (60 * MINUTES_AHEAD.load(SeqCst)) as libc::time_t;
        }
        status as libc::c_int
    }
}

/// Sets this process's wall clock so far ahead of the machine's.
pub(crate) fn set_minutes_ahead(minutes: i64) {
    MINUTES_AHEAD.store(minutes, SeqCst);
}

probes!(BODY: Runs, DATA: Number);

#[versioned_cache(ttl = "10m")]
fn aging() -> u64 {
    BODY.run(DATA.raise())
}

#[versioned_cache(persist)]
fn outer() -> u64 {
    aging()
}

#[test]
fn a_step_ahead_ages_results_in_memory_and_in_the_store() {
    let machine = Machine::new();
    machine.run(step!({ BODY.miss(outer(), 1) }));
    machine.run(step!({
        DATA.set(1);
        set_minutes_ahead(9);
        BODY.hit(outer(), 1);
        set_minutes_ahead(10);
        BODY.miss(outer(), 2);
    }));
}

#[test]
fn a_step_back_stretches_no_ttl() {
    #[versioned_cache(ttl = "100ms")]
    fn brief() -> u64 {
        BODY.run(DATA.get())
    }
    Machine::new().run(step!({
        BODY.ran(2, [aging(), brief()], [1, 1]);
        set_minutes_ahead(-600);
        BODY.hit(aging(), 1);
        DATA.raise();
        crate::probe::until(|| brief() == 2);
        assert_eq!(BODY.take(), 1);
    }));
}

#[test]
fn a_step_ahead_counts_after_a_step_back() {
    #[versioned_cache]
    fn dated() -> u64 {
        expire_at(SystemTime::now() + 10 * MINUTE);
        BODY.run(DATA.get())
    }
    Machine::new().run(step!({
        BODY.miss(aging(), 1);
        set_minutes_ahead(-600);
        BODY.miss([aging(), dated()], [1, 1]);
        set_minutes_ahead(-591);
        BODY.hit([aging(), dated()], [1, 1]);
        set_minutes_ahead(-590);
        BODY.ran(2, [aging(), dated()], [2, 2]);
    }));
}

#[test]
fn a_record_from_the_future_is_a_miss_and_is_replaced() {
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(persist, version = revision, capacity = 0)]
    fn versioned() -> u64 {
        BODY.run(revision())
    }
    let machine = Machine::new();
    machine.run(step!({
        set_minutes_ahead(600);
        BODY.ran(2, [outer(), versioned()], [1, 1]);
    }));
    machine.run(step!({
        DATA.set(5);
        BODY.ran(2, [outer(), versioned()], [6, 6]);
    }));
    machine.run(step!({
        DATA.set(6);
        BODY.hit([outer(), versioned()], [6, 6]);
    }));
}
