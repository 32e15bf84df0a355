//! Tables of PostgreSQL that have parents and children.

use sqlx::{Connection, PgConnection, raw_sql};
use versioned_cache::Session;

use crate::{
    db::{CREATE_PRICES, Db, PRICES, assert_fails},
    postgres::watched,
    servers::PostgresServer,
};

const PARTITIONED: &str = "
    CREATE TABLE prices (id INTEGER PRIMARY KEY, tenant TEXT, cents INTEGER) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF prices FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF prices FOR VALUES FROM (10) TO (20) PARTITION BY RANGE (id);
    CREATE TABLE teens PARTITION OF high FOR VALUES FROM (10) TO (15);
    INSERT INTO prices VALUES (1, 'a', 10), (2, 'b', 20), (13, 'c', 30)";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn partitions_are_watched_through_any_table_also_those_added_later() {
    let db = watched(PARTITIONED).await;
    for (sql, moved) in [
        ("UPDATE prices SET id = 11 WHERE id = 1", "a*"),
        ("UPDATE teens SET tenant = 'b' WHERE id = 11", "ab*"),
        ("CREATE TABLE rest PARTITION OF high DEFAULT", "abc*"),
        ("INSERT INTO rest VALUES (17, 'c', 1)", "c*"),
        (
            "SET LOCAL session_replication_role = replica; DELETE FROM rest",
            "c*",
        ),
        ("TRUNCATE teens", "abc*"),
        ("ALTER TABLE prices DETACH PARTITION low", "abc*"),
        ("UPDATE low SET cents = 0", ""),
        ("INSERT INTO low VALUES (3, 'c', 0)", ""),
        (
            "ALTER TABLE prices ATTACH PARTITION low FOR VALUES FROM (0) TO (10)",
            "abc*",
        ),
        ("ALTER TABLE prices ALTER tenant TYPE varchar(9)", "abc*"),
    ] {
        assert_eq!(db.moved(sql).await, moved, "{sql}");
    }
    assert!(db.moved("DELETE FROM low").await.contains('b'));
    db.run("ALTER TABLE teens DISABLE TRIGGER ALL").await;
    assert_fails(db.all(&PRICES).await, "call Watch::install");
    db.install(&PRICES).await.unwrap();
    assert!(
        db.moved("INSERT INTO teens VALUES (12, 'a', 1)")
            .await
            .contains('a')
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_table_that_gains_a_parent_or_a_child_is_an_error_until_it_is_installed_again() {
    for (change, write) in [
        (
            "CREATE TABLE whole (LIKE prices) PARTITION BY LIST (id); ALTER TABLE whole ATTACH PARTITION prices DEFAULT",
            "DELETE FROM whole WHERE id = 1",
        ),
        (
            "CREATE TABLE old () INHERITS (prices)",
            "INSERT INTO old VALUES (9, 'a', 1)",
        ),
    ] {
        let db = watched(CREATE_PRICES).await;
        db.run(change).await;
        assert_fails(db.all(&PRICES).await, "call Watch::install");
        db.install(&PRICES).await.unwrap();
        assert_eq!(db.moved(write).await, "a*");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_partition_relies_on_the_statement_triggers_of_every_table_above_it() {
    let db = watched(PARTITIONED).await;
    let name = db.prefix().await;
    let by_row = format!("pg_trigger WHERE tgname = '{name}_row' AND tgenabled = 'A'");
    assert_eq!(db.count(&by_row).await, 2, "only the parents");
    for (trigger, table) in [
        ("update", "prices"),
        ("update", "high"),
        ("update", "teens"),
        ("move", "teens"),
    ] {
        db.run(&format!("DROP TRIGGER {name}_{trigger} ON {table}"))
            .await;
        assert_fails(db.all(&PRICES).await, "call Watch::install");
        db.install(&PRICES).await.unwrap();
        for mode in ["origin", "replica"] {
            let update = format!(
                "SET LOCAL session_replication_role = {mode}; UPDATE {table} SET cents = 1 WHERE id = 13"
            );
            assert_eq!(db.moved(&update).await, "c*", "{update}");
        }
    }

    // `young` comes between them, and has no statement triggers.
    db.run(
        "ALTER TABLE high DETACH PARTITION teens;
         CREATE TABLE young PARTITION OF high DEFAULT PARTITION BY RANGE (id);
         ALTER TABLE young ATTACH PARTITION teens DEFAULT",
    )
    .await;
    assert_eq!(db.moved("UPDATE young SET cents = 2").await, "c*");
    db.run(&format!(
        "ALTER TABLE teens ENABLE REPLICA TRIGGER {name}_row"
    ))
    .await;
    assert_fails(db.all(&PRICES).await, "call Watch::install");
    db.install(&PRICES).await.unwrap();

    db.run("CREATE TABLE whole (LIKE prices) PARTITION BY LIST (id); ALTER TABLE whole ATTACH PARTITION prices DEFAULT").await;
    assert_fails(db.all(&PRICES).await, "call Watch::install");
    db.install(&PRICES).await.unwrap();
    assert_eq!(db.moved("DELETE FROM whole WHERE id = 13").await, "c*");
}

#[tokio::test]
#[ignore = "needs PostgreSQL 15"]
async fn merge_moves_the_values_of_a_row_also_if_it_goes_to_another_partition() {
    let db = watched(PARTITIONED).await;
    for (id, action, moved) in [
        (1, "MATCHED THEN UPDATE SET id = 11, tenant = 'b'", "ab*"),
        (13, "MATCHED THEN UPDATE SET cents = 0", "c*"),
        (2, "MATCHED THEN DELETE", "b*"),
        (2, "NOT MATCHED THEN INSERT VALUES (2, 'a', 0)", "a*"),
    ] {
        let merge = format!(
            "MERGE INTO prices USING (SELECT {id} AS given) one ON id = given WHEN {action}"
        );
        assert_eq!(db.moved(&merge).await, moved, "{merge}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn no_change_of_the_column_fails_a_connection_that_has_written_before() {
    let db = watched(PARTITIONED).await;
    db.run("CREATE TABLE later PARTITION OF prices DEFAULT")
        .await;
    let mut connection = PgConnection::connect(&db.url()).await.unwrap();
    for change in [
        "SELECT 1",
        "ALTER TABLE prices ALTER tenant TYPE integer USING 7",
        "ALTER TABLE prices RENAME tenant TO former",
        "ALTER TABLE prices ADD tenant point",
        "ALTER TABLE prices DROP tenant",
        "ALTER TABLE prices ADD tenant text DEFAULT 'a'",
    ] {
        db.run(change).await;
        let writes = "INSERT INTO prices (id) VALUES (5), (50); UPDATE low SET cents = 0; UPDATE later SET cents = 0;
                      UPDATE prices SET cents = 1; DELETE FROM prices WHERE id IN (5, 50)";
        raw_sql(writes)
            .execute(&mut connection)
            .await
            .expect(change);
    }
    let before = db.versions().await;
    raw_sql("UPDATE low SET cents = 2")
        .execute(&mut connection)
        .await
        .unwrap();
    assert_eq!(db.moved_since(before).await, "a*");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_foreign_partition_is_an_error_for_readers_and_not_for_writers() {
    let db = watched(&PARTITIONED.replace(" PRIMARY KEY", "")).await;
    assert_eq!(db.moved("DELETE FROM prices WHERE id = 13").await, "c*");
    let (name, port, password) = (&db.name, db.server().port, PostgresServer::PASSWORD);
    db.run(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE TABLE archive (LIKE prices);
         CREATE SERVER itself FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '{port}', dbname '{name}');
         CREATE USER MAPPING FOR cache SERVER itself OPTIONS (user 'cache', password '{password}');
         CREATE FOREIGN TABLE far PARTITION OF prices DEFAULT SERVER itself OPTIONS (table_name 'archive')"
    ))
    .await;
    db.run("INSERT INTO prices VALUES (50, 'a', 1); UPDATE prices SET cents = 2")
        .await;
    assert_eq!(db.count("archive WHERE cents = 2").await, 1);
    assert_fails(db.all(&PRICES).await, "foreign");
}

const GUEST: &str = "CREATE TABLE guest (LIKE prices); INSERT INTO guest VALUES (50, 'a', 5)";
const ATTACH: &str = "ALTER TABLE prices ATTACH PARTITION guest FOR VALUES FROM (50) TO (60)";
const DETACH: &str = "ALTER TABLE prices DETACH PARTITION guest";

async fn with_a_guest() -> Db {
    watched(&format!("{PARTITIONED}; {GUEST}")).await
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_partition_that_comes_and_goes_takes_its_rows_along() {
    let db = with_a_guest().await;
    for (change, prices) in [
        ("SELECT 1", "1=10"),
        (ATTACH, "1=10 50=5"),
        (DETACH, "1=10"),
        ("UPDATE guest SET cents = 6", "1=10"),
        (ATTACH, "1=10 50=6"),
        ("DROP TABLE guest", "1=10"),
    ] {
        db.run(change).await;
        let runs = usize::from(!change.starts_with("UPDATE"));
        assert_eq!(
            (db.prices("a").await.join(" "), db.runs()),
            (prices.into(), runs),
            "{change}"
        );
    }
}

/// The catalog keeps no trace of the partition, so the manual gives this `GRANT`.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_grant_with_the_detach_ends_a_result_that_was_computed_across_the_attach() {
    let db = with_a_guest().await;
    let across = async {
        db.read_version_in_session("a").await;
        db.run(ATTACH).await;
        db.prices("a").await
    };
    assert_eq!(Session::new().scope(across).await, ["1=10", "50=5"]);
    db.run(&format!("{DETACH}; GRANT SELECT ON prices TO CURRENT_USER"))
        .await;
    assert_eq!((db.prices("a").await, db.runs()), (vec!["1=10".into()], 2));
}
