//! What only PostgreSQL has: rights, column types, restores and replica mode.

use std::sync::Arc;

use sqlx::{PgPool, raw_sql};
use versioned_cache::sql::Watch;

use crate::{
    db::{CREATE_PRICES, Db, PRICES, assert_fails},
    servers::{PostgresServer, Server, eventually},
};

pub(crate) async fn watched(schema: &str) -> Db {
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
