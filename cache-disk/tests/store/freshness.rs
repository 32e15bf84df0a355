//! A tenant has one freshness, and the one that was read later wins.

use cache_core::backend::{Address, Backend, Found};
use cache_disk::DiskStore;

use crate::plain::{Plain, at, new_store, now};

fn version(freshness: &str, read_at: u64) -> Address<'_> {
    Address {
        freshness,
        read_at,
        ..at("k")
    }
}

#[test]
fn a_get_under_a_new_freshness_removes_that_tenants_shard_only() {
    let (dir, store) = new_store();
    let neighbours = [
        Address {
            tenant: "other",
            ..at("k")
        },
        Address {
            table: "other",
            ..at("k")
        },
    ];
    neighbours.into_iter().for_each(|at| store.set(at, "stays"));
    store.set(version("v1", 1), "old");
    assert!(store.has(at("k")) && dir.path().join("users/acme/v1.shard").is_file());

    let other = DiskStore::open(&dir).unwrap();
    assert_eq!(other.get(&version("v2", 2)).unwrap(), Found::OtherFreshness);
    assert!(!dir.path().join("users/acme").exists());
    assert_eq!(store.get(&at("k")).unwrap(), Found::Nothing);
    assert!(neighbours.iter().all(|at| store.has(*at)));
}

#[test]
fn a_put_under_a_new_freshness_replaces_the_shard() {
    let (dir, store) = new_store();
    store.set(version("v2", 1), "old");
    store.set(version("v1", 2), "new");
    assert!(!dir.path().join("users/acme/v2.shard").exists());
    assert_eq!(store.text(at("k")).unwrap(), "new");
}

#[test]
fn an_earlier_reader_neither_replaces_nor_removes() {
    let (_dir, store) = new_store();
    store.set(version("v1", 10), "later");
    // This read protects the shard up to 30, though it was made at 10.
    assert!(store.text(version("v1", 30)).is_some());
    assert!(!store.try_set(version("v0", 20), "earlier").unwrap());
    for read_at in [0, 20, 30] {
        assert_eq!(
            store.get(&version("v0", read_at)).unwrap(),
            Found::OtherFreshness
        );
    }
    assert_eq!(store.text(at("k")).unwrap(), "later");
}

#[test]
fn a_time_in_the_future_protects_nothing() {
    let (_dir, store) = new_store();
    store.set(
        version("v1", now() + 3_600_000_000_000),
        "from a fast clock",
    );
    store.set(version("v2", now()), "new");
    assert!(!store.has(at("k")));
}
