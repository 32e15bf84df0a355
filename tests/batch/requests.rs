//! A store is asked once per batch, however many elements it has.

use std::sync::Mutex;

use cache_core::{backend::*, store};
use cache_disk::DiskStore;
use versioned_cache::{Config, Error, configure, invalidate, versioned_cache};

use crate::{
    elements::Map,
    probe::{finish, probes},
    process::{Machine, step},
};

static REQUESTS: Mutex<Vec<&str>> = Mutex::new(Vec::new());

/// A real store that notes what it is asked, apart from the following of its log.
#[derive(Debug)]
struct Noting(DiskStore);

macro_rules! pass_on {
    ($($name:ident($($argument:ident: $ty:ty),*) -> $output:ty;)*) => {$(
        fn $name(&self, $($argument: $ty),*) -> $output {
            if !["changes", "create", "pace"].contains(&stringify!($name)) {
                REQUESTS.lock().unwrap().push(stringify!($name));
            }
            self.0.$name($($argument),*)
        }
    )*};
}

impl Backend for Noting {
    pass_on! {
        get(at: &Address<'_>) -> Result<Found, Error>;
        put(at: &Address<'_>, record: &Record, replaces: u64) -> Result<bool, Error>;
        get_many(at: &[Address<'_>]) -> Result<Vec<Found>, Error>;
        put_many(puts: &[Put<'_>]) -> Result<Vec<bool>, Error>;
        remove(at: &Address<'_>) -> Result<(), Error>;
        clear(tables: Tables<'_>) -> Result<(), Error>;
        scan(tables: Tables<'_>, visit: &mut dyn FnMut(&Address<'_>, Record)) -> Result<(), Error>;
        create() -> Result<(), Error>;
        changes(since: Option<Position>) -> Result<Changes, Error>;
        invalidate(since: Option<Position>, marks: &[Mark]) -> Result<Changes, Error>;
        stamps(marks: &[Mark]) -> Result<Stamps, Error>;
        lease(name: u128) -> Result<Option<Box<dyn Lease>>, Error>;
        pace() -> Pace;
    }
}

probes!(BODY: Runs);

#[versioned_cache(batch(id in ids), persist, depends_on(("row", id)), helpers)]
async fn rows(ids: &[u64]) -> Map {
    BODY.run(ids.iter().map(|&id| (id, id)).collect())
}

fn attach() {
    let disk = DiskStore::builder("cache").open().unwrap();
    configure(Config::new().store(store::new(Noting(disk)))).unwrap();
}

#[track_caller]
fn costs(call: impl AsyncFnOnce(&[u64]) -> Map, runs: u64, requests: &[&str]) {
    REQUESTS.lock().unwrap().clear();
    let ids: Vec<_> = (0..100).collect();
    BODY.ran(
        runs,
        finish(call(&ids)).into_values().collect::<Vec<_>>(),
        ids,
    );
    assert_eq!(*REQUESTS.lock().unwrap(), requests);
}

#[test]
fn a_hundred_elements_cost_one_read_and_one_write() {
    let machine = Machine::new();
    machine.run(step!({
        attach();
        costs(rows, 1, &["get_many", "put_many"]);
        costs(rows, 0, &[]);
        invalidate(("row", 7)).unwrap();
        costs(rows, 1, &["get", "stamps", "put"]);
    }));
    machine.run(step!({
        attach();
        costs(rows, 0, &["get_many", "stamps"]);
    }));
}

#[test]
fn a_hundred_elements_are_refreshed_or_primed_with_one_invalidation() {
    Machine::new().run(step!({
        attach();
        costs(rows::refresh, 1, &["invalidate", "get_many", "put_many"]);
        costs(rows::prime, 1, &["get_many", "put_many", "invalidate"]);
        costs(rows, 0, &[]);
    }));
}
