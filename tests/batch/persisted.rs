//! Batches and transactions on a store.

use futures_util::FutureExt;
use versioned_cache::{
    invalidate, invalidate_async, transaction, transaction_async, versioned_cache,
};

use crate::{
    elements::{Asked, Map},
    probe::{Runtime, finish},
    process::{Machine, read, step, write},
};

static BODY: Asked = Asked::new();

#[versioned_cache(batch(id in ids), persist, depends_on(("row", id)), cache_none, helpers)]
fn rows(ids: &[u64]) -> Map {
    BODY.run(ids, read("data"))
}

#[test]
fn elements_survive_a_restart() {
    let machine = Machine::new();
    machine.run(step!({
        BODY.gave(&[&[0, 1, 2, 3]], rows(&[0, 1, 2, 3]), &[1, 2, 3])
    }));
    machine.set("data", 10);
    machine.run(step!({
        invalidate(("row", 1)).unwrap();
        rows::invalidate(3).unwrap();
    }));
    machine.run(step!({
        BODY.gave(&[&[4, 3, 1]], rows(&[4, 3, 2, 1, 0]), &[11, 2, 13, 14])
    }));
    machine.run(step!({
        BODY.gave(&[], rows(&[0, 1, 2, 3, 4]), &[11, 2, 13, 14])
    }));
}

#[test]
fn async_elements_survive_a_restart_under_their_version() {
    #[versioned_cache(batch(id in ids), persist, version = read("data"), tenant = shop)]
    async fn rows(shop: &str, ids: &[u64]) -> Result<Map, ()> {
        Ok(BODY.run(ids, read("data")))
    }
    fn call(shop: &'static str) -> Map {
        Runtime::Tokio.run(rows(shop, &[1, 2])).unwrap()
    }
    let machine = Machine::new();
    machine.run(step!({ BODY.gave(&[&[1, 2]], call("a"), &[1, 2]) }));
    machine.run(step!({
        BODY.gave(&[], call("a"), &[1, 2]);
        BODY.gave(&[&[1, 2]], call("b"), &[1, 2]);
    }));
    machine.set("data", 10);
    machine.run(step!({ BODY.gave(&[&[1, 2]], call("a"), &[11, 12]) }));
}

#[test]
fn a_transaction_stores_nothing_and_tells_other_processes_at_its_end() {
    let machine = Machine::new();
    let mut reader = machine.start();
    reader.run(step!({ BODY.gave(&[&[1, 2]], rows(&[1, 2]), &[1, 2]) }));
    machine.run(step!({
        transaction(|| {
            invalidate(("row", 1)).unwrap();
            write("data", 5);
            BODY.gave(&[&[2, 3]], rows(&[2, 3, 3]), &[7, 8]);
            write("data", 10);
        });
    }));
    reader.run(step!({
        BODY.gave(&[&[1, 3]], rows(&[1, 2, 3]), &[11, 2, 13])
    }));
    machine.run(step!({
        finish(transaction_async(invalidate_async(("row", 2)))).unwrap()
    }));
    reader.run(step!({
        BODY.gave(&[&[2]], rows(&[1, 2, 3]), &[11, 12, 13])
    }));
}

#[test]
fn the_call_after_a_cancelled_transaction_sees_its_write() {
    Machine::new().run(step!({
        BODY.gave(&[&[1]], rows(&[1]), &[1]);
        for data in 1..40 {
            // It is dropped within its future, or else during the delivery.
            transaction_async(async {
                write("data", data);
                invalidate_async(("row", 1)).await.unwrap();
                if data % 2 == 0 {
                    std::future::pending::<()>().await;
                }
            })
            .now_or_never();
            BODY.gave(&[&[1]], rows(&[1]), &[data + 1]);
        }
    }));
}
