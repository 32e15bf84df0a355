//! `CallContext` carries the session and the running call to threads, rayon jobs and tasks.

use std::thread;

use rayon::prelude::*;
use versioned_cache::{CallContext, Session, versioned_cache};

use crate::{
    probe::{RUNTIMES, Runtime, probes},
    process::{Machine, step},
};

#[test]
fn a_call_on_another_thread_counts_only_under_the_context() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn outer(carried: bool) -> u64 {
        let context = CallContext::current();
        let work = move || if carried { context.run(inner) } else { inner() };
        BODY.run(thread::spawn(work).join().unwrap())
    }
    BODY.ran(2, [outer(true), outer(false)], [0, 0]);
    DATA.raise();
    inner::clear().unwrap();
    BODY.miss(outer(true), 1);
    BODY.hit(outer(false), 0);
}

#[test]
fn a_spawned_task_counts_under_the_context() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    async fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    async fn outer(runtime: Runtime) -> u64 {
        BODY.run(runtime.spawn(CallContext::current().scope(inner())).await)
    }
    for runtime in RUNTIMES {
        for data in 0..2 {
            DATA.set(data);
            runtime.run(inner::clear()).unwrap();
            BODY.miss(runtime.run(outer(runtime)), data);
            BODY.hit(runtime.run(outer(runtime)), data);
        }
    }
}

#[test]
fn nested_rayon_jobs_share_the_session_and_count() {
    probes!(BODY: Runs, LINES: Runs, READS: Runs, DATA: Number);
    fn revision() -> u8 {
        READS.run(0)
    }
    fn sum(part: impl Fn(u64) -> u64 + Sync) -> u64 {
        let context = CallContext::current();
        (0..20_u64)
            .into_par_iter()
            .map(|n| context.run(|| part(n)))
            .sum()
    }
    #[versioned_cache(version = revision, helpers)]
    fn cell(row: u64, column: u64) -> u64 {
        BODY.run(DATA.get())
    }
    #[versioned_cache]
    fn line(row: u64) -> u64 {
        LINES.run(sum(|column| cell(row, column)))
    }
    #[versioned_cache]
    fn sheet() -> u64 {
        BODY.run(sum(line))
    }
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(4)
        .build()
        .unwrap();
    BODY.ran(401, pool.install(|| Session::new().run(sheet)), 0);
    assert_eq!((LINES.take(), READS.take()), (20, 1));
    DATA.raise();
    for (total, (row, column)) in (1..).zip([(0, 0), (7, 13), (19, 19)]) {
        cell::invalidate(row, column).unwrap();
        BODY.ran(2, pool.install(sheet), total);
        // A line also depends on any other that its worker took up while it waited.
        assert!((1..10).contains(&LINES.take()));
    }
}

#[test]
fn a_context_handed_down_counts_for_the_call_that_uses_it() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    fn leaf() -> u64 {
        DATA.get()
    }
    #[versioned_cache(skip(context))]
    fn middle(context: &CallContext) -> u64 {
        BODY.run(context.run(leaf))
    }
    #[versioned_cache]
    fn top() -> u64 {
        BODY.run(middle(&CallContext::current()))
    }
    BODY.ran(2, top(), 0);
    DATA.raise();
    leaf::clear().unwrap();
    BODY.ran(2, top(), 1);
}

#[test]
fn a_long_line_of_contexts_is_dropped_on_a_small_stack() {
    probes!(BODY: Runs);
    #[versioned_cache(cache_if = |_| false)]
    fn next_job() -> CallContext {
        BODY.run(CallContext::current())
    }
    Machine::new().start_with(&[]).run(step!({
        let last = (0..20_000).fold(CallContext::current(), |job, _| job.run(next_job));
        let thread = thread::Builder::new().stack_size(128 << 10);
        BODY.ran(
            20_000,
            thread.spawn(|| drop(last)).unwrap().join().is_ok(),
            true,
        );
    }));
}
