//! What is put can be got, scanned and removed, from any thread and any handle.

use std::{collections::BTreeMap, thread};

use cache_core::{
    ErrorKind,
    backend::{Address, Backend, Encoding, Found, MAX_KEY, MAX_NAME, Record, Tables},
};
use cache_disk::DiskStore;

use crate::plain::{Plain, at, new_store, now, record};

#[test]
fn a_record_comes_back_whole() {
    let (dir, store) = new_store();
    let full = || Record {
        value: (0..=255).collect(),
        encoding: Encoding::MessagePack,
        basis: b"basis".to_vec(),
        moment: 7,
        expires_at: Some(0),
    };
    assert!(store.put(&at("a"), &full(), 0).unwrap());
    let reopened = DiskStore::open(&dir).unwrap();
    assert_eq!(reopened.get(&at("a")).unwrap(), Found::Record(full()));
    assert_eq!(reopened.get(&at("b")).unwrap(), Found::Nothing);
}

#[test]
fn empty_content_and_an_empty_key_are_values() {
    let (_dir, store) = new_store();
    store.set(at(""), "");
    assert_eq!(store.text(at("")).unwrap(), "");
}

#[test]
fn a_put_spares_a_later_record() {
    let (_dir, store) = new_store();
    let put = |value, moment, replaces| {
        let record = Record {
            moment,
            ..record(value)
        };
        store.put(&at("a"), &record, replaces).unwrap()
    };
    assert!(put("first", 10, 0));
    assert!(!put("earlier", 9, 9));
    assert_eq!(store.text(at("a")).unwrap(), "first");
    assert!(put("from a fast clock", now() + 3_600_000_000_000, 10));
    assert!(put("second", 11, 11));
    assert_eq!(store.text(at("a")).unwrap(), "second");
}

#[test]
fn two_handles_agree_with_a_map() {
    let (dir, store) = new_store();
    let stores = [store, DiskStore::open(&dir).unwrap()];
    let (mut rng, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::new());
    for step in 0..12_000 {
        let (store, key) = (&stores[rng.usize(..2)], rng.u32(..600).to_string());
        match rng.u8(..10) {
            0..5 => {
                let value = format!("{step:0width$}", width = rng.usize(..1500));
                store.set(at(&key), &value);
                model.insert(key, value);
            }
            5 => {
                store.remove(&at(&key)).unwrap();
                model.remove(&key);
            }
            _ => assert_eq!(store.text(at(&key)).as_ref(), model.get(&key)),
        }
    }
    let shards = stores[0].shards(Tables::Prefixed("")).unwrap();
    assert_eq!(shards[0].records, model.len() as u64);
    assert!(shards[0].bytes < 2 << 20, "dead records are reclaimed");
    assert_eq!(stores[0].verify(&mut || ()).unwrap(), []);
}

#[test]
fn threads_fill_one_shard_and_lose_nothing() {
    let (_dir, store) = new_store();
    let keys = |thread| (0..3000).map(move |n| format!("{thread}-{n}"));
    thread::scope(|scope| {
        for thread in 0..4 {
            let store = &store;
            scope.spawn(move || {
                for key in keys(thread) {
                    store.set(at(&key), &key);
                    assert_eq!(store.text(at(&key)).unwrap(), key);
                }
            });
        }
    });
    assert!((0..4).flat_map(keys).all(|key| store.has(at(&key))));
}

#[test]
fn a_scan_visits_each_record_once_and_may_call_the_store() {
    let (_dir, store) = new_store();
    for (table, tenant) in [
        ("App::a", "1"),
        ("App::a", "2"),
        ("App::b", "1"),
        ("app", "1"),
    ] {
        for key in ["x", "y", "x"] {
            store.set(
                Address {
                    table,
                    tenant,
                    ..at(key)
                },
                table,
            );
        }
    }
    let mut seen = Vec::new();
    let mut visit = |at: &Address<'_>, record: Record| {
        assert_eq!(record.value, at.table.as_bytes());
        seen.push(format!("{}/{}/{}", at.table, at.tenant, at.key[0] as char));
        store.set(*at, "x".repeat(1 << 20));
        store.remove(at).unwrap();
    };
    store.scan(Tables::Prefixed("App::"), &mut visit).unwrap();
    seen.sort();
    let all = ["a/1/x", "a/1/y", "a/2/x", "a/2/y", "b/1/x", "b/1/y"];
    assert_eq!(seen, all.map(|end| format!("App::{end}")));
}

#[test]
fn a_clear_takes_the_tables_that_it_names() {
    let (dir, store) = new_store();
    let tables = ["set:a", "set:ab", "Set:a", "other"];
    let kept = || tables.map(|table| store.has(Address { table, ..at("k") }));
    tables
        .into_iter()
        .for_each(|table| store.set(Address { table, ..at("k") }, "v"));
    let other = DiskStore::open(&dir).unwrap();
    assert_eq!(kept(), [true; 4]);
    other.clear(Tables::Named("set:a")).unwrap();
    assert_eq!(kept(), [false, true, true, true]);
    other.clear(Tables::Prefixed("set:")).unwrap();
    assert_eq!(kept(), [false, false, true, true]);
    other.clear(Tables::Prefixed("")).unwrap();
    assert_eq!(kept(), [false; 4]);
}

#[test]
fn input_past_a_limit_is_refused_and_costs_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::builder(&dir).max_size(4096).open().unwrap();
    store.set(at("a"), "kept");
    let (name, key) = ("n".repeat(MAX_NAME + 1), "k".repeat(MAX_KEY + 1));
    let refusals = [
        (store.try_set(at("a"), [0; 4096]), "max_size"),
        (store.try_set(at(&key), ""), "a key"),
        (
            store.try_set(
                Address {
                    tenant: &name,
                    ..at("a")
                },
                "",
            ),
            "a tenant",
        ),
    ];
    for (result, cause) in refusals {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!(store.text(at("a")).unwrap(), "kept");
}

#[test]
fn invalid_settings_are_errors() {
    let builder = || DiskStore::builder("unused");
    let invalid = [
        builder().cap(-0.1),
        builder().cap(0.96),
        builder().cap(f64::NAN),
        builder().max_size(0),
        builder().budget(0),
        DiskStore::builder(""),
    ];
    for builder in invalid {
        assert_eq!(builder.open().unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert!(builder().cap(0.95).max_size(u64::MAX).open().is_ok());
}

#[test]
fn a_lease_has_one_holder() {
    let (dir, store) = new_store();
    let other = DiskStore::open(&dir).unwrap();
    let lease = store.lease(1).unwrap().unwrap();
    assert!(other.lease(1).unwrap().is_none() && other.lease(2).unwrap().is_some());
    drop(lease);
    assert!(other.lease(1).unwrap().is_some());
}
