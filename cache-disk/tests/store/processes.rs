//! Processes with few open files, without the right to write, that fork, or that just exit.
#![cfg(unix)]

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process, sync::Arc};

use cache_core::backend::{Address, Backend, Found, Tables};
use cache_disk::DiskStore;

use crate::{
    plain::{Plain, at, child, files, given_dir, new_store, quick_dir},
    workload::Boot,
};

fn run(test: &str, dir: &Path) {
    let output = child(&format!("processes::{test}"), dir).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && text.contains("running 1 test"),
        "{text}"
    );
}

#[test]
fn ten_thousand_tenants_fit_in_256_open_files() {
    let dir = quick_dir();
    run("use_many_tenants", dir.path());
    let store = DiskStore::open(&dir).unwrap();
    assert!(store.has(Address {
        tenant: "9999",
        ..at("k")
    }));
}

#[test]
#[ignore = "a child process of another test"]
fn use_many_tenants() {
    let limit = libc::rlimit {
        rlim_cur: 256,
        rlim_max: 256,
    };
    // SAFETY: the call only reads `limit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
    let stores = [(); 4].map(|()| DiskStore::open(given_dir()).unwrap());
    let _leases = Vec::from_iter((0..500).map(|name| stores[0].lease(name).unwrap().unwrap()));
    for number in 0..10_000 {
        let tenant = &number.to_string();
        stores[number % 4].set(Address { tenant, ..at("k") }, tenant);
        let found = stores[number % 3].text(Address { tenant, ..at("k") });
        assert_eq!(found.as_ref(), Some(tenant));
    }
}

#[test]
fn a_read_only_store_is_read_and_refuses_writes() {
    let (dir, store) = new_store();
    store.set(at("k"), "v");
    store.invalidate(None, &[1]).unwrap();
    drop(store);
    let allow = |write: u32| {
        let folders = ["", "users", "users/acme"].map(|name| dir.path().join(name));
        for path in files(dir.path()).into_iter().chain(folders) {
            fs::set_permissions(path, fs::Permissions::from_mode(0o555 | write)).unwrap();
        }
    };
    allow(0);
    run("use_a_read_only_store", dir.path());
    allow(0o200);
}

#[test]
#[ignore = "a child process of another test"]
fn use_a_read_only_store() {
    // SAFETY: the call takes no memory. It fails for anyone but root, who alone needs it.
    unsafe { libc::setuid(65534) };
    let store = DiskStore::open(given_dir()).unwrap();
    let newer = Address {
        freshness: "v2",
        ..at("k")
    };
    assert_eq!(store.get(&newer).unwrap(), Found::OtherFreshness);
    assert_eq!(store.text(at("k")).unwrap(), "v");
    assert_eq!(store.stamps(&[1]).unwrap().latest, [1]);
    assert!(store.changes(None).unwrap().signal.is_some());
    assert!(store.try_set(at("k"), "w").is_err() && store.remove(&at("k")).is_err());
    assert!(store.invalidate(None, &[1]).is_err() && store.clear(Tables::Prefixed("")).is_err());
}

#[test]
fn a_forked_child_shares_the_store_like_any_other_process() {
    let (dir, store) = new_store();
    run("write_from_both_sides_of_a_fork", dir.path());
    let shards = store.shards(Tables::Prefixed("")).unwrap();
    assert_eq!(
        (shards[0].records, store.verify(&mut || ()).unwrap()),
        (4001, vec![])
    );
    assert_eq!(store.changes(None).unwrap().position.sequence, 4001);
}

#[test]
#[ignore = "a child process of another test"]
fn write_from_both_sides_of_a_fork() {
    let store = DiskStore::open(given_dir()).unwrap();
    let write = |key: String| {
        store.set(at(&key), &key);
        store.invalidate(None, &[1]).unwrap();
    };
    write("before".into());
    let _lease = store.lease(1).unwrap().unwrap();
    // SAFETY: the child uses nothing but the store, which is made for that, and the allocator.
    let forked = unsafe { libc::fork() };
    (0..2000).for_each(|key| write(format!("{forked}-{key}")));
    let mut status = i32::from(store.lease(1).unwrap().is_some());
    // SAFETY: `status` is the only memory that the calls use.
    unsafe {
        if forked == 0 {
            libc::_exit(status);
        }
        libc::waitpid(forked, &mut status, 0);
    }
    assert_eq!(status, 0);
}

#[test]
fn a_normal_exit_keeps_the_epoch_across_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    run("invalidate_and_exit", dir.path());
    let builder = DiskStore::builder(&dir).system(Arc::new(Boot(2)));
    assert_eq!(builder.open().unwrap().stamps(&[7]).unwrap().latest, [1]);
}

#[test]
#[ignore = "a child process of another test"]
fn invalidate_and_exit() {
    let store = DiskStore::open(given_dir()).unwrap();
    store.invalidate(None, &[7]).unwrap();
    process::exit(0);
}
