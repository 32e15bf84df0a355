//! An invalidation reaches the memory of every live process on the store, at once.

use versioned_cache::{Session, depends_on, invalidate, versioned_cache};

use crate::{
    probe::{probes, until},
    process::{Machine, Step, read, step, write},
};

probes!(BODY: Runs);

#[versioned_cache(depends_on(("row", key)), helpers)]
fn in_memory(key: u8) -> u64 {
    BODY.run(read("data"))
}

#[versioned_cache(persist, depends_on(("row", key)), helpers)]
fn stored(key: u8) -> u64 {
    BODY.run(read("data"))
}

#[versioned_cache]
fn both() -> u64 {
    in_memory(1).min(stored(1))
}

#[test]
fn another_process_drops_what_is_named_and_keeps_the_rest() {
    let machine = Machine::new();
    let (mut reader, mut writer) = (machine.start(), machine.start());
    reader.run(step!({
        BODY.ran(4, [both(), in_memory(2), stored(2)], [0; 3])
    }));
    for data in 1..20 {
        machine.set("data", data);
        writer.run(step!({ invalidate(("row", 1)).unwrap() }));
        reader.run(step!({
            BODY.ran(2, both(), read("data"));
            BODY.hit([in_memory(2), stored(2)], [0, 0]);
        }));
    }
    machine.set("data", 20);
    writer.run(step!({ stored::invalidate(1).unwrap() }));
    reader.run(step!({ BODY.miss([stored(1), stored(2)], [20, 0]) }));
    writer.run(step!({ in_memory::invalidate(1).unwrap() }));
    reader.run(step!({ BODY.miss(both(), 20) }));
    machine.set("data", 21);
    writer.run(step!({ BODY.miss(stored::refresh(1), 21) }));
    reader.run(step!({ BODY.hit(stored(1), 21) }));
}

#[test]
fn a_process_that_began_before_the_store_existed_is_reached() {
    let machine = Machine::new();
    let mut reader = machine.start();
    let call = step!({ BODY.miss([in_memory(1), in_memory(1)], [read("data"); 2]) });
    reader.run(call);
    assert!(!machine.path("cache").exists());
    machine.set("data", 1);
    machine.run(step!({ invalidate("row").unwrap() }));
    reader.run(call);
}

// Wine refuses to delete a file that is mapped.
#[cfg(unix)]
#[test]
fn a_process_is_reached_after_the_folder_was_deleted() {
    let machine = Machine::new();
    let mut reader = machine.start();
    let call = step!({ BODY.ran(2, both(), read("data")) });
    reader.run(call);
    std::fs::remove_dir_all(machine.path("cache")).unwrap();
    machine.set("data", 1);
    machine.run(step!({ invalidate("row").unwrap() }));
    reader.run(call);
}

#[test]
fn a_run_that_another_process_overtakes_is_not_stored_as_current() {
    #[versioned_cache(persist, helpers)]
    fn slow() -> u64 {
        let value = BODY.run(read("data"));
        write("started", 1);
        until(|| read("data") > 0 && read("go") > 0);
        depends_on("slow");
        value
    }
    let invalidations: [&Step; 2] = [
        step!({ invalidate("slow").unwrap() }),
        step!({ slow::invalidate().unwrap() }),
    ];
    for invalidation in invalidations {
        let machine = Machine::new();
        let mut runner = machine.start();
        runner.begin(step!({ BODY.miss(slow(), 0) }), "");
        machine.wait_for("started");
        machine.set("data", 1);
        machine.run(invalidation);
        machine.set("go", 1);
        runner.end();
        machine.run(step!({ BODY.miss(slow(), 1) }));
        runner.run(step!({ BODY.hit(slow(), 1) }));
    }
}

#[test]
fn a_result_built_on_a_held_value_is_not_stored() {
    static OLD: std::sync::LazyLock<Session> = std::sync::LazyLock::new(Session::new);
    #[versioned_cache(persist)]
    fn outer() -> u64 {
        BODY.run(stored(1))
    }
    let machine = Machine::new();
    let mut holder = machine.start();
    holder.run(step!({ BODY.miss(OLD.run(|| stored(1)), 0) }));
    machine.set("data", 1);
    machine.run(step!({ invalidate("row").unwrap() }));
    holder.run(step!({ BODY.miss(OLD.run(outer), 0) }));
    machine.run(step!({ BODY.ran(2, outer(), 1) }));
}
