//! What only SQLite has: conflict clauses, affinities, and a database that is one file.

use std::{
    cell::Cell,
    fs,
    io::Write,
    path::Path,
    process::{Command, Stdio},
};

use rusqlite::Connection;
use versioned_cache::{
    sql::{Dialect, Watch},
    versioned_cache,
};

use crate::db::{CREATE_PRICES, Db, PRICES, assert_fails};

/// Runs a script in the `sqlite3` shell, which goes on after an error. Returns its complaints.
fn shell(db: &Db, script: &str) -> String {
    let mut shell = Command::new("sqlite3");
    shell
        .arg(db.file())
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .stdout(Stdio::null());
    let mut shell = shell.spawn().expect("sqlite3 should be installed");
    shell
        .stdin
        .take()
        .unwrap()
        .write_all(script.as_bytes())
        .unwrap();
    String::from_utf8(shell.wait_with_output().unwrap().stderr).unwrap()
}

#[tokio::test]
async fn no_conflict_clause_drops_a_stamp_or_fails_the_write() {
    let db = Db::sqlite().await.with_prices().await;
    for clause in ["IGNORE", "ABORT", "FAIL", "ROLLBACK", "REPLACE"] {
        let insert = format!("INSERT OR {clause} INTO prices (tenant) VALUES ('a'), (NULL)");
        assert_eq!(db.moved(&insert).await, "a*");
        let update = format!("UPDATE OR {clause} prices SET cents = random() WHERE id = 2");
        assert_eq!(db.moved(&update).await, "b*");
    }
}

#[tokio::test]
async fn replace_moves_the_value_of_the_row_that_it_displaces() {
    for (definition, later) in [
        ("(id INTEGER PRIMARY KEY, tenant, cents)", ""),
        (
            "(id INTEGER PRIMARY KEY ON CONFLICT REPLACE, tenant, cents)",
            "",
        ),
        ("(id TEXT PRIMARY KEY, tenant, cents)", ""),
        ("(id INTEGER PRIMARY KEY, tenant, cents) WITHOUT ROWID", ""),
        (
            "(id, tenant, cents)",
            "CREATE UNIQUE INDEX later ON prices (id + 0)",
        ),
    ] {
        let db = Db::sqlite().await;
        db.run(&format!("CREATE TABLE prices {definition}")).await;
        db.install(&PRICES).await.unwrap();
        db.run(&format!(
            "{later}; INSERT INTO prices VALUES (1, 'a', 1), (2, 'b', 2), (3, 'c', 3)"
        ))
        .await;
        assert_eq!(
            db.moved("REPLACE INTO prices VALUES (1, 'b', 4)").await,
            "ab*",
            "{definition}"
        );
        // The shell is another, older SQLite.
        let before = db.versions().await;
        assert_eq!(
            shell(&db, "UPDATE OR REPLACE prices SET id = 3 WHERE cents = 2;"),
            ""
        );
        assert_eq!(db.moved_since(before).await, "bc*", "{definition}");
    }
}

#[tokio::test]
async fn values_that_the_column_takes_as_equal_share_a_version() {
    for (kind, stored, asked) in [
        ("TEXT COLLATE NOCASE", "'Acme'", "aCME"),
        ("TEXT COLLATE RTRIM", "'acme  '", "acme "),
        ("TEXT", "7", "7"),
        ("REAL", "1.0", "1.00"),
        ("INTEGER", "'07'", "7"),
    ] {
        let db = Db::sqlite().await;
        db.run(&format!("CREATE TABLE prices (id, tenant {kind}, cents)"))
            .await;
        db.install(&PRICES).await.unwrap();
        assert!(db.prices(asked).await.is_empty());
        db.run(&format!("INSERT INTO prices VALUES (1, {stored}, 5)"))
            .await;
        assert_eq!(
            (db.prices(asked).await, db.runs()),
            (vec!["1=5".into()], 2),
            "{kind}"
        );
    }
}

#[test]
fn a_custom_collation_is_refused() {
    let db = Connection::open_in_memory().unwrap();
    db.create_collation("folded", |a, b| a.to_lowercase().cmp(&b.to_lowercase()))
        .unwrap();
    db.execute_batch("CREATE TABLE prices (tenant TEXT COLLATE folded)")
        .unwrap();
    let error = db
        .execute_batch(&PRICES.install_sql(Dialect::Sqlite))
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("cannot watch prices by tenant, which has a custom collation"),
        "{error}"
    );
    let objects = db.query_row("SELECT count(*) FROM sqlite_master", [], |row| row.get(0));
    assert_eq!((objects, db.is_autocommit()), (Ok(1), true));
}

#[tokio::test]
async fn a_shell_that_goes_on_after_an_error_installs_nothing() {
    let db = Db::sqlite().await;
    db.run(CREATE_PRICES).await;
    for (watch, name) in [
        (Watch::table("prices").by("tennant"), "tennant"),
        (Watch::table("pricez"), "pricez"),
    ] {
        assert!(shell(&db, &watch.install_sql(Dialect::Sqlite)).contains(name));
        assert_eq!(db.objects().await, [""; 0]);
    }
    assert_eq!(shell(&db, &PRICES.install_sql(Dialect::Sqlite)), "");
    assert_eq!(shell(&db, &(PRICES.version_sql(Dialect::Sqlite) + ";")), "");
    assert_eq!(db.moved("DELETE FROM prices WHERE id = 1").await, "a*");
}

#[tokio::test]
async fn triggers_that_were_away_for_a_while_move_every_version() {
    let db = Db::sqlite().await.with_prices().await;
    let name = db.prefix().await + "_delete";
    let create = &db
        .texts(&format!(
            "SELECT sql FROM sqlite_master WHERE name = '{name}'"
        ))
        .await[0];
    assert_eq!(
        db.moved(&format!(
            "DROP TRIGGER {name}; DELETE FROM prices; {create}"
        ))
        .await,
        "abc*"
    );
}

#[tokio::test]
async fn the_same_write_after_a_restore_gives_another_version() {
    let db = Db::sqlite().await.with_prices().await;
    let backup = db.file().with_extension("backup");
    assert_eq!(shell(&db, &format!(".backup {}\n", backup.display())), "");
    for _ in 0..2 {
        assert_eq!(
            db.moved("UPDATE prices SET cents = 0 WHERE id = 1").await,
            "a*"
        );
        assert_eq!(db.prices("a").await, ["1=0"]);
        assert_eq!(shell(&db, &format!(".restore {}\n", backup.display())), "");
        assert_eq!(db.prices("a").await, ["1=10"]);
    }
    assert_eq!(db.runs(), 4);
}

#[test]
fn a_file_that_is_copied_back_brings_its_own_answers_and_a_new_installation_ends_all_others() {
    fn version(file: &Path) -> String {
        let (db, sql) = (
            Connection::open(file).unwrap(),
            PRICES.version_sql(Dialect::Sqlite),
        );
        db.query_row(&sql, ["a"], |row| row.get(0)).unwrap()
    }

    /// `meanwhile` is committed after the version was read.
    #[versioned_cache(version = version(file), skip(meanwhile, runs))]
    fn cents(file: &Path, meanwhile: &str, runs: &Cell<u32>) -> i64 {
        runs.set(runs.get() + 1);
        let db = Connection::open(file).unwrap();
        db.execute_batch(meanwhile).unwrap();
        db.query_row("SELECT cents FROM prices WHERE id = 1", [], |row| {
            row.get(0)
        })
        .unwrap()
    }

    let (folder, runs) = (tempfile::tempdir().unwrap(), Cell::new(0));
    let file = &folder.path().join("db");
    let run = |sql: &str| Connection::open(file).unwrap().execute_batch(sql).unwrap();
    let ask = |meanwhile| (cents(file, meanwhile, &runs), runs.take());
    let (install, write) = (
        &PRICES.install_sql(Dialect::Sqlite),
        "UPDATE prices SET cents = cents + 1",
    );
    run(&format!("{CREATE_PRICES} {install}"));
    let copy = fs::read(file).unwrap();
    let copy_back = || fs::write(file, &copy).unwrap();

    assert_eq!(ask(""), (10, 1));
    run(write);
    copy_back();
    assert_eq!(ask(""), (10, 0));
    run(write);
    assert_eq!(ask(""), (11, 1));
    copy_back();
    // This result has the version of the copy, and the data of a later write.
    assert_eq!(ask(write), (11, 1));
    copy_back();
    run(install);
    assert_eq!(ask(""), (10, 1));
}

#[tokio::test]
async fn a_table_of_an_attached_database_is_refused() {
    let db = Db::sqlite().await.with_prices().await;
    let attached = Watch::table("billing.prices").by("tenant");
    assert_fails(
        db.install(&attached).await,
        "billing.prices: open its file as the main database",
    );
    assert_fails(db.all(&attached).await, "billing.prices");
}
