//! The SQLite database: a few connections, used off the executor's threads.

use std::{
    path::Path,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use rusqlite::{Connection, OptionalExtension, TransactionBehavior::Immediate};
use tokio::{sync::Semaphore, task::spawn_blocking};

use crate::problem::Problem;

const CONNECTIONS: usize = 8;

/// Each order has some of its tenant's products, and more often the cheap ones.
const SAMPLE_ORDERS: &str = "
    WITH RECURSIVE orders (number) AS (
        SELECT 1 WHERE ?1 > 0 UNION ALL SELECT number + 1 FROM orders WHERE number < ?1
    )
    INSERT INTO order_lines SELECT 2 * number + (tenant = 'garden'), id FROM orders, products
    WHERE (number + 31 * id) * (number % 997 + id) * id % 5003 > cents";

#[derive(Clone)]
pub(crate) struct Db {
    idle: Arc<Mutex<Vec<Connection>>>,
    /// One permit for each idle connection.
    permits: Arc<Semaphore>,
}

impl Db {
    /// Opens the database. A new one gets sample data, with this many orders for each tenant.
    pub(crate) fn open(file: &Path, orders: u32) -> rusqlite::Result<Self> {
        let connect = |_| {
            let connection = Connection::open(file)?;
            connection.busy_timeout(Duration::from_secs(30))?;
            connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")?;
            Ok(connection)
        };
        let connections = (0..CONNECTIONS).map(connect);
        let mut idle = connections.collect::<rusqlite::Result<Vec<_>>>()?;
        let setup = idle[0].transaction_with_behavior(Immediate)?;
        if setup.query_row("PRAGMA user_version", [], |row| row.get(0)) == Ok(0) {
            setup.execute_batch(include_str!("schema.sql"))?;
            setup.execute(SAMPLE_ORDERS, [orders])?;
        }
        setup.commit()?;
        Ok(Self {
            idle: Arc::new(Mutex::new(idle)),
            permits: Arc::new(Semaphore::new(CONNECTIONS)),
        })
    }

    /// Runs `work` with a connection, to its end even if the caller goes away.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let permit = self.permits.clone().acquire_owned().await;
        let idle = self.idle.clone();
        let done = spawn_blocking(move || {
            let idle = || idle.lock().unwrap_or_else(PoisonError::into_inner);
            let mut connection = idle().pop().expect("a permit stands for a connection");
            let result = work(&mut connection);
            idle().push(connection);
            drop(permit);
            result
        });
        done.await.map_err(Problem::internal)?
    }
}

/// A number that rises with each change to the tenant's data.
pub(crate) fn revision_in(connection: &Connection, tenant: &str) -> Result<i64, Problem> {
    let mut query = connection.prepare_cached("SELECT revision FROM tenants WHERE name = ?")?;
    let revision = query.query_row([tenant], |row| row.get(0)).optional()?;
    revision.ok_or_else(|| Problem::NoSuchShop(tenant.into()))
}
