//! What only PostgreSQL has: partitions, rights, replica mode, and writers side by side.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, Connection, PgConnection, PgPool, raw_sql};
use versioned_cache::sql::Watch;

use crate::{
    db::{CREATE_PRICES, Db, PRICES, assert_fails},
    servers::{PostgresServer, Server, eventually},
};

const PARTITIONED: &str = "
    CREATE TABLE prices (id INTEGER PRIMARY KEY, tenant TEXT, cents INTEGER) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF prices FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF prices FOR VALUES FROM (10) TO (20) PARTITION BY RANGE (id);
    CREATE TABLE teens PARTITION OF high FOR VALUES FROM (10) TO (15);
    INSERT INTO prices VALUES (1, 'a', 10), (2, 'b', 20), (13, 'c', 30)";

async fn watched(schema: &str) -> Db {
    let db = Db::postgres().await;
    db.run(schema).await;
    db.install(&PRICES).await.unwrap();
    db
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_fires_no_trigger_moves_every_version_and_upkeep_moves_none() {
    let db = watched(CREATE_PRICES).await;
    let row = db.prefix().await + "_row";
    for (sql, moved) in [
        ("ANALYZE prices", ""),
        ("VACUUM FREEZE", ""),
        ("BEGIN; TRUNCATE prices; ROLLBACK", ""),
        (
            "ALTER TABLE prices ALTER cents TYPE bigint USING cents * 2",
            "abc*",
        ),
        ("ALTER TABLE prices ALTER tenant TYPE varchar(9)", "abc*"),
        (
            "SELECT setseed(0); UPDATE prices SET cents = 1 WHERE id = 1",
            "a*",
        ),
        (
            "SELECT setseed(0); UPDATE prices SET cents = 2 WHERE id = 1",
            "a*",
        ),
        (
            "SET LOCAL session_replication_role = replica; DELETE FROM prices WHERE id = 1",
            "a*",
        ),
        (
            &format!(
                "ALTER TABLE prices DISABLE TRIGGER USER; DELETE FROM prices WHERE id = 2;
                 ALTER TABLE prices ENABLE TRIGGER USER, ENABLE REPLICA TRIGGER {row}"
            ),
            "abc*",
        ),
        ("TRUNCATE prices", "abc*"),
        ("SELECT 1", ""),
    ] {
        assert_eq!(db.moved(sql).await, moved, "{sql}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn triggers_that_are_off_are_an_error_and_those_that_could_miss_a_write_give_no_hits() {
    let db = watched(CREATE_PRICES).await;
    let stamps = db.prefix().await + "_stamps";
    for (damage, is_error) in [
        ("ALTER TABLE prices DISABLE TRIGGER ALL", true),
        (&format!("DROP TABLE {stamps}"), true),
        ("ALTER TABLE prices ENABLE TRIGGER ALL", false),
        (&format!("DELETE FROM {stamps}"), false),
    ] {
        let before = db.versions().await;
        db.run(&format!("{damage}; UPDATE prices SET cents = cents + 1"))
            .await;
        match is_error {
            true => assert_fails(db.all(&PRICES).await, "call Watch::install"),
            false => assert_eq!(db.moved("SELECT 1").await, "abc*"),
        }
        db.install(&PRICES).await.unwrap();
        assert_eq!(db.moved_since(before).await, "abc*");
        assert_eq!(db.moved("SELECT 1").await, "");
    }
}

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
async fn a_column_is_either_compared_as_it_compares_or_refused() {
    let db = Db::postgres().await;
    db.run(
        "CREATE DOMAIN code AS uuid; CREATE TYPE mood AS ENUM ('ok');
         CREATE COLLATION folded (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
    )
    .await;
    let create = async |kind| {
        db.run(&format!(
            "CREATE TABLE prices (id int, tenant {kind}, cents int)"
        ))
        .await
    };
    for (kind, stored, asked) in [
        ("char(4)", "ab", "ab "),
        (
            "code",
            "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
            "A0EEBC999C0B4EF8BB6D6BB9BD380A11",
        ),
        ("smallint", "7", "+07"),
    ] {
        create(kind).await;
        db.install(&PRICES).await.unwrap();
        assert!(db.prices(asked).await.is_empty());
        db.run(&format!("INSERT INTO prices VALUES (1, '{stored}', 5)"))
            .await;
        assert_eq!(
            (db.prices(asked).await, db.runs()),
            (vec!["1=5".into()], 2),
            "{kind}"
        );
        db.run("DROP TABLE prices").await;
    }
    for (kind, cause) in [
        ("numeric", "\"tenant\" of type numeric"),
        ("timestamptz", "of type timestamp with time zone"),
        ("mood", "of type mood"),
        ("text COLLATE folded", "nondeterministic"),
    ] {
        create(kind).await;
        assert_fails(db.install(&PRICES).await, cause);
        db.run("DROP TABLE prices").await;
    }
    db.run("CREATE UNLOGGED TABLE prices (tenant text)").await;
    assert_fails(db.install(&PRICES).await, "unlogged");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn writers_need_no_rights_and_a_right_that_is_missing_is_named() {
    let db = Db::postgres().await;
    let (role, password) = (&db.name, PostgresServer::PASSWORD);
    db.run(&format!(
        "CREATE ROLE {role} LOGIN PASSWORD '{password}'; {CREATE_PRICES}
         ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
         GRANT INSERT ON prices TO {role}"
    ))
    .await;
    let app = PgPool::connect(&db.url().replace("//cache:", &format!("//{role}:")))
        .await
        .unwrap();
    assert_fails(PRICES.install(&app).await, "must be owner of table prices");
    db.install(&PRICES).await.unwrap();
    assert_fails(PRICES.all(&app).await, "permission denied for table prices");

    let before = db.versions().await;
    let insert = "SET LOCAL search_path = ''; INSERT INTO public.prices VALUES (4, 'b', 1)";
    raw_sql(insert).execute(&app).await.unwrap();
    assert_eq!(db.moved_since(before).await, "b*");

    db.run(&format!("GRANT SELECT ON prices TO {role}")).await;
    PRICES.install(&app).await.unwrap();
    assert_eq!(
        PRICES.all(&app).await.unwrap(),
        db.all(&PRICES).await.unwrap()
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tables_of_one_name_in_two_schemas_have_a_watch_each() {
    let db = watched(CREATE_PRICES).await;
    let other = &Watch::table("other.prices").by("tenant");
    db.run(&format!(
        "CREATE SCHEMA other; SET LOCAL search_path = other; {CREATE_PRICES}"
    ))
    .await;
    db.install(other).await.unwrap();
    let before = db.rows(other, "a").await.unwrap();
    let both = "DELETE FROM prices WHERE id = 1; DELETE FROM other.prices";
    assert_eq!(db.moved(both).await, "a*");
    assert_ne!(db.rows(other, "a").await.unwrap(), before);

    // Its triggers still stamp for the other schema.
    db.run("DROP TABLE prices; ALTER TABLE other.prices SET SCHEMA public")
        .await;
    assert_fails(db.all(&PRICES).await, "call Watch::install");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn no_version_returns_from_a_dump_or_a_copy_of_the_files() {
    let db = Db::on(Arc::new(PostgresServer::new()))
        .await
        .with_prices()
        .await;
    let restore = db.server().dump(&db.name);
    assert_eq!(db.moved("DELETE FROM prices WHERE id = 1").await, "a*");
    let before = db.versions().await;
    restore();
    assert_eq!(db.moved_since(before).await, "abc*");
    assert_eq!(db.moved("DELETE FROM prices WHERE id = 1").await, "a*");

    let copy = db.server().lagging_standby();
    let standby = PgPool::connect(&copy.url(&db.name)).await.unwrap();
    let version = PRICES.all(&standby).await.unwrap();
    assert_ne!(version, db.all(&PRICES).await.unwrap());
    assert_eq!(version, PRICES.all(&standby).await.unwrap());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_logical_replica_follows_what_is_replicated_to_it() {
    let server = Arc::new(PostgresServer::new());
    server.sql("postgres", "ALTER SYSTEM SET wal_level = logical");
    server.stop();
    server.start();
    let (origin, replica) = (
        Db::on(server.clone()).await,
        Db::on(server).await.with_prices().await,
    );
    origin
        .run(&format!(
            "{CREATE_PRICES} CREATE PUBLICATION prices FOR TABLE prices"
        ))
        .await;
    origin
        .run("SELECT pg_create_logical_replication_slot('prices', 'pgoutput')")
        .await;
    let url = origin.url();
    let subscribe = format!(
        "CREATE SUBSCRIPTION prices CONNECTION '{url}' PUBLICATION prices WITH (create_slot = false, copy_data = false)"
    );
    replica.run(&subscribe).await;
    let before = replica.versions().await;
    origin.run("DELETE FROM prices WHERE id = 2").await;
    let rows = || {
        replica
            .server()
            .sql(&replica.name, "SELECT count(*) FROM prices")
    };
    eventually("the row is gone", || (rows() == "2").then_some(()));
    assert_eq!(replica.moved_since(before).await, "b*");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn writers_of_one_tenant_never_fail_and_each_sees_its_own_commit() {
    const WRITERS: usize = 8;
    for level in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] {
        let db = watched(&format!("{CREATE_PRICES} CREATE TABLE taxes (rate int)")).await;
        db.install(&Watch::table("taxes")).await.unwrap();
        let write = |db: Db, writer: usize| async move {
            let mut connection = PgConnection::connect(&db.url()).await.unwrap();
            for id in (1..=40).map(|turn| 100 * turn + writer) {
                let price = format!("INSERT INTO prices VALUES ({id}, 'a', 0)");
                // Half of them take the tables in the other order.
                let mut inserts = [&price, "INSERT INTO taxes VALUES (1)"];
                inserts.rotate_left(writer % 2);
                for sql in [
                    &format!("BEGIN ISOLATION LEVEL {level}"),
                    inserts[0],
                    inserts[1],
                    "COMMIT",
                ] {
                    raw_sql(AssertSqlSafe(sql))
                        .execute(&mut connection)
                        .await
                        .unwrap();
                }
                assert!(db.prices("a").await.contains(&format!("{id}=0")));
            }
        };
        let writers: Vec<_> = (0..WRITERS)
            .map(|it| tokio::spawn(write(db.clone(), it)))
            .collect();
        for writer in writers {
            writer.await.unwrap();
        }
        let rows = db
            .count(&format!("{}_stamps WHERE bucket >= 0", db.prefix().await))
            .await;
        assert!(
            (1..=3 * WRITERS).contains(&rows),
            "{rows} rows under {level}"
        );
    }
}
