//! An edited helper goes unnoticed, unless the program is bound to its build or audited.

use tempfile::tempdir;

use crate::{NEW, OLD, ask, ask_with};

#[test]
fn the_audit_finds_an_edited_helper_and_removes_the_stored_result() {
    let store = tempdir().unwrap();
    let audited = |build| {
        ask_with(
            &[("VERSIONED_CACHE_AUDIT", "1")],
            build,
            store.path(),
            "helped",
        )
    };
    assert_eq!(ask(OLD, &store, "helped"), "1 in 1");
    assert_eq!(audited(OLD), "1 in 1");
    assert_eq!(ask(NEW, &store, "helped"), "1 in 0");
    assert_eq!(audited(NEW), "2 in 1");
    assert_eq!(ask(NEW, &store, "helped"), "2 in 1");
    assert_eq!(ask(NEW, &store, "helped"), "2 in 0");
}

#[test]
fn bind_to_build_gives_each_build_its_own_results() {
    let store = tempdir().unwrap();
    let bound = |build| ask_with(&[("BIND_TO_BUILD", "1")], build, store.path(), "helped");
    assert_eq!(ask(OLD, &store, "helped"), "1 in 1");
    assert_eq!([NEW, OLD].map(bound), ["2 in 1", "1 in 1"]);
    assert_eq!([NEW, OLD].map(bound), ["2 in 0", "1 in 0"]);
    assert_eq!(ask(OLD, &store, "helped"), "1 in 0");
}
