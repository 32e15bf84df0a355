//! A result outlives its process, and so does every reason to drop it.

use versioned_cache::{Session, TestClock, depends_on, invalidate, versioned_cache};

use crate::{
    probe::{RUNTIMES, Runtime, probes},
    process::{Machine, Step, read, step},
};

probes!(BODY: Runs);

fn revision() -> u64 {
    read("version")
}

#[test]
fn a_result_is_in_the_store_when_the_call_returns() {
    #[versioned_cache(persist, name = "double", helpers)]
    fn double(number: u8) -> u8 {
        BODY.run(2 * number)
    }
    #[versioned_cache(persist)]
    async fn triple(number: u8) -> u8 {
        BODY.run(3 * number)
    }
    fn triples() -> [u8; 2] {
        RUNTIMES.map(|runtime: Runtime| runtime.run(triple(runtime as u8 + 1)))
    }
    let machine = Machine::new();
    machine.run(step!({ BODY.ran(3, (double(2), triples()), (4, [3, 6])) }));
    machine.run(step!({
        for tier in ["store", "memory"] {
            let text = double::explain(2).to_string();
            assert_eq!(text, format!("double: hit ({tier})"));
            BODY.hit((double(2), triples()), (4, [3, 6]));
        }
        assert_eq!((double::stats().store_hits, double::stats().hits), (1, 1));
    }));
}

#[test]
fn no_invalidation_is_lost_to_a_kill_right_behind_it() {
    #[versioned_cache(depends_on(("user", 1)), helpers)]
    fn in_memory(key: u8) -> u64 {
        read("data")
    }
    #[versioned_cache(persist, helpers)]
    fn stored(key: u8) -> u64 {
        depends_on("late");
        in_memory(key)
    }
    #[versioned_cache(persist, helpers)]
    fn outer() -> u64 {
        BODY.run(stored(1))
    }
    let invalidations: [&Step; 9] = [
        step!({ invalidate("user").unwrap() }),
        step!({ invalidate("late").unwrap() }),
        step!({ in_memory::invalidate(1).unwrap() }),
        step!({ in_memory::clear().unwrap() }),
        step!({ stored::invalidate(1).unwrap() }),
        step!({ stored::clear().unwrap() }),
        step!({ stored::refresh(1) }),
        step!({ Session::isolated().run(|| invalidate("late")).unwrap() }),
        step!({
            Runtime::Tokio
                .run(versioned_cache::invalidate_async("late"))
                .unwrap()
        }),
    ];
    let machine = Machine::new();
    machine.run(step!({ BODY.miss(outer(), 0) }));
    for (data, invalidation) in (1..).zip(invalidations) {
        machine.set("data", data);
        machine.run(invalidation);
        machine.run(step!({
            BODY.miss(outer(), read("data"));
            assert_eq!(outer::stats().misses_invalidated, 1);
        }));
        machine.run(step!({
            invalidate(("user", 10)).unwrap();
            stored::invalidate(2).unwrap();
            BODY.hit(outer(), read("data"));
        }));
    }
}

#[test]
fn an_outer_result_is_served_with_no_body_run_until_an_inner_version_moves() {
    fn named(name: &str) -> u64 {
        read(name)
    }
    fn own(_: &()) -> u64 {
        read("own")
    }
    #[versioned_cache(version = revision)]
    fn no_arguments() -> u64 {
        BODY.run(revision())
    }
    #[versioned_cache(version = named(name), persist)]
    fn key_arguments(name: &str) -> u64 {
        BODY.run(named(name))
    }
    #[versioned_cache(version = own(db), skip(db))]
    fn same_slot(db: &()) -> u64 {
        BODY.run(own(db))
    }
    #[versioned_cache(version = own(db), skip(db), persist)]
    fn outer(db: &()) -> [u64; 3] {
        BODY.run([no_arguments(), key_arguments("row"), same_slot(db)])
    }
    fn current() -> [u64; 3] {
        ["version", "row", "own"].map(read)
    }
    let machine = Machine::new();
    machine.run(step!({ BODY.ran(4, outer(&()), current()) }));
    for (name, runs) in [("version", 3), ("row", 4), ("own", 3)] {
        let mut live = machine.start();
        live.run(step!({ BODY.hit(outer(&()), current()) }));
        machine.set(name, 1);
        machine.set("runs", runs);
        machine.run(step!({ BODY.ran(read("runs"), outer(&()), current()) }));
        live.run(step!({ BODY.hit(outer(&()), current()) }));
    }
}

#[test]
fn an_inner_version_that_cannot_be_restored_costs_a_run() {
    #[versioned_cache(version = read(name))]
    fn inner(name: &str) -> u64 {
        read(name)
    }
    #[versioned_cache(persist)]
    fn outer() -> u64 {
        BODY.run(inner("row"))
    }
    let machine = Machine::new();
    let call = step!({ BODY.miss([outer(), outer()], [read("row"); 2]) });
    machine.run(call);
    machine.run(call);
    machine.run(step!({
        BODY.hit(Session::new().run(|| [inner("row"), outer()]), [0, 0]);
    }));
    machine.set("row", 1);
    machine.run(call);
}

#[test]
fn a_result_on_an_unserializable_version_stays_in_memory() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Opaque;
    fn opaque() -> Opaque {
        Opaque
    }
    #[versioned_cache(version = opaque)]
    fn inner() {}
    #[versioned_cache(persist, helpers)]
    fn outer() -> u8 {
        inner();
        BODY.run(1)
    }
    let machine = Machine::new();
    let call = step!({
        BODY.miss([outer(), outer()], [1, 1]);
        assert_eq!(outer::stats().not_persisted, 1);
    });
    machine.run(call);
    machine.run(call);
}

#[test]
fn isolated_sessions_and_test_clocks_leave_the_store_alone() {
    #[versioned_cache(persist, skip(author))]
    fn page(author: char) -> char {
        BODY.run(author)
    }
    let machine = Machine::new();
    let apart = step!({
        BODY.miss(Session::isolated().run(|| page('i')), 'i');
        BODY.miss(TestClock::new().run(|| page('t')), 't');
    });
    machine.run(apart);
    machine.run(step!({ BODY.miss(page('s'), 's') }));
    machine.run(apart);
    machine.run(step!({ BODY.hit(page('-'), 's') }));
}

#[test]
fn a_long_chain_keeps_its_deepest_dependency() {
    #[versioned_cache(persist, depends_on(("level", level)))]
    fn chain(level: u64) -> u64 {
        BODY.run(level.checked_sub(1).map_or_else(|| read("data"), chain))
    }
    let machine = Machine::new();
    let build = step!({ (0..300).for_each(|level| BODY.miss(chain(level), read("data"))) });
    machine.run(build);
    machine.run(step!({
        invalidate("unrelated").unwrap();
        BODY.hit(chain(299), 0);
        invalidate(("level", 0)).unwrap();
    }));
    machine.set("data", 1);
    machine.run(build);
}
