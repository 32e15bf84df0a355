//! A tenant's data: the cheap revision, the cached functions that rest on it, and the write.

use std::sync::Arc;

use rusqlite::{Connection, Row};
use serde::{Deserialize, Serialize};
use versioned_cache::versioned_cache;

use crate::{
    db::{Db, revision_in},
    problem::Problem,
};

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    /// The revision of the data that went into it.
    pub(crate) revision: i64,
    /// All products, those that would earn most first.
    pub(crate) products: Vec<Product>,
    /// The pairs of products that were most often in one order.
    pub(crate) pairs: Vec<(String, String, i64)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Product {
    pub(crate) name: String,
    pub(crate) cents: i64,
    pub(crate) sold: i64,
}

const PRODUCTS: &str = "
    SELECT name, cents, coalesce(sold, 0) AS sold FROM products
    LEFT JOIN (SELECT product, count(*) AS sold FROM order_lines GROUP BY product) ON product = id
    WHERE tenant = ? ORDER BY cents * coalesce(sold, 0) DESC, name";

const PAIRS: &str = "
    SELECT first.name, second.name, count(*) FROM order_lines a
    JOIN order_lines b ON b.number = a.number AND b.product > a.product
    JOIN products first ON first.id = a.product
    JOIN products second ON second.id = b.product
    WHERE first.tenant = ? GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT 4";

/// The version: one lookup by primary key, and one for each request however many calls need it.
pub(crate) async fn revision(db: &Db, tenant: &str) -> Result<i64, Problem> {
    metrics::counter!("shop_revision_queries_total").increment(1);
    let tenant = tenant.to_owned();
    db.run(move |db| revision_in(db, &tenant)).await
}

/// The expensive part: it reads all orders, twice. An `Arc` makes the clone on each hit cheap.
#[versioned_cache(
    name = "report",
    version = revision(db, tenant).await?,
    tenant = tenant,
    handle(db),
    persist,
    helpers
)]
pub(crate) async fn report(db: &Db, tenant: &str) -> Result<Arc<Report>, Problem> {
    metrics::counter!("shop_reports_computed_total").increment(1);
    let tenant = tenant.to_owned();
    db.run(move |db| {
        let snapshot = db.transaction()?;
        Ok(Arc::new(Report {
            revision: revision_in(&snapshot, &tenant)?,
            products: rows(&snapshot, PRODUCTS, &tenant, |row| {
                let (name, cents, sold) = row.try_into()?;
                Ok(Product { name, cents, sold })
            })?,
            pairs: rows(&snapshot, PAIRS, &tenant, |row| row.try_into())?,
        }))
    })
    .await
}

/// Adds a product or changes its price, and returns the new revision. Nothing is invalidated: a
/// trigger raises the revision, and that is all the cache needs.
pub(crate) async fn set_price(
    db: &Db,
    tenant: String,
    product: String,
    cents: u32,
) -> Result<i64, Problem> {
    db.run(move |db| {
        revision_in(db, &tenant)?;
        let upsert = "INSERT INTO products (tenant, name, cents) VALUES (?, ?, ?)
                      ON CONFLICT DO UPDATE SET cents = excluded.cents";
        let write = db.transaction()?;
        write.execute(upsert, (&tenant, product, cents))?;
        let revision = revision_in(&write, &tenant)?;
        write.commit()?;
        Ok(revision)
    })
    .await
}

pub(crate) async fn tenants(db: &Db) -> Result<Vec<String>, Problem> {
    db.run(|db| {
        let mut query = db.prepare_cached("SELECT name FROM tenants ORDER BY name")?;
        let names = query.query_map([], |row| row.get(0))?;
        Ok(names.collect::<Result<_, _>>()?)
    })
    .await
}

fn rows<T>(
    db: &Connection,
    query: &str,
    tenant: &str,
    read: fn(&Row<'_>) -> rusqlite::Result<T>,
) -> rusqlite::Result<Vec<T>> {
    db.prepare_cached(query)?
        .query_map([tenant], read)?
        .collect()
}
