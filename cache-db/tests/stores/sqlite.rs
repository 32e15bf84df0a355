//! An SQLite file may be missing, locked, damaged, replaced or someone else's, or lose power.

use std::fs;

use cache_core::backend::{Backend, Found, Position, Tables};
use rusqlite::Connection;
use versioned_cache::{Cache, SqlStore};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    child::Child,
    sample::{assert_invalidation_outlasts, at, end, is_valid, put, record, value},
    servers::eventually,
    site::{Site, open},
};

on_stores! {
    [sqlite]
    reading_creates_nothing,
    a_locked_file_is_read_but_refuses_writes,
    a_file_that_is_no_database_is_left_as_it_is,
    the_tables_of_others_are_left_as_they_are,
    a_program_bears_with_a_locked_or_damaged_file,
    a_named_cache_loses_nothing_while_the_file_is_locked,
    damage_gives_no_wrong_answer,
    a_deleted_or_replaced_file_is_noticed,
    a_link_leads_to_the_same_signal_and_leases,
    a_burst_is_marked_as_unsynced_until_it_ends,
    a_reboot_during_a_burst_starts_an_epoch,
    a_full_log_forgets_its_oldest_marks_and_says_so,
}

/// Changes the head of the log and keeps its checksum right.
fn forge(site: &Site, assignment: &str) {
    site.sql(&format!("UPDATE versioned_cache_log SET {assignment}"));
    let columns = [
        "epoch",
        "sequence",
        "floor",
        "marks",
        "coalesce(unsynced_boot, 0)",
    ];
    let read = |column| site.sql(&format!("SELECT {column} FROM versioned_cache_log"));
    let bytes = columns.map(|column| read(column).parse::<i64>().unwrap().to_le_bytes());
    let checksum = xxh3_64(bytes.as_flattened()).cast_signed();
    site.sql(&format!(
        "UPDATE versioned_cache_log SET checksum = {checksum}"
    ));
}

fn reading_creates_nothing(site: &Site) {
    let store = site.open();
    assert_eq!(store.get(&at("t", "k")).unwrap(), Found::Nothing);
    assert_eq!(store.changes(None).unwrap().position, Position::ABSENT);
    assert_eq!(store.stamps(&[1]).unwrap().latest, [0]);
    store.remove(&at("t", "k")).unwrap();
    store.clear(Tables::Prefixed("")).unwrap();
    assert!(!site.folder().exists());
    site.open().invalidate(None, &[1]).unwrap();
    assert_eq!(
        store.changes(Some(Position::ABSENT)).unwrap().marks,
        Some(vec![1])
    );
}

fn a_locked_file_is_read_but_refuses_writes(site: &Site) {
    let store = &*site.open();
    put(store, &at("t", "k"), "old");
    let holder = Connection::open(&site.location).unwrap();
    holder.execute_batch("BEGIN EXCLUSIVE").unwrap();
    // Were each to wait as long as the first, this would take minutes.
    for _ in 0..50 {
        let error = store.put(&at("t", "k"), &record("new"), 0).unwrap_err();
        assert!(error.to_string().contains("locked"), "{error}");
    }
    assert!(store.invalidate(None, &[1]).is_err());
    assert_eq!(value(store, &at("t", "k")).unwrap(), "old");
    drop(holder);
    put(store, &at("t", "k"), "new");
    assert_eq!(value(store, &at("t", "k")).unwrap(), "new");
}

fn a_program_bears_with_a_locked_or_damaged_file(site: &Site) {
    let child = Child::on(site);
    child.expect("item a old", "old (ran item)");
    let holder = Connection::open(&site.location).unwrap();
    holder.execute_batch("BEGIN EXCLUSIVE").unwrap();
    child.expect("item b 1", "1 (ran item)");
    child.expect("invalidate a", "Store error");
    child.expect("item a own", "own (ran item)");
    drop(holder);
    eventually("the invalidation is delivered", || {
        (Child::on(site).ask("item a new") == "new").then_some(())
    });
    drop(child);

    site.sql("PRAGMA wal_checkpoint(truncate)");
    fs::write(&site.location, "no database ".repeat(1000)).unwrap();
    let child = Child::on(site);
    child.expect("page a 2", "2/a:2 (ran item, price, page)");
    child.expect("invalidate a", "Store error");
    fs::remove_file(&site.location).unwrap();
    child.expect_soon("item a 3", "3");
}

fn a_named_cache_loses_nothing_while_the_file_is_locked(site: &Site) {
    let build = || {
        let store = SqlStore::sqlite(&site.location).unwrap();
        Cache::builder("job")
            .memory_kb(1)
            .store(store)
            .build()
            .unwrap()
    };
    let (cache, text) = (build(), "x".repeat(100));
    (0..20).for_each(|key| cache.insert(("item", key), &text).unwrap());
    let holder = Connection::open(&site.location).unwrap();
    holder.execute_batch("BEGIN EXCLUSIVE").unwrap();
    // These push all that was unwritten out of memory.
    (20..50).for_each(|key| assert!(cache.insert(("item", key), &text).is_err()));
    assert_eq!(cache.get(("item", 19)), Some(text.clone()));
    assert!(cache.insert(("item", 18), "new").is_err());
    drop(holder);
    cache.insert("after", &text).unwrap();
    drop(cache);
    let cache = build();
    let held = |key| cache.get::<String>(("item", key));
    assert!(
        (0..18)
            .chain([19])
            .all(|key| held(key).as_ref() == Some(&text))
    );
    assert_ne!(held(18).as_ref(), Some(&text));
}

fn a_file_that_is_no_database_is_left_as_it_is(site: &Site) {
    let (store, text) = (site.open(), "Dear diary. ".repeat(1000));
    fs::create_dir(site.folder()).unwrap();
    fs::write(&site.location, &text).unwrap();
    let error = store.invalidate(None, &[1]).unwrap_err().to_string();
    assert!(
        error.contains("not a database") && error.contains(&site.location),
        "{error}"
    );
    assert!(store.get(&at("t", "k")).is_err() && store.clear(Tables::Prefixed("")).is_err());
    assert_eq!(fs::read_to_string(&site.location).unwrap(), text);
}

fn the_tables_of_others_are_left_as_they_are(site: &Site) {
    fs::create_dir(site.folder()).unwrap();
    site.sql("CREATE TABLE records AS SELECT 42 AS answer");
    let store = &*site.open();
    assert_eq!(value(store, &at("t", "k")), None);
    put(store, &at("t", "k"), "v");
    store.clear(Tables::Prefixed("")).unwrap();
    assert_eq!(site.sql("SELECT answer FROM records"), "42");
}

fn damage_gives_no_wrong_answer(site: &Site) {
    let keys: Vec<_> = (0..20).map(|key| format!("key {key:0200}")).collect();
    let marks: Vec<_> = (0..150_u64)
        .map(|mark| xxh3_64(&mark.to_le_bytes()))
        .collect();
    let made = {
        let store = &*site.open();
        keys.iter().for_each(|key| put(store, &at("t", key), key));
        let made = end(store);
        store.invalidate(None, &marks).unwrap();
        made
    };
    let (intact, mut noticed) = (fs::read(&site.location).unwrap(), 0);
    let flips = (0..intact.len()).step_by(211).map(|offset| {
        let mut bytes = intact.clone();
        bytes[offset] ^= 1 << (offset % 8);
        bytes
    });
    let cuts = (1..intact.len())
        .step_by(5000)
        .map(|length| intact[..length].to_vec());
    for bytes in flips.chain(cuts) {
        fs::write(&site.location, bytes).unwrap();
        let store = site.open();
        for key in &keys {
            match store.get(&at("t", key)) {
                Ok(Found::Record(found)) => assert_eq!(found, record(key)),
                _ => noticed += 1,
            }
        }
        match store.stamps(&marks) {
            Ok(stamps) if stamps.position.epoch == made.epoch => {
                assert_eq!(stamps.latest, [1; 150])
            }
            _ => noticed += 1,
        }
    }
    assert!(noticed > 30, "only {noticed} reads met the damage");
}

fn a_deleted_or_replaced_file_is_noticed(site: &Site) {
    let store = &*site.open();
    put(store, &at("t", "k"), "old");
    assert_invalidation_outlasts(store, || {
        fs::remove_dir_all(site.folder()).unwrap();
        put(&*site.open(), &at("t", "k"), "new");
    });
    assert_eq!(value(store, &at("t", "k")).unwrap(), "new");
    assert_invalidation_outlasts(store, || {
        fs::remove_file(&site.location).unwrap();
        assert_eq!(store.changes(None).unwrap().position, Position::ABSENT);
        end(store);
    });
    assert_eq!(value(store, &at("t", "k")), None);
}

fn a_link_leads_to_the_same_signal_and_leases(site: &Site) {
    let _lease = site.open().lease(1).unwrap().unwrap();
    let link = site.folder().join("link.sqlite");
    std::os::unix::fs::symlink("cache.sqlite", &link).unwrap();
    let linked = open(link.to_str().unwrap());
    assert!(linked.lease(1).unwrap().is_none());
    linked.create().unwrap();
    assert!(site.open().changes(None).unwrap().signal.is_some());
}

fn is_unsynced(site: &Site) -> bool {
    site.sql("SELECT count(unsynced_boot) FROM versioned_cache_log") == "1"
}

fn burst(site: &Site, store: &dyn Backend) {
    eventually("a burst begins", || {
        (0..20).for_each(|mark| drop(store.invalidate(None, &[mark]).unwrap()));
        is_unsynced(site).then_some(())
    });
}

fn a_burst_is_marked_as_unsynced_until_it_ends(site: &Site) {
    let (store, follower) = (site.open(), &*site.open());
    let made = store.invalidate(None, &[1]).unwrap().position;
    assert!(!is_unsynced(site));
    if cache_signal::boot_id().is_none() {
        (0..20).for_each(|mark| drop(store.invalidate(None, &[mark]).unwrap()));
        return assert!(!is_unsynced(site));
    }
    burst(site, &*store);
    eventually("a follower syncs it", || {
        follower.changes(None).unwrap();
        (!is_unsynced(site)).then_some(())
    });
    assert!(is_valid(follower, made, 99) && !is_valid(follower, made, 19));
}

fn a_reboot_during_a_burst_starts_an_epoch(site: &Site) {
    let store = &*site.open();
    let made = end(store);
    forge(site, "unsynced_boot = NULL");
    assert!(is_valid(store, made, 1), "forging alone does nothing");
    forge(site, "unsynced_boot = 12345");
    assert!(!is_valid(store, made, 1));
    assert_eq!(store.changes(Some(Position::ABSENT)).unwrap().marks, None);
}

fn a_full_log_forgets_its_oldest_marks_and_says_so(site: &Site) {
    let store = &*site.open();
    let start = end(store);
    let oldest = store
        .invalidate(None, &Vec::from_iter(0..300))
        .unwrap()
        .position;
    // These stand for two million marks and for as many records as it takes to keep them.
    forge(site, "marks = 2097152, records = 600000");
    store.invalidate(None, &Vec::from_iter(1000..1299)).unwrap();
    assert!(is_valid(store, start, 5000));
    forge(site, "records = 0");
    store.invalidate(None, &[2000]).unwrap();
    store.invalidate(None, &Vec::from_iter(3000..3213)).unwrap();
    assert_eq!(store.stamps(&[5]).unwrap().latest, [0]);
    assert!(!is_valid(store, start, 5));
    let floor = store.stamps(&[]).unwrap().floor;
    assert_eq!(floor, oldest.sequence + 1);
    assert_eq!(store.changes(Some(start)).unwrap().marks, None);
    let since = Position {
        sequence: floor,
        ..oldest
    };
    assert_eq!(
        store.changes(Some(since)).unwrap().marks.unwrap().len(),
        214
    );
}
