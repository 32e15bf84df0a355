//! What an earlier release stored is still served, and still invalidated.

use std::{fs, path::Path};

use tempfile::{TempDir, tempdir};

use crate::{NEW, ask, ask_at};

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        match from.is_dir() {
            true => copy(&from, &to),
            false => fs::write(to, fs::read(from).unwrap()).unwrap(),
        }
    }
}

/// The folder that `old invoice document ledger "path unrelated"` wrote in the first release.
/// If it no longer fits, then neither do users' stores: mend the code, not the folder.
fn format_1() -> TempDir {
    let store = tempdir().unwrap();
    copy(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("format-1"),
        store.path(),
    );
    store
}

const INVOICE: &str = "Invoice { number: 7, total: 120 }";

#[test]
fn results_of_format_1_are_served_in_each_encoding() {
    let store = format_1();
    for (command, value) in [
        ("invoice", INVOICE),
        ("document", r#""{\"pages\":[1,2],\"title\":\"é\"}""#),
        ("ledger", "Ledger { balance: 5 }"),
    ] {
        assert_eq!(ask(NEW, &store, command), format!("{value} in 0"));
    }
}

#[test]
fn results_of_format_1_go_with_their_paths_inner_calls_and_versions() {
    for (change, runs) in [
        ("path invoices", 2),
        ("path rates", 3),
        ("invalidate rate", 3),
        ("clear tax", 2),
    ] {
        let store = format_1();
        assert_eq!(ask(NEW, &store, change), "true in 0");
        assert_eq!(ask(NEW, &store, "invoice"), format!("{INVOICE} in {runs}"));
    }
    assert_eq!(
        ask_at(1, NEW, format_1().path(), "invoice"),
        format!("{INVOICE} in 3")
    );
}
