//! `vcache watch` prints what `Watch` gives, and needs no store.

use std::process::Command;

use versioned_cache::sql::{Dialect, Watch};

use crate::run::{Run, command, feed};

static PRICES: Watch = Watch::table("prices").by("tenant");

fn watch(arguments: &[&str]) -> Run {
    feed(command().arg("watch").args(arguments), b"")
}

#[test]
fn the_migration_is_that_of_the_library_however_it_is_typed() {
    for (table, column, name, dialect) in [
        ("prices", "tenant", "postgres", Dialect::Postgres),
        (" prices\r", "tenant\u{a0}", "PostgreSQL", Dialect::Postgres),
        ("prices", "tenant", "SQLite3", Dialect::Sqlite),
        ("\"Prices\"", "TENANT", "sqlite", Dialect::Sqlite),
    ] {
        let arguments = [table, "--by", column, "--dialect", name];
        assert_eq!(watch(&arguments).text(), PRICES.install_sql(dialect));
        let reverse = watch(&[&arguments[..], &["--uninstall"]].concat());
        assert_eq!(reverse.text(), PRICES.uninstall_sql(dialect));
    }
}

#[test]
fn the_shell_of_sqlite_installs_it_and_reads_a_version_that_follows_the_table() {
    let folder = tempfile::tempdir().unwrap();
    let sqlite3 = |sql: &str| {
        let mut shell = Command::new("sqlite3");
        let done = shell
            .arg(folder.path().join("db"))
            .arg(format!(" {sql}"))
            .output();
        let done = done.expect("sqlite3 should be installed");
        assert!(done.status.success(), "{done:?}");
        done.stdout
    };
    let printed = watch(&["taxes", "--dialect=sqlite", "--json"]).json();
    let [migration, version] = ["sql", "version_sql"].map(|it| printed[it].as_str().unwrap());
    sqlite3(&format!("CREATE TABLE taxes (rate); {migration}"));
    let before = sqlite3(version);
    assert_eq!(sqlite3(version), before);
    sqlite3("INSERT INTO taxes VALUES (7)");
    assert_ne!(sqlite3(version), before);
}

#[test]
fn wrong_input_is_named_and_prints_no_sql() {
    for (arguments, cause) in [
        (&["prices"][..], "--dialect"),
        (&["prices", "--dialect=mysql"], "postgres, sqlite"),
        (&[" ", "--dialect=sqlite"], "the table's name is empty"),
        (
            &["a", "--by=", "--dialect=sqlite"],
            "the column's name is empty",
        ),
        (
            &["a\x1b[2J", "--dialect=sqlite"],
            r"control character: a\u{1b}[2J",
        ),
    ] {
        let run = watch(arguments);
        assert!(
            run.code == 2 && run.bytes.is_empty() && run.errors.contains(cause),
            "{run:?}"
        );
    }
}
