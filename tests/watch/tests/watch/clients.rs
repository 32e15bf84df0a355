//! Other ways to the database: rusqlite, tokio-postgres and PgBouncer.

use std::cell::Cell;

use sqlx::{PgPool, postgres::PgConnectOptions, raw_sql};
use tokio_postgres::NoTls;
use versioned_cache::{sql::Dialect, versioned_cache};

use crate::{
    db::{CREATE_PRICES, Db, PRICES},
    servers::Pooler,
};

#[test]
fn rusqlite_reads_versions_with_version_sql() {
    use rusqlite::{Connection, Result};

    fn version(db: &Connection, tenant: &str) -> Result<String> {
        db.query_row(&PRICES.version_sql(Dialect::Sqlite), [tenant], |row| {
            row.get(0)
        })
    }

    #[versioned_cache(version = version(db, tenant)?, skip(db, runs))]
    fn total(db: &Connection, runs: &Cell<u32>, tenant: &str) -> Result<i64> {
        runs.set(runs.get() + 1);
        db.query_row(
            "SELECT sum(cents) FROM prices WHERE tenant = ?",
            [tenant],
            |row| row.get(0),
        )
    }

    let (db, runs) = (Connection::open_in_memory().unwrap(), Cell::new(0));
    db.execute_batch(CREATE_PRICES).unwrap();
    let after = |sql: &str| {
        db.execute_batch(sql).unwrap();
        (total(&db, &runs, "a"), runs.take())
    };
    assert_eq!(after(&PRICES.install_sql(Dialect::Sqlite)), (Ok(10), 1));
    assert_eq!(
        after("INSERT INTO prices (tenant, cents) VALUES ('b', 1)"),
        (Ok(10), 0)
    );
    assert_eq!(
        after("INSERT INTO prices (tenant, cents) VALUES ('a', 1)"),
        (Ok(11), 1)
    );
    assert_eq!((db.last_insert_rowid(), db.changes()), (5, 1));
    let error = after(&format!("DROP TABLE prices; {CREATE_PRICES}"))
        .0
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("vcache watch prices --by tenant"),
        "{error}"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tokio_postgres_reads_versions_with_version_sql_also_within_a_transaction() {
    use tokio_postgres::{Client, Error};

    async fn version(db: &Client, tenant: &str) -> Result<String, Error> {
        Ok(db
            .query_one(&PRICES.version_sql(Dialect::Postgres), &[&tenant])
            .await?
            .get(0))
    }

    #[versioned_cache(version = version(db, tenant).await?, skip(db, runs))]
    async fn total(db: &Client, runs: &Cell<u32>, tenant: &str) -> Result<i64, Error> {
        runs.set(runs.get() + 1);
        let sum = "SELECT sum(cents) FROM prices WHERE tenant = $1";
        Ok(db.query_one(sum, &[&tenant]).await?.get(0))
    }

    let (database, runs) = (Db::postgres().await, Cell::new(0));
    let (db, connection) = tokio_postgres::connect(&database.url(), NoTls)
        .await
        .unwrap();
    tokio::spawn(connection);
    db.batch_execute(CREATE_PRICES).await.unwrap();
    for (sql, expected) in [
        (&*PRICES.install_sql(Dialect::Postgres), (10, 1)),
        ("INSERT INTO prices VALUES (4, 'b', 1)", (10, 0)),
        ("BEGIN; INSERT INTO prices VALUES (5, 'a', 1)", (11, 1)),
        ("INSERT INTO prices VALUES (6, 'a', 1); COMMIT", (12, 1)),
        ("SELECT 1", (12, 0)),
    ] {
        db.batch_execute(sql).await.unwrap();
        assert_eq!(
            (total(&db, &runs, "a").await.unwrap(), runs.take()),
            expected,
            "{sql}"
        );
    }
    db.batch_execute("ALTER TABLE prices DISABLE TRIGGER ALL")
        .await
        .unwrap();
    let error = total(&db, &runs, "a").await.unwrap_err();
    assert!(
        error
            .as_db_error()
            .unwrap()
            .message()
            .contains("vcache watch prices --by tenant")
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn many_clients_share_three_connections_of_pgbouncer_in_transaction_mode() {
    let db = Db::postgres().await;
    db.run(CREATE_PRICES).await;
    let pooler = Pooler::new(db.server(), 3);
    let options: PgConnectOptions = pooler.url(&db.name).parse().unwrap();
    let options = options.statement_cache_capacity(0).extra_float_digits(None);
    let pool = PgPool::connect_with(options).await.unwrap();
    let client = async |pool: PgPool, number: i32| {
        PRICES.install(&pool).await.unwrap();
        let tenant = &format!("tenant {number}");
        for turn in 0..20 {
            let before = PRICES.rows(&pool, tenant).await.unwrap();
            assert_eq!(PRICES.rows(&pool, tenant).await.unwrap(), before);
            let insert = format!(
                "INSERT INTO prices VALUES ({}, '{tenant}', 0)",
                100 * number + turn
            );
            raw_sql(sqlx::AssertSqlSafe(insert))
                .execute(&pool)
                .await
                .unwrap();
            assert_ne!(PRICES.rows(&pool, tenant).await.unwrap(), before);
        }
    };
    let clients: Vec<_> = (1..=8)
        .map(|it| tokio::spawn(client(pool.clone(), it)))
        .collect();
    for client in clients {
        client.await.unwrap();
    }
}
