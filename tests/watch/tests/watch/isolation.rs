//! Writers side by side in PostgreSQL, at each isolation level.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, Connection, PgConnection, raw_sql};
use versioned_cache::sql::Watch;

use crate::{
    db::{CREATE_PRICES, Db},
    postgres::watched,
    servers::{PostgresServer, Server},
};

const BEGIN: &str = "BEGIN ISOLATION LEVEL SERIALIZABLE";

async fn connect(db: &Db) -> PgConnection {
    PgConnection::connect(&db.url()).await.unwrap()
}

/// Tells whether `sql` was spared a serialization failure. Any other error is a panic.
async fn passes(connection: &mut PgConnection, sql: &str) -> bool {
    let Err(error) = raw_sql(AssertSqlSafe(sql)).execute(connection).await else {
        return true;
    };
    let code = error.as_database_error().and_then(|it| it.code());
    assert_eq!(code.as_deref(), Some("40001"), "{error}");
    false
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn writers_of_one_tenant_never_fail_and_each_sees_its_own_commit() {
    const WRITERS: usize = 8;
    for level in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] {
        let db = watched(&format!("{CREATE_PRICES} CREATE TABLE taxes (rate int)")).await;
        db.install(&Watch::table("taxes")).await.unwrap();
        let write = |db: Db, writer: usize| async move {
            let mut connection = connect(&db).await;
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

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_writer_may_overlap_with_the_transaction_that_it_has_prepared() {
    let server = Arc::new(PostgresServer::new());
    server.sql("postgres", "ALTER SYSTEM SET max_prepared_transactions = 1");
    server.stop();
    server.start();
    let db = Db::on(server).await.with_prices().await;
    let writer = &mut connect(&db).await;
    for (id, level) in [
        (10, "SERIALIZABLE"),
        (20, "REPEATABLE READ"),
        (30, "SERIALIZABLE"),
    ] {
        let begin = format!("BEGIN ISOLATION LEVEL {level}");
        let before = db.versions().await;
        let first = format!(
            "{begin}; INSERT INTO prices VALUES ({id}, 'a', 0); PREPARE TRANSACTION 'first'"
        );
        assert!(passes(writer, &first).await);
        assert!(passes(writer, &format!("{begin}; SELECT 1")).await);
        assert_eq!(db.moved_since(before).await, "");
        assert_eq!(db.moved("COMMIT PREPARED 'first'").await, "a*");

        let before = db.versions().await;
        let second = format!("INSERT INTO prices VALUES ({id} + 1, 'a', 0); COMMIT");
        assert!(passes(writer, &second).await, "{level}");
        assert_eq!(db.moved_since(before).await, "a*");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn serializable_writers_of_several_values_commit_or_leave_no_trace() {
    let db = watched(CREATE_PRICES).await;
    // From 18 on an upsert counts as a read, and within a savepoint three on a page count for all of it.
    let is_18 = db
        .count("pg_settings WHERE name = 'server_version_num' AND setting >= '18'")
        .await
        == 1;
    let mut writers = [connect(&db).await, connect(&db).await];
    for savepoint in ["", "", "SAVEPOINT s;"] {
        let (mut expected, mut passed) = (db.prices("a").await.len(), [true; 2]);
        let insert = format!(
            "{BEGIN}; {savepoint} INSERT INTO prices SELECT txid_current() * 10 + n, chr(97 + n), 0 FROM generate_series(0, 3) n"
        );
        for sql in [&insert, "COMMIT"] {
            for (writer, passed) in writers.iter_mut().zip(&mut passed) {
                *passed &= passes(writer, sql).await;
            }
        }
        assert!(passed == [true; 2] || is_18 && !savepoint.is_empty());
        expected += passed.iter().filter(|it| **it).count();
        assert_eq!(db.prices("a").await.len(), expected);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_writer_that_the_server_has_chosen_to_fail_does_not_try_lanes_for_ever() {
    let db = watched(&format!("{CREATE_PRICES} CREATE TABLE taxes (rate int)")).await;
    let (mut loser, mut winner) = (connect(&db).await, connect(&db).await);
    // Each reads what the other writes. The loser waits between its row and its trigger.
    let win = format!(
        "{BEGIN}; SELECT pg_advisory_xact_lock(1); TABLE prices; INSERT INTO taxes VALUES (1)"
    );
    assert!(passes(&mut winner, &win).await);
    let lose = format!(
        "{BEGIN}; TABLE taxes; INSERT INTO prices VALUES (4, 'a', 0) RETURNING pg_advisory_xact_lock(1)"
    );
    let commit = async {
        let waits =
            "pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()";
        while db.count(waits).await == 0 {}
        passes(&mut winner, "COMMIT").await
    };
    assert_eq!(
        tokio::join!(passes(&mut loser, &lose), commit),
        (false, true)
    );
}
