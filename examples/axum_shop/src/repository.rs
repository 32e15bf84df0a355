//! The shop's data: its watched tables, the cached queries that rest on them, and the write.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use sqlx::{PgPool, QueryBuilder, SqlitePool, query, query_as, query_scalar};
use versioned_cache::{sql::Watch, versioned_cache};

use crate::problem::Problem;

pub(crate) static PRODUCTS: Watch = Watch::table("products").by("tenant");
pub(crate) static ORDER_LINES: Watch = Watch::table("order_lines");

#[derive(Clone)]
pub(crate) struct Repository {
    pub(crate) pool: Pool,
}

/// A service with one kind of database needs neither this nor `on_pool`.
#[derive(Clone)]
pub(crate) enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

/// Runs the same code on either kind of pool.
macro_rules! on_pool {
    ($repository:expr, $pool:ident => $work:expr) => {
        match &$repository.pool {
            Pool::Sqlite($pool) => $work,
            Pool::Postgres($pool) => $work,
        }
    };
}
pub(crate) use on_pool;

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    /// All products, those that would earn most first.
    pub(crate) products: Vec<Product>,
    /// The pairs of products that were most often in one order.
    pub(crate) pairs: Vec<(String, String, i64)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Product {
    pub(crate) id: i64,
    pub(crate) name: String,
    pub(crate) cents: i64,
    pub(crate) sold: i64,
}

impl From<(i64, String, i64, i64)> for Product {
    fn from((id, name, cents, sold): (i64, String, i64, i64)) -> Self {
        Self {
            id,
            name,
            cents,
            sold,
        }
    }
}

#[derive(Clone, Serialize)]
pub(crate) struct Price {
    name: String,
    cents: i64,
}

const SALES: &str = "
    SELECT id, name, cents, coalesce(sold, 0) FROM products
    LEFT JOIN (SELECT product, count(*) AS sold FROM order_lines GROUP BY product) sales ON product = id
    WHERE tenant = $1 ORDER BY cents * coalesce(sold, 0) DESC, name";

const PAIRS: &str = "
    SELECT one.name, other.name, count(*) FROM order_lines a
    JOIN order_lines b ON b.number = a.number AND b.product > a.product
    JOIN products one ON one.id = a.product
    JOIN products other ON other.id = b.product
    WHERE one.tenant = $1 GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT 4";

const SET_PRICE: &str = "
    INSERT INTO products (tenant, name, cents)
    SELECT $1, $2, $3 WHERE EXISTS (SELECT * FROM products WHERE tenant = $1)
    ON CONFLICT (tenant, name) DO UPDATE SET cents = excluded.cents";

impl Repository {
    /// The version of one tenant's products. A request reads each version once, however
    /// many calls need it. For that, functions in different files name it by its path.
    pub(crate) async fn products_version(&self, tenant: &str) -> sqlx::Result<String> {
        metrics::counter!("shop_version_queries_total").increment(1);
        on_pool!(self, pool => PRODUCTS.rows(pool, tenant).await)
    }

    pub(crate) async fn orders_version(&self) -> sqlx::Result<String> {
        metrics::counter!("shop_version_queries_total").increment(1);
        on_pool!(self, pool => ORDER_LINES.all(pool).await)
    }

    async fn tenants_version(&self) -> sqlx::Result<String> {
        on_pool!(self, pool => PRODUCTS.all(pool).await)
    }

    #[versioned_cache(name = "tenants", version = self.tenants_version().await?, handle(self))]
    pub(crate) async fn tenants(&self) -> sqlx::Result<Vec<String>> {
        let names = "SELECT DISTINCT tenant FROM products ORDER BY tenant";
        on_pool!(self, pool => query_scalar(names).fetch_all(pool).await)
    }

    /// Each id is cached by itself, and so is its absence. The body gets only those that missed.
    #[versioned_cache(
        name = "prices",
        batch(id in ids),
        version = Repository::products_version(self, tenant).await?,
        handle(self),
        cache_none
    )]
    pub(crate) async fn prices(
        &self,
        tenant: &str,
        ids: &[i64],
    ) -> sqlx::Result<BTreeMap<i64, Price>> {
        metrics::counter!("shop_price_queries_total").increment(1);
        metrics::counter!("shop_prices_queried_total").increment(ids.len() as u64);
        let rows: Vec<(i64, String, i64)> = on_pool!(self, pool => {
            let mut select = QueryBuilder::new("SELECT id, name, cents FROM products WHERE tenant = ");
            select.push_bind(tenant).push(" AND id IN");
            select.push_tuples(ids, |mut list, id| _ = list.push_bind(id));
            select.build_query_as().fetch_all(pool).await?
        });
        Ok(rows
            .into_iter()
            .map(|(id, name, cents)| (id, Price { name, cents }))
            .collect())
    }

    /// Adds a product or changes its price. Nothing is invalidated: the triggers move the version,
    /// as they do for a write from anywhere else.
    pub(crate) async fn set_price(
        &self,
        tenant: &str,
        product: &str,
        cents: u32,
    ) -> Result<(), Problem> {
        let written = on_pool!(self, pool => {
            let write = query(SET_PRICE).bind(tenant).bind(product).bind(i64::from(cents));
            write.execute(pool).await?.rows_affected()
        });
        match written {
            0 => Err(Problem::NoSuchShop(tenant.into())),
            _ => Ok(()),
        }
    }
}

/// The expensive part: it reads all orders, twice. An `Arc` makes the clone on each hit cheap. It
/// is a free function so that the page can ask `report::explain`.
#[versioned_cache(
    name = "report",
    version = (
        Repository::products_version(db, tenant).await?,
        Repository::orders_version(db).await?,
    ),
    tenant = tenant,
    handle(db),
    persist,
    helpers
)]
pub(crate) async fn report(db: &Repository, tenant: &str) -> Result<Arc<Report>, Problem> {
    metrics::counter!("shop_reports_computed_total").increment(1);
    let rows: Vec<(_, _, _, _)> =
        on_pool!(db, pool => query_as(SALES).bind(tenant).fetch_all(pool).await?);
    if rows.is_empty() {
        return Err(Problem::NoSuchShop(tenant.into()));
    }
    Ok(Arc::new(Report {
        products: rows.into_iter().map(Product::from).collect(),
        pairs: on_pool!(db, pool => query_as(PAIRS).bind(tenant).fetch_all(pool).await?),
    }))
}
