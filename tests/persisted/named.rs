//! Functions and a named cache in different stores rest on each other from a process's first call.

use versioned_cache::{Cache, DiskStore, invalidate, versioned_cache};

use crate::{
    probe::probes,
    process::{Machine, read, step},
};

probes!(BODY: Runs);

fn scores() -> Cache {
    let store = DiskStore::open("scores").unwrap();
    let builder = Cache::builder("scores").store(store).write_through();
    builder.build().unwrap()
}

/// Both stores have been written to, as after any earlier run.
fn used_machine() -> Machine {
    let machine = Machine::new();
    machine.run(step!({
        scores().insert("base", &7_u64).unwrap();
        invalidate("unrelated").unwrap();
    }));
    machine
}

#[test]
fn the_first_item_that_calls_a_function_is_kept() {
    #[versioned_cache(depends_on("rate"))]
    fn rate() -> u64 {
        read("rate")
    }
    fn score() -> u64 {
        scores().get_or_compute("score", || BODY.run(rate()))
    }
    let machine = used_machine();
    machine.run(step!({ BODY.miss(score(), 0) }));
    machine.run(step!({ BODY.hit(score(), 0) }));
    machine.set("rate", 1);
    machine.run(step!({ invalidate("rate").unwrap() }));
    machine.run(step!({ BODY.miss(score(), 1) }));
}

#[test]
fn the_first_function_that_reads_an_item_is_kept() {
    #[versioned_cache(persist, skip(scores))]
    fn base(scores: &Cache) -> Option<u64> {
        BODY.run(scores.get("base"))
    }
    let machine = used_machine();
    machine.run(step!({ BODY.miss(base(&scores()), Some(7)) }));
    machine.run(step!({ BODY.hit(base(&scores()), Some(7)) }));
    machine.run(step!({ scores().insert("base", &8_u64).unwrap() }));
    machine.run(step!({ BODY.miss(base(&scores()), Some(8)) }));
}
