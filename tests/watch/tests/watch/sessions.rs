//! Watches as versions of the attribute: their slots, tuples, transactions and batches.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use sqlx::{Result, SqlitePool, query_as, query_scalar, raw_sql};
use versioned_cache::{Session, sql::Watch, transaction_async, versioned_cache};

use crate::db::{Db, PRICES, Pool};

static BY_ID: Watch = Watch::table("prices").by("id");
static TAXES: Watch = Watch::table("taxes");

/// A pool, and a log of the bodies that ran and of each use of a connection.
#[derive(Clone)]
struct Shop {
    pool: SqlitePool,
    log: Arc<Mutex<Vec<String>>>,
}

impl Shop {
    async fn new() -> (Db, Self) {
        let db = Db::sqlite().await.with_prices().await;
        db.run("CREATE TABLE taxes (cents); INSERT INTO taxes VALUES (1)")
            .await;
        db.install(&TAXES).await.unwrap();
        db.install(&BY_ID).await.unwrap();
        let Pool::Sqlite(pool, _) = &db.pool else {
            unreachable!()
        };
        let log = Arc::<Mutex<Vec<String>>>::default();
        let queries = log.clone();
        let options = pool
            .options()
            .clone()
            .max_connections(1)
            .before_acquire(move |_, _| {
                queries.lock().unwrap().push("query".into());
                Box::pin(async { Ok(true) })
            });
        let pool = options
            .connect_with((*pool.connect_options()).clone())
            .await
            .unwrap();
        (db, Self { pool, log })
    }

    async fn version(&self, id: i64) -> Result<String> {
        BY_ID.rows(&self.pool, id).await
    }

    fn note(&self, body: impl Into<String>) {
        self.log.lock().unwrap().push(body.into());
    }

    fn take_log(&self) -> String {
        std::mem::take(&mut *self.log.lock().unwrap()).join(" ")
    }
}

async fn sum(db: &SqlitePool, tenant: &str) -> Result<i64> {
    let sum = "SELECT sum(cents) FROM prices WHERE tenant = $1";
    query_scalar(sum).bind(tenant).fetch_one(db).await
}

#[tokio::test]
async fn a_watch_and_its_value_are_one_slot_for_all_functions() {
    #[versioned_cache(version = PRICES.rows(db, tenant).await?, handle(db))]
    async fn net(db: &SqlitePool, tenant: &str) -> Result<i64> {
        sum(db, tenant).await
    }

    #[versioned_cache(version = (PRICES.rows(pool, owner).await?, TAXES.all(pool).await?), handle(pool))]
    async fn gross(owner: &str, pool: &SqlitePool) -> Result<i64> {
        let total = "SELECT sum(cents) + (SELECT cents FROM taxes) FROM prices WHERE tenant = $1";
        query_scalar(total).bind(owner).fetch_one(pool).await
    }

    #[versioned_cache(handle(db))]
    async fn both(db: &SqlitePool, tenant: &str) -> Result<(i64, i64)> {
        Ok((net(db, tenant).await?, gross(tenant, db).await?))
    }

    let (db, shop) = Shop::new().await;
    // There are three slots: two tenants' prices, and the taxes. Each other query is a body's.
    for (write, a, b, bodies) in [
        ("SELECT 1", (10, 11), (20, 21), 4),
        ("SELECT 1", (10, 11), (20, 21), 0),
        (
            "UPDATE prices SET cents = 5 WHERE id = 2",
            (10, 11),
            (5, 6),
            2,
        ),
        ("UPDATE taxes SET cents = 2", (10, 12), (5, 7), 2),
    ] {
        db.run(write).await;
        let request = async {
            assert_eq!(both(&shop.pool, "a").await.unwrap(), a);
            assert_eq!(gross("b", &shop.pool).await.unwrap(), b.1);
            assert_eq!(net(&shop.pool, "b").await.unwrap(), b.0);
        };
        Session::new().scope(request).await;
        assert_eq!(shop.take_log().split(' ').count(), 3 + bodies, "{write}");
    }
}

#[tokio::test]
async fn a_session_sees_the_write_of_its_transaction() {
    #[versioned_cache(version = PRICES.rows(db, tenant).await?, handle(db))]
    async fn net(db: &SqlitePool, tenant: &str) -> Result<i64> {
        sum(db, tenant).await
    }

    let (_db, shop) = Shop::new().await;
    let request = async {
        assert_eq!(net(&shop.pool, "a").await.unwrap(), 10);
        let write = raw_sql("BEGIN; UPDATE prices SET cents = 11; COMMIT");
        transaction_async(write.execute(&shop.pool)).await.unwrap();
        shop.take_log();
        for log in ["query query", ""] {
            assert_eq!(
                (net(&shop.pool, "a").await.unwrap(), shop.take_log()),
                (11, log.into())
            );
        }
    };
    Session::new().scope(request).await;
}

#[tokio::test]
async fn a_batch_that_is_watched_by_id_asks_only_for_the_row_that_changed() {
    #[versioned_cache(batch(id in ids), version = shop.version(id).await?, handle(shop))]
    async fn cents(shop: &Shop, ids: &[i64]) -> Result<BTreeMap<i64, i64>> {
        shop.note(format!("{ids:?}"));
        let select = "SELECT id, cents FROM prices WHERE id IN (SELECT value FROM json_each($1))";
        let rows = query_as(select)
            .bind(format!("{ids:?}"))
            .fetch_all(&shop.pool)
            .await?;
        Ok(rows.into_iter().collect())
    }

    let (db, shop) = Shop::new().await;
    for (write, second, log) in [
        ("SELECT 1", 20, "query query [1, 2] query"),
        (
            "UPDATE prices SET cents = 0 WHERE id = 3",
            20,
            "query query",
        ),
        (
            "UPDATE prices SET cents = 0 WHERE id = 2",
            0,
            "query query [2] query",
        ),
    ] {
        db.run(write).await;
        let found = cents(&shop, &[1, 2]).await.unwrap();
        assert_eq!(
            (found, shop.take_log()),
            ([(1, 10), (2, second)].into(), log.into())
        );
    }
}
