//! Which shard file a result goes into, and which one that removes.

use std::sync::LazyLock;

use versioned_cache::{Session, versioned_cache};

use crate::{
    probe::probes,
    process::{Machine, read, step},
};

probes!(BODY: Runs);

#[versioned_cache(persist, name = "prices", tenant = tenant, version = read(tenant), capacity = 0)]
fn price(tenant: &str, item: u8) -> u64 {
    BODY.run(read(tenant))
}

#[versioned_cache(persist, name = "rows", version = read(name), capacity = 0)]
fn row(name: &str) -> u64 {
    BODY.run(read(name))
}

#[test]
fn a_new_version_removes_that_tenants_shard_alone() {
    let machine = Machine::new();
    let shards = || ["acme", "zeta"].map(|tenant| machine.list(&format!("cache/prices/{tenant}")));
    machine.set("acme", 7);
    machine.run(step!({
        BODY.ran(2, [price("acme", 1), price("zeta", 1)], [7, 0])
    }));
    assert_eq!(shards(), [["7.shard"], ["0.shard"]]);
    machine.set("acme", 3);
    machine.run(step!({
        BODY.miss([price("acme", 1), price("zeta", 1)], [3, 0])
    }));
    assert_eq!(shards(), [["3.shard"], ["0.shard"]]);
}

#[test]
fn a_version_for_each_row_costs_no_file_for_each() {
    let machine = Machine::new();
    machine.set("b", 5);
    machine.run(step!({ BODY.ran(2, ["a", "b"].map(row), [0, 5]) }));
    machine.set("a", 1);
    machine.run(step!({ BODY.miss(["a", "b"].map(row), [1, 5]) }));
    assert_eq!(machine.list("cache/rows/default"), ["current.shard"]);
}

#[test]
fn an_earlier_session_neither_replaces_nor_deletes_a_later_record() {
    static EARLIER: LazyLock<Session> = LazyLock::new(Session::new);
    #[versioned_cache(version = read("acme"))]
    fn hold_version() {}
    let machine = Machine::new();
    let mut slow = machine.start();
    slow.run(step!({ EARLIER.run(hold_version) }));
    machine.set("acme", 1);
    machine.run(step!({
        BODY.ran(2, [price("acme", 1), row("acme")], [1, 1])
    }));
    slow.run(step!({
        BODY.ran(2, EARLIER.run(|| [price("acme", 1), row("acme")]), [1, 1])
    }));
    machine.run(step!({ BODY.hit([price("acme", 1), row("acme")], [1, 1]) }));
}

#[test]
fn an_earlier_session_leaves_a_record_that_it_cannot_check() {
    static EARLIER: LazyLock<Session> = LazyLock::new(Session::new);
    #[versioned_cache(version = read(name))]
    fn inner(name: &str) -> u64 {
        read(name)
    }
    #[versioned_cache(persist)]
    fn outer() -> u64 {
        BODY.run(inner("first") + inner("second"))
    }
    let machine = Machine::new();
    let mut slow = machine.start();
    slow.run(step!({ EARLIER.run(|| inner("second")) }));
    machine.set("second", 1);
    machine.run(step!({ BODY.miss(outer(), 1) }));
    slow.run(step!({ BODY.miss(EARLIER.run(outer), 0) }));
    machine.run(step!({
        BODY.hit(
            Session::new().run(|| [inner("first"), inner("second"), outer()]),
            [0, 1, 1],
        );
    }));
}
