//! Shards keep to `max_size` by last use, and the folder keeps to its budget.

use std::{path::Path, time::Duration};

use cache_core::backend::{Address, Backend, Record, Tables};
use cache_disk::DiskStore;

use crate::plain::{Plain, at, new_store, record, size};

const VALUE: [u8; 10_000] = [b'v'; 10_000];

/// A shard that holds 100 values, and holds the keys 0 to 99.
fn full_shard(dir: &Path, cap: f64) -> DiskStore {
    let builder = DiskStore::builder(dir).max_size(1_018_000);
    let store = builder.cap(cap).open().unwrap();
    (0..100).for_each(|key| store.set(at(&key.to_string()), VALUE));
    assert_eq!(kept(&store).len(), 100);
    store
}

fn kept(store: &DiskStore) -> Vec<u32> {
    (0..200)
        .filter(|key| store.has(at(&key.to_string())))
        .collect()
}

#[test]
fn cap_is_the_share_that_stays() {
    for (cap, stay) in [(0.0, 0), (0.29, 29), (0.8, 80), (0.95, 95)] {
        let dir = tempfile::tempdir().unwrap();
        let store = full_shard(dir.path(), cap);
        store.set(at("100"), VALUE);
        assert_eq!(kept(&store), Vec::from_iter(100 - stay..=100));
    }
}

#[test]
fn reads_through_another_handle_count_as_use_and_scans_do_not() {
    let dir = tempfile::tempdir().unwrap();
    let store = full_shard(dir.path(), 0.05);
    let reader = DiskStore::open(&dir).unwrap();
    assert!(
        ["7", "0", "3"]
            .iter()
            .all(|key| reader.text(at(key)).is_some())
    );
    reader.scan(Tables::Prefixed(""), &mut |_, _| ()).unwrap();
    store.set(at("100"), VALUE);
    assert_eq!(kept(&reader), [0, 3, 7, 98, 99, 100]);
}

#[test]
fn fewer_stay_if_the_new_record_needs_the_room() {
    let dir = tempfile::tempdir().unwrap();
    let store = full_shard(dir.path(), 0.8);
    store.set(at("100"), VALUE.repeat(98));
    assert_eq!(kept(&store), [97, 98, 99, 100]);
    assert!(size(&dir.path().join("users")) <= 1_018_000);
}

#[test]
fn overwrites_evict_nothing_from_a_shard_with_room() {
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::builder(&dir)
        .max_size(200_000)
        .cap(0.1)
        .open()
        .unwrap();
    (0..15).for_each(|key| store.set(at(&key.to_string()), VALUE));
    for _ in 0..100 {
        store.set(at("0"), VALUE);
        assert!(size(&dir.path().join("users")) <= 200_000);
    }
    assert_eq!(kept(&store), Vec::from_iter(0..15));
}

#[test]
fn the_budget_takes_the_tenants_that_went_unused() {
    let dir = tempfile::tempdir().unwrap();
    let open = || DiskStore::builder(&dir).budget(400_000).open().unwrap();
    let tenants: Vec<_> = (0..150).map(|tenant| tenant.to_string()).collect();
    let of = |tenant: usize| Address {
        tenant: &tenants[tenant],
        ..at("k")
    };
    for tenant in 0..150 {
        // No handle lives long enough to see the folder fill up.
        let store = open();
        store.set(of(tenant), VALUE);
        assert!(store.text(of(0)).is_some());
        assert!(size(dir.path()) <= 400_000);
    }
    let store = open();
    assert!((135..150).all(|tenant| store.has(of(tenant))));
    assert!((1..100).all(|tenant| !dir.path().join("users").join(&tenants[tenant]).exists()));
}

#[test]
fn the_budget_trims_a_large_shard_and_keeps_its_latest_records() {
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::builder(&dir).budget(1 << 20).open().unwrap();
    for tenant in ["acme", "other"] {
        (0..60).for_each(|key| {
            store.set(
                Address {
                    tenant,
                    ..at(&key.to_string())
                },
                VALUE,
            )
        });
    }
    assert!(size(dir.path()) <= 1 << 20);
    assert!(store.has(at("59")) && !store.has(at("0")));
}

#[test]
fn writes_reclaim_expired_records_long_before_the_shard_is_full() {
    let (dir, store) = new_store();
    (0..50).for_each(|key| store.set(at(&key.to_string()), VALUE));
    let expired = Record {
        expires_at: Some(1),
        ..record(VALUE)
    };
    for key in 200..1000 {
        assert!(store.put(&at(&key.to_string()), &expired, 0).unwrap());
        assert!(size(dir.path()) < 2 << 20);
    }
    assert_eq!(kept(&store), Vec::from_iter(0..50));
}

#[test]
fn a_collection_reclaims_the_dead_the_expired_and_the_idle() {
    let (dir, store) = new_store();
    (0..20).for_each(|_| store.set(at("live"), VALUE));
    let expired = Record {
        expires_at: Some(1),
        ..record(VALUE)
    };
    for at in [
        at("expired"),
        Address {
            tenant: "gone",
            ..at("expired")
        },
    ] {
        assert!(store.put(&at, &expired, 0).unwrap());
    }
    let reclaimed = store.collect(Some(Duration::MAX), &mut |_, _| ()).unwrap();
    assert!(reclaimed.bytes_before - reclaimed.bytes_after > 200_000);
    assert!(store.has(at("live")) && size(dir.path()) < 11_000);
    assert!(!dir.path().join("users/gone").exists());

    store.collect(Some(Duration::ZERO), &mut |_, _| ()).unwrap();
    assert!(!dir.path().join("users").exists());
}
