//! A stored result is bound to the code and the types that made it.

use tempfile::tempdir;

use crate::{NEW, OLD, ask};

/// Each build runs the body once, and then finds its own result beside the other's.
fn each_has_its_own(command: &str, old: &str, new: &str) {
    let store = tempdir().unwrap();
    assert_eq!(ask(OLD, &store, command), format!("{old} in 1"));
    assert_eq!(
        ask(NEW, &store, command),
        format!("{new} in 1, code changed")
    );
    for (build, value) in [(OLD, old), (NEW, new), (OLD, old)] {
        assert_eq!(ask(build, &store, command), format!("{value} in 0"));
    }
}

#[test]
fn comments_layout_and_capacity_do_not_count() {
    let store = tempdir().unwrap();
    assert_eq!(
        [OLD, NEW].map(|build| ask(build, &store, "layout")),
        ["2 in 1", "2 in 0"]
    );
}

#[test]
fn a_changed_body_signature_revision_or_option_is_a_miss() {
    each_has_its_own("body", "1", "2");
    for command in ["signature", "revised", "option"] {
        each_has_its_own(command, "1", "1");
    }
}

#[test]
fn a_changed_function_two_levels_below_is_a_miss() {
    each_has_its_own("outer", "1", "2");
}

#[test]
fn swapped_renamed_added_or_retyped_fields_are_a_miss() {
    each_has_its_own(
        "swapped",
        "Swapped { width: 1, height: 2 }",
        "Swapped { height: 2, width: 1 }",
    );
    each_has_its_own("renamed", "Renamed { width: 1 }", "Renamed { depth: 3 }");
    each_has_its_own(
        "added",
        "Added { width: 1 }",
        "Added { width: 1, margin: () }",
    );
    each_has_its_own("retyped", "Retyped { width: 2 }", "Retyped { width: 2 }");
}

#[test]
fn an_added_field_that_serde_may_leave_out_is_a_miss() {
    each_has_its_own(
        "left out",
        "LeftOut { width: None }",
        "LeftOut { width: None, depth: Some(3) }",
    );
    each_has_its_own(
        "flattened",
        "Flattened { rest: Sparse { width: None } }",
        "Flattened { rest: Sparse { width: None }, depth: Some(3) }",
    );
}

#[test]
fn a_field_that_both_builds_leave_out_does_not_count() {
    let store = tempdir().unwrap();
    assert_eq!(
        [OLD, NEW].map(|build| ask(build, &store, "sparse")),
        ["Sparse { width: None } in 1", "Sparse { width: None } in 0"]
    );
}

#[test]
fn explain_names_the_changed_function() {
    let store = tempdir().unwrap();
    ask(OLD, &store, "body");
    let text = ask(NEW, &store, "explain body");
    assert_eq!(text, r#""body: miss (code changed: function body)" in 0"#);
}

#[test]
fn an_invalidation_by_one_build_reaches_both() {
    let store = tempdir().unwrap();
    for (build, command) in [
        (OLD, "path shared"),
        (NEW, "path shared"),
        (OLD, "invalidate body"),
        (NEW, "invalidate body"),
    ] {
        assert_eq!(ask(build, &store, command), "true in 0");
        for runs in [1, 0] {
            for (build, value) in [(OLD, 1), (NEW, 2)] {
                let answer = ask(build, &store, "body");
                assert!(
                    answer.starts_with(&format!("{value} in {runs}")),
                    "{answer}"
                );
            }
        }
    }
}
