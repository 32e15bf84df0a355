//! The store stays inside its folder, touches only its own files, and makes none before a write.

use std::{collections::BTreeSet, fs};

use cache_core::backend::{Address, Backend, Found, MAX_NAME, Position, Tables};
use cache_disk::DiskStore;

use crate::plain::{Plain, at, files, new_store};

fn assert_reads_as_absent(store: &DiskStore) {
    assert_eq!(store.get(&at("k")).unwrap(), Found::Nothing);
    let changes = store.changes(Some(Position::ABSENT)).unwrap();
    assert_eq!(
        (changes.position, changes.marks),
        (Position::ABSENT, Some(vec![]))
    );
    assert_eq!(store.stamps(&[1]).unwrap().position, Position::ABSENT);
    store.remove(&at("k")).unwrap();
    store.clear(Tables::Prefixed("")).unwrap();
    store.collect(None, &mut |_, _| ()).unwrap();
    assert_eq!(store.verify(&mut || ()).unwrap(), []);
}

#[test]
fn nothing_is_created_until_the_first_write() {
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::open(dir.path().join("a/b")).unwrap();
    assert_reads_as_absent(&store);
    assert!(!dir.path().join("a").exists());
    store.set(at("k"), "v");
    assert!(dir.path().join("a/b/users/acme/v1.shard").is_file());
}

#[test]
fn a_file_in_place_of_the_folder_gives_misses_and_write_errors() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let store = DiskStore::open(file.path()).unwrap();
    assert_reads_as_absent(&store);
    let message = store.try_set(at("k"), "v").unwrap_err().to_string();
    assert!(message.contains(file.path().to_str().unwrap()) && message.contains("not a directory"));
    assert!(store.invalidate(None, &[1]).is_err() && store.create().is_err());
}

#[test]
fn any_name_stays_inside_and_apart() {
    let outer = tempfile::tempdir().unwrap();
    let root = outer.path().join("a/b/store");
    let store = DiskStore::open(&root).unwrap();
    let long = ["x".repeat(MAX_NAME), "x".repeat(MAX_NAME - 1) + "y"];
    let names = [
        "",
        ".",
        "..",
        "../..",
        "/",
        "/etc",
        "a/b",
        "a\\b",
        "a_b",
        "C:",
        "users",
        "Users",
        "USERS",
        "users.",
        "users ",
        "nul",
        "con.txt",
        "\0",
        "\n",
        "日本語",
        "é",
        "e\u{301}",
        "~",
        "a.shard",
        ".vcache-log",
        &long[0],
        &long[1],
    ];
    let places = |name| {
        let other = at("k");
        [
            Address {
                table: name,
                tenant: "t",
                ..other
            },
            Address {
                table: "t",
                tenant: name,
                ..other
            },
            Address {
                table: name,
                tenant: name,
                freshness: name,
                ..other
            },
        ]
    };
    for name in names {
        places(name).into_iter().for_each(|at| store.set(at, name));
    }
    for name in names {
        assert!(
            places(name)
                .iter()
                .all(|at| store.text(*at).unwrap() == name)
        );
    }
    let files = files(outer.path());
    let folded = files
        .iter()
        .map(|file| file.to_str().unwrap().to_lowercase());
    assert_eq!(folded.collect::<BTreeSet<_>>().len(), files.len());
    assert!(files.iter().all(|file| file.starts_with(&root)));
    let shards = store.shards(Tables::Prefixed("")).unwrap();
    assert_eq!(shards.len(), names.len() * 3);
}

#[test]
fn files_of_others_are_never_deleted() {
    let (dir, store) = new_store();
    store.set(at("k"), "v");
    let theirs = [
        "notes.txt",
        "users/a.shard",
        "users/acme/notes.shard",
        "users/acme/v0.txt",
    ];
    theirs
        .into_iter()
        .for_each(|name| fs::write(dir.path().join(name), "mine").unwrap());
    fs::create_dir_all(dir.path().join("empty/folder")).unwrap();

    store.set(
        Address {
            freshness: "v2",
            ..at("k")
        },
        "v",
    );
    store
        .collect(Some(Default::default()), &mut |_, _| ())
        .unwrap();
    store.clear(Tables::Prefixed("")).unwrap();
    assert!(
        theirs
            .iter()
            .all(|name| fs::read(dir.path().join(name)).unwrap() == b"mine")
    );
    assert!(dir.path().join("empty/folder").is_dir());
}

#[cfg(unix)]
#[test]
fn no_link_is_followed() {
    let (outside, other) = new_store();
    other.set(at("k"), "outside");
    other.invalidate(None, &[1]).unwrap();
    drop(other);
    let contents = || Vec::from_iter(files(outside.path()).iter().map(|f| fs::read(f).unwrap()));
    let before = contents();
    let own_files = [
        ".vcache-log",
        ".vcache-signal",
        ".vcache-locks",
        ".vcache-usage",
    ];
    for link in ["users", "users/acme", "users/acme/v1.shard"]
        .into_iter()
        .chain(own_files)
    {
        let (dir, store) = new_store();
        let path = dir.path().join(link);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(outside.path().join(link), &path).unwrap();

        assert!(!matches!(store.get(&at("k")), Ok(Found::Record(_))));
        _ = store.try_set(at("k"), "inside");
        _ = store.try_set(
            Address {
                freshness: "v2",
                ..at("k")
            },
            "inside",
        );
        _ = store.invalidate(None, &[2]);
        _ = store.clear(Tables::Named("users"));
        _ = store.collect(None, &mut |_, _| ());
        assert!(path.is_symlink() && contents() == before, "{link}");
    }
}

#[cfg(unix)]
#[test]
fn a_private_store_is_for_its_owner_alone() {
    use std::os::unix::fs::PermissionsExt;

    let dir = tempfile::tempdir().unwrap();
    let builder = DiskStore::builder(dir.path().join("a/b"));
    builder.private(true).open().unwrap().set(at("k"), "v");
    for folder in ["a", "a/b", "a/b/users", "a/b/users/acme"] {
        let mode = dir
            .path()
            .join(folder)
            .metadata()
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o777, 0o700);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_clear_frees_the_room_of_files_that_another_handle_had_open() {
    let (dir, store) = new_store();
    let is_open = || {
        let handles = fs::read_dir("/proc/self/fd").unwrap();
        let mut targets = handles.filter_map(|handle| fs::read_link(handle.ok()?.path()).ok());
        targets.any(|target| target.starts_with(dir.path().join("users")))
    };
    store.set(at("k"), "v");
    assert!(store.has(at("k")) && is_open());
    DiskStore::open(&dir)
        .unwrap()
        .clear(Tables::Named("users"))
        .unwrap();
    assert!(!is_open());
}
