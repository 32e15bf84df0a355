//! Under `revision = build` a result, and all above it, belongs to the build that made it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cache_core::backend::{Address, Backend, Record, Tables};
use tempfile::{TempDir, tempdir};

use crate::{NEW, OLD, ask};

/// Each of `builds` runs the body once for its own answer, and none disturbs another.
fn each_computes_once(builds: &[(&str, u8)], store: &TempDir, command: &str) {
    for runs in [1, 0] {
        for (build, value) in builds {
            assert_eq!(ask(build, store, command), format!("{value} in {runs}"));
        }
    }
}

#[test]
fn builds_share_a_store_and_an_invalidation_reaches_them_all() {
    let (store, builds) = (tempdir().unwrap(), [(OLD, 1), (NEW, 2)]);
    each_computes_once(&builds, &store, "bound");
    each_computes_once(&builds, &store, "above bound");
    for build in [OLD, NEW] {
        assert_eq!(ask(build, &store, "invalidate bound"), "true in 0");
        each_computes_once(&builds, &store, "bound");
        assert_eq!(ask(build, &store, "path shared"), "true in 0");
        each_computes_once(&builds, &store, "above bound");
    }
}

#[test]
fn only_the_records_of_a_build_are_marked_to_be_reclaimed() {
    const DAY: Duration = Duration::from_secs(24 * 3600);
    let store = tempdir().unwrap();
    for command in ["above bound", "bound", "helped"] {
        assert_eq!(ask(OLD, &store, command), "1 in 1");
    }
    let backend = cache_disk::DiskStore::open(store.path()).unwrap();
    let days_left = |table| {
        let mut ends = Vec::new();
        let visit = &mut |_: &Address<'_>, record: Record| ends.push(record.expires_at);
        backend.scan(Tables::Named(table), visit).unwrap();
        let [end] = ends.try_into().unwrap();
        let left = (UNIX_EPOCH + Duration::from_nanos(end?)).duration_since(SystemTime::now());
        Some(left.unwrap().div_duration_f64(DAY).round())
    };
    let tables = ["above_bound", "bound", "helped"];
    assert_eq!(tables.map(days_left), [Some(30.0), Some(30.0), None]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_build_is_told_by_its_id_or_else_by_its_bytes_and_not_by_its_place() {
    use std::{fs, process::Command};

    let (store, dir) = (tempdir().unwrap(), tempdir().unwrap());
    let install = |name: &str, bytes: &[u8]| {
        // Through `install`, since a file that any child of ours has inherited open can't be run.
        let (draft, program) = (dir.path().join("draft"), dir.path().join(name));
        fs::write(&draft, bytes).unwrap();
        let installed = Command::new("install").args([&draft, &program]).status();
        assert!(installed.unwrap().success());
        program.into_os_string().into_string().unwrap()
    };
    let mut bytes = fs::read(OLD).unwrap();
    let moved = install("moved", &bytes);
    // Where the linker wrote an id, its note becomes one of an unknown type.
    let note = [&3_u32.to_ne_bytes()[..], b"GNU\0"].concat();
    if let Some(at) = bytes[..4096].windows(8).position(|it| it == note) {
        bytes[at..at + 4].fill(0xff);
    }
    let without_id = ["first", "second"].map(|name| {
        bytes.push(0);
        install(name, &bytes)
    });
    let builds = [(OLD, 1), (NEW, 2), (&without_id[0], 1), (&without_id[1], 1)];
    for command in ["bound", "above bound"] {
        each_computes_once(&builds, &store, command);
        assert_eq!(ask(&moved, &store, command), "1 in 0");
    }
}
