//! A folder of format 1 stays readable, and a file of another format is never read.

use std::{fs, path::Path};

use cache_core::backend::{Address, Backend, Encoding, Found, Position, Record};
use cache_disk::DiskStore;
use tempfile::TempDir;

use crate::plain::{Plain, at, files, given_dir, record};

fn escaped() -> Address<'static> {
    Address {
        table: "shop::Prices",
        tenant: "",
        freshness: "版/2",
        ..at("full")
    }
}

fn full_record() -> Record {
    Record {
        value: br#"{"price":3}"#.to_vec(),
        encoding: Encoding::Json,
        basis: vec![1, 2, 3],
        moment: 42,
        expires_at: Some(u64::MAX),
    }
}

#[test]
#[ignore = "wrote tests/format-1, into the folder in the variable STORE"]
fn write_the_sample() {
    let store = DiskStore::open(given_dir()).unwrap();
    for key in (0..10).chain([3]).map(|key| key.to_string()) {
        store.set(at(&key), if store.has(at(&key)) { "second" } else { &key });
    }
    store.remove(&at("5")).unwrap();
    store.put(&escaped(), &full_record(), 0).unwrap();
    store.invalidate(None, &[10, 20]).unwrap();
    store.invalidate(None, &[20, 30]).unwrap();
}

fn sample() -> (TempDir, DiskStore) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1");
    let dir = tempfile::tempdir().unwrap();
    for file in files(&source) {
        let copy = dir.path().join(file.strip_prefix(&source).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, fs::read(file).unwrap()).unwrap();
    }
    let store = DiskStore::open(&dir).unwrap();
    (dir, store)
}

#[test]
fn format_1_is_read_and_written() {
    let (_dir, store) = sample();
    assert_eq!(store.verify(&mut || ()).unwrap(), []);
    assert_eq!(store.get(&escaped()).unwrap(), Found::Record(full_record()));
    let values = ["0", "3", "5", "9"].map(|key| store.text(at(key)));
    assert_eq!(
        values.each_ref().map(Option::as_deref),
        [Some("0"), Some("second"), None, Some("9")]
    );
    let stamps = store.stamps(&[10, 20, 30, 40]).unwrap();
    assert_eq!((stamps.floor, stamps.latest), (0, vec![1, 2, 2, 0]));
    let first = Position {
        sequence: 1,
        ..stamps.position
    };
    assert_eq!(store.changes(Some(first)).unwrap().marks.unwrap(), [20, 30]);

    assert!(store.put(&at("new"), &record("v"), 0).unwrap());
    assert!(store.has(at("new")) && store.has(at("0")));
}

#[test]
fn another_format_is_a_miss() {
    let (dir, store) = sample();
    for name in ["users/acme/v1.shard", ".vcache-log"] {
        let mut bytes = fs::read(dir.path().join(name)).unwrap();
        bytes[8] = 2;
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    let causes = store
        .verify(&mut || ())
        .unwrap()
        .into_iter()
        .map(|problem| problem.cause);
    assert_eq!(Vec::from_iter(causes), ["its format is unknown"; 2]);
    assert_eq!(store.get(&at("0")).unwrap(), Found::Nothing);
    assert_eq!(store.changes(Some(Position::ABSENT)).unwrap().marks, None);
}

#[test]
fn a_shard_that_was_copied_to_another_name_is_a_miss() {
    let (dir, store) = sample();
    fs::rename(
        dir.path().join("users/acme"),
        dir.path().join("users/other"),
    )
    .unwrap();
    assert!(!store.has(Address {
        tenant: "other",
        ..at("0")
    }));
}
