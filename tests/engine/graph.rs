//! A cached call within a cached body is a dependency, however it was answered.

use std::thread;

use versioned_cache::{Session, invalidate, versioned_cache};

use crate::{
    probe::{RUNTIMES, Runtime, probes},
    process::{Machine, step},
};

#[test]
fn every_kind_of_inner_call_is_a_dependency() {
    probes!(INNER: Runs, OUTER: Runs, DATA: Number);
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    enum How {
        Hit,
        Miss,
        Bypassed,
        Uncached,
        NestedSession,
        Failed,
    }
    fn revision(_: How) -> u64 {
        DATA.get() / 10
    }
    #[versioned_cache(
        version = revision(how), depends_on("kinds"), bypass_if = how == How::Bypassed, helpers
    )]
    fn inner(how: How) -> Result<u64, u64> {
        let wrap = if how == How::Failed { Err } else { Ok };
        INNER.run(wrap(DATA.get()))
    }
    #[versioned_cache]
    fn outer(how: How) -> u64 {
        let (Ok(value) | Err(value)) = match how {
            How::Uncached => inner::uncached(how),
            How::NestedSession => Session::new().run(|| inner(how)),
            _ => inner(how),
        };
        OUTER.run(value)
    }
    use How::*;
    for how in [Hit, Miss, Bypassed, Uncached, NestedSession, Failed] {
        let changes: [(u64, &dyn Fn()); 5] = [
            (0, &|| ()),
            (1, &|| invalidate("kinds").unwrap()),
            (2, &|| inner::invalidate(how).unwrap()),
            (3, &|| inner::clear().unwrap()),
            (10, &|| ()),
        ];
        for (data, announce) in changes {
            DATA.set(data);
            announce();
            if how == Hit {
                INNER.miss(inner(how), Ok(data));
            }
            OUTER.miss(outer(how), data);
            // An error that isn't cached may be gone by the next call, and so may what was made of it.
            let again = u64::from(how == Failed);
            OUTER.ran(again, outer(how), data);
            assert_eq!(INNER.take(), u64::from(how != Hit) + again, "{how:?}");
        }
    }
}

#[test]
fn async_calls_are_dependencies_of_their_own_caller_alone() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    async fn inner(runtime: Runtime, side: u8) -> u64 {
        smol::future::yield_now().await;
        BODY.run(DATA.get())
    }
    #[versioned_cache]
    async fn outer(runtime: Runtime, side: u8) -> u64 {
        smol::future::yield_now().await;
        BODY.run(inner(runtime, side).await)
    }
    for runtime in RUNTIMES {
        runtime.run(async move {
            let both = || smol::future::zip(outer(runtime, 0), outer(runtime, 1));
            DATA.set(0);
            BODY.ran(4, both().await, (0, 0));
            DATA.set(1);
            inner::invalidate(runtime, 1).await.unwrap();
            BODY.ran(2, both().await, (0, 1));
        });
    }
}

#[test]
fn an_evicted_inner_result_leaves_the_outer_but_still_reaches_it() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(capacity = 1, depends_on(("evicted", number)))]
    fn inner(number: u8) -> u64 {
        BODY.run(DATA.get())
    }
    #[versioned_cache]
    fn outer() -> u64 {
        BODY.run(inner(0))
    }
    BODY.ran(3, [outer(), inner(1)], [0, 0]);
    BODY.hit(outer(), 0);
    DATA.raise();
    invalidate(("evicted", 0)).unwrap();
    BODY.ran(2, outer(), 1);
}

#[test]
fn invalidating_the_outer_leaves_the_inner() {
    probes!(INNER: Runs, OUTER: Runs);
    #[versioned_cache]
    fn inner() -> u8 {
        INNER.run(1)
    }
    #[versioned_cache(helpers)]
    fn outer() -> u8 {
        OUTER.run(inner())
    }
    OUTER.miss(outer(), 1);
    outer::invalidate().unwrap();
    OUTER.miss(outer(), 1);
    assert_eq!(INNER.take(), 1);
}

#[test]
fn a_branch_no_longer_taken_is_no_dependency() {
    probes!(BODY: Runs, TAKEN: Number);
    #[versioned_cache(helpers)]
    fn branch(number: u64) -> u64 {
        number
    }
    #[versioned_cache(helpers)]
    fn outer() -> u64 {
        BODY.run(branch(TAKEN.get()))
    }
    BODY.miss(outer(), 0);
    TAKEN.raise();
    BODY.miss(outer::refresh(), 1);
    branch::invalidate(0).unwrap();
    BODY.hit(outer(), 1);
}

#[test]
fn a_deep_chain_is_checked_explained_and_dropped_on_a_small_stack() {
    probes!(BODY: Runs, DATA: Number);
    const DEPTH: u64 = 50_000;
    fn revision(level: u64) -> u64 {
        if level == 0 { DATA.get() } else { 0 }
    }
    #[versioned_cache(version = revision(level), depends_on(("level", level)), capacity = 2, policy = lru, helpers)]
    fn chain(level: u64) -> u64 {
        BODY.run(level.checked_sub(1).map_or(0, |below| chain(below) + 1))
    }
    fn on_a_small_stack() {
        // Without a session, each call would read every version below it again.
        let top = Session::new().run(|| (0..=DEPTH).fold(0, |_, level| chain(level)));
        BODY.ran(DEPTH + 1, top, DEPTH);
        invalidate("unrelated").unwrap();
        BODY.hit(chain(DEPTH), DEPTH);
        DATA.raise();
        assert!(
            chain::explain(DEPTH)
                .to_string()
                .contains("version changed")
        );
        invalidate(("level", 0)).unwrap();
        assert!(
            chain::explain(DEPTH)
                .to_dot()
                .contains("invalidated: path level/0")
        );
        chain::clear().unwrap();
        BODY.miss(chain(0), 0);
    }
    // In a child, since an overflow ends the process.
    Machine::new().start_with(&[]).run(step!({
        let thread = thread::Builder::new().stack_size(128 << 10);
        thread.spawn(on_a_small_stack).unwrap().join().unwrap();
    }));
}

#[test]
fn a_ladder_of_diamonds_is_checked_by_its_edges_not_its_routes() {
    probes!(BODY: Runs);
    #[versioned_cache(depends_on(("rung", level)))]
    fn rung(level: u8, left: bool) -> u8 {
        let below = |level| rung(level, true).max(rung(level, false)) + 1;
        BODY.run(level.checked_sub(1).map_or(0, below))
    }
    BODY.ran(129, rung(64, true), 64);
    invalidate(("rung", 99)).unwrap();
    BODY.hit(rung(64, true), 64);
    invalidate(("rung", 0)).unwrap();
    BODY.ran(129, rung(64, true), 64);
}
