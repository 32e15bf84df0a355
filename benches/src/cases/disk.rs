//! The disk store on bytes, with values of 1 KB and a warm page cache.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use cache_core::backend::{Address, Backend, Found, Record};
use cache_disk::DiskStore;
use cached::{ConcurrentCached, RedbCache};
use rusqlite::Connection;

use crate::harness::{
    case::{Case, OURS, Outcome, Row, Unit::Nanoseconds},
    process,
    timing::{ROUNDS, contender, per_call, race, shuffled, time},
};

pub(super) const CASE: Case = Case {
    name: "disk-store",
    title: "The disk store, with values of 1 KB",
    run: |_| run(),
};

const SIZE: usize = 1024;
const RECORDS: usize = 10_000;
/// The calls of one pass.
const PASS: usize = 50;

fn run() -> Outcome {
    if let Some((folder, key)) = process::role::<(PathBuf, u64)>() {
        check(key, &get(&open(&folder), key));
        return Ok(Vec::new());
    }
    Ok(vec![gets(), sets(), starts()])
}

/// A value, which begins with its key.
fn value(key: u64) -> Vec<u8> {
    key.to_le_bytes().repeat(SIZE / 8)
}

fn check(key: u64, value: &[u8]) {
    assert!(
        value.len() == SIZE && value[..8] == key.to_le_bytes(),
        "a wrong value"
    );
}

fn open(folder: &Path) -> DiskStore {
    DiskStore::builder(folder)
        .max_size(2 << 30)
        .open()
        .expect("the settings are valid")
}

fn address(key: &[u8]) -> Address<'_> {
    Address {
        table: "users",
        tenant: "acme",
        freshness: "v1",
        read_at: 1,
        key,
    }
}

fn get(store: &DiskStore, key: u64) -> Vec<u8> {
    match store.get(&address(&key.to_le_bytes())) {
        Ok(Found::Record(record)) => record.value,
        other => panic!("record {key}: {other:?}"),
    }
}

fn set(store: &DiskStore, key: u64) {
    let record = Record {
        value: value(key),
        ..Record::default()
    };
    assert!(
        store
            .put(&address(&key.to_le_bytes()), &record, u64::MAX)
            .expect("the disk has room")
    );
}

fn filled(folder: &Path, records: usize) -> DiskStore {
    let store = open(folder);
    (0..records as u64).for_each(|key| set(&store, key));
    store
}

/// One turn, with keys that go on where the last turn stopped.
fn turn(mut keys: impl Iterator<Item = u64>, mut call: impl FnMut(u64)) -> impl FnMut() -> f64 {
    move || per_call(|| keys.by_ref().take(PASS).map(&mut call).count())
}

fn gets() -> Row {
    let folder = process::scratch();
    let store = filled(&folder.path().join("ours"), RECORDS);
    let sqlite = sqlite(&folder.path().join("sqlite")).expect("SQLite works");
    let update = "UPDATE cache SET used = ?2 WHERE bind = ?1 RETURNING content";
    let (mut update, mut clock) = (sqlite.prepare(update).expect("it is SQL"), 0_i64);
    let plain = folder.path().join("plain");
    fs::write(
        &plain,
        (0..RECORDS as u64).flat_map(value).collect::<Vec<_>>(),
    )
    .expect("the disk has room");
    let (plain, mut buffer) = (File::open(plain).expect("it was just written"), [0; SIZE]);

    let keys = || shuffled(RECORDS, 1).into_iter().cycle();
    let contenders = vec![
        contender(OURS, turn(keys(), |key| check(key, &get(&store, key)))),
        contender(
            "pread",
            turn(keys(), |key| {
                #[cfg(unix)]
                let length =
                    std::os::unix::fs::FileExt::read_at(&plain, &mut buffer, key * SIZE as u64);
                #[cfg(windows)]
                let length = std::os::windows::fs::FileExt::seek_read(
                    &plain,
                    &mut buffer,
                    key * SIZE as u64,
                );
                check(key, &buffer[..length.expect("the file is readable")]);
            }),
        ),
        contender(
            "SQLite",
            turn(keys(), |key| {
                clock += 1;
                let content: Vec<u8> = update
                    .query_one((key.to_string(), clock), |row| row.get(0))
                    .expect("the row exists");
                check(key, &content);
            }),
        ),
    ];
    Row::new("Get", Nanoseconds, race(ROUNDS, contenders))
        .at_most(2.0, "pread")
        .at_most(0.02, "SQLite")
}

/// A table that notes each read, as a cache with LRU eviction must.
fn sqlite(file: &Path) -> rusqlite::Result<Connection> {
    let mut db = Connection::open(file)?;
    db.execute_batch(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = NORMAL;
         CREATE TABLE cache (bind TEXT PRIMARY KEY, content BLOB NOT NULL, used INTEGER NOT NULL);",
    )?;
    let filling = db.transaction()?;
    for key in 0..RECORDS as u64 {
        filling.execute(
            "INSERT INTO cache VALUES (?1, ?2, 0)",
            (key.to_string(), value(key)),
        )?;
    }
    filling.commit()?;
    Ok(db)
}

fn sets() -> Row {
    let folder = process::scratch();
    let store = open(&folder.path().join("ours"));
    // As text, since serde would write a `Vec<u8>` number by number.
    let text = |key: u64| format!("{key:08}").repeat(SIZE / 8);
    let redb = RedbCache::<u64, String>::builder("bench")
        .disk_dir(folder.path().join("redb"))
        .durable(false);
    let redb = redb.build().expect("redb works");
    let contenders = vec![
        contender(OURS, turn(0.., |key| set(&store, key))),
        contender(
            "cached on redb",
            turn(0.., |key| {
                drop(redb.cache_set(key, text(key)).expect("redb works"))
            }),
        ),
    ];
    let row = Row::new("Set", Nanoseconds, race(ROUNDS, contenders)).at_most(0.4, "cached on redb");
    check(1, &get(&store, 1));
    assert_eq!(redb.cache_get(&1).expect("redb works"), Some(text(1)));
    row
}

fn starts() -> Row {
    let folders = [
        ("1,000,000 records", 100 * RECORDS),
        ("10,000 records", RECORDS),
    ]
    .map(|(name, records)| {
        let folder = process::scratch();
        filled(folder.path(), records);
        (name, records as u64, folder)
    });
    let contenders = folders.iter().map(|(name, records, folder)| {
        contender(name, move || {
            time(|| {
                drop(process::delegate(&(
                    folder.path(),
                    fastrand::u64(..records),
                )))
            })
        })
    });
    let title = "A process that starts, gets one record and ends";
    Row::new(title, Nanoseconds, race(ROUNDS, contenders.collect())).at_most(5.0, "10,000 records")
}
