//! A new database of either kind, and a cached function on it.

use std::{
    collections::HashSet,
    path::PathBuf,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use sqlx::{AssertSqlSafe, PgPool, Result, Row, SqlitePool, raw_sql, sqlite::SqliteConnectOptions};
use tempfile::TempDir;
use versioned_cache::{
    sql::{Dialect, Watch},
    versioned_cache,
};

use crate::servers::{PostgresServer, Server};

pub(crate) static PRICES: Watch = Watch::table("prices").by("tenant");
pub(crate) const CREATE_PRICES: &str = "
    CREATE TABLE prices (id INTEGER PRIMARY KEY, tenant TEXT, cents INTEGER);
    INSERT INTO prices VALUES (1, 'a', 10), (2, 'b', 20), (3, 'c', 30);";

#[derive(Clone)]
pub(crate) enum Pool {
    Postgres(PgPool, Arc<PostgresServer>),
    Sqlite(SqlitePool, Arc<TempDir>),
}

#[derive(Clone)]
pub(crate) struct Db {
    pub(crate) pool: Pool,
    pub(crate) name: String,
    runs: Arc<AtomicUsize>,
    /// Each version that `moved` has seen, with what it was of.
    seen: Arc<Mutex<HashSet<(usize, String)>>>,
}

macro_rules! on_pool {
    ($db:expr, $pool:ident => $work:expr) => {
        match &$db.pool {
            $crate::db::Pool::Postgres($pool, _) => $work,
            $crate::db::Pool::Sqlite($pool, _) => $work,
        }
    };
}
pub(crate) use on_pool;

fn new_name() -> String {
    static DATABASES: AtomicUsize = AtomicUsize::new(0);
    format!("test_{}", DATABASES.fetch_add(1, SeqCst))
}

impl Db {
    pub(crate) async fn sqlite() -> Self {
        let folder = Arc::new(tempfile::tempdir().unwrap());
        let options = SqliteConnectOptions::new()
            .filename(folder.path().join("db"))
            .create_if_missing(true)
            .pragma("journal_mode", "WAL")
            .pragma("synchronous", "OFF");
        let pool = SqlitePool::connect_with(options).await.unwrap();
        Self::new(Pool::Sqlite(pool, folder), new_name())
    }

    /// Tests that run at the same time share a server.
    pub(crate) async fn postgres() -> Self {
        static SHARED: Mutex<Weak<PostgresServer>> = Mutex::new(Weak::new());
        let server = {
            let mut shared = SHARED.lock().unwrap();
            let running = shared.upgrade();
            let server = running.unwrap_or_else(|| Arc::new(PostgresServer::new()));
            *shared = Arc::downgrade(&server);
            server
        };
        Self::on(server).await
    }

    pub(crate) async fn on(server: Arc<PostgresServer>) -> Self {
        let name = new_name();
        let pool = PgPool::connect(&server.new_store(&name)).await.unwrap();
        Self::new(Pool::Postgres(pool, server), name)
    }

    fn new(pool: Pool, name: String) -> Self {
        let (runs, seen) = Default::default();
        Self {
            pool,
            name,
            runs,
            seen,
        }
    }

    pub(crate) async fn with_prices(self) -> Self {
        self.run(CREATE_PRICES).await;
        self.install(&PRICES).await.unwrap();
        self
    }

    pub(crate) fn dialect(&self) -> Dialect {
        match self.pool {
            Pool::Postgres(..) => Dialect::Postgres,
            Pool::Sqlite(..) => Dialect::Sqlite,
        }
    }

    pub(crate) fn server(&self) -> &PostgresServer {
        match &self.pool {
            Pool::Postgres(_, server) => server,
            Pool::Sqlite(..) => panic!("SQLite has no server"),
        }
    }

    pub(crate) fn url(&self) -> String {
        self.server().url(&self.name)
    }

    pub(crate) fn file(&self) -> PathBuf {
        match &self.pool {
            Pool::Postgres(..) => panic!("PostgreSQL has no file"),
            Pool::Sqlite(_, folder) => folder.path().join("db"),
        }
    }

    pub(crate) async fn run(&self, sql: &str) {
        // SQLite checks an `ALTER TABLE` against the schema that this connection last read.
        let read_schema = match self.pool {
            Pool::Postgres(..) => "",
            Pool::Sqlite(..) => "SELECT count(*) FROM sqlite_master;",
        };
        let query = raw_sql(AssertSqlSafe(format!("{read_schema}{sql}")));
        let done = on_pool!(self, pool => query.execute(pool).await.map(drop));
        done.unwrap_or_else(|error| panic!("{error}: {sql}"));
    }

    /// The first column of each row.
    pub(crate) async fn texts(&self, sql: &str) -> Vec<String> {
        let query = raw_sql(AssertSqlSafe(sql));
        on_pool!(self, pool => query.fetch_all(pool).await.unwrap().iter().map(|it| it.get(0)).collect())
    }

    pub(crate) async fn count(&self, rows: &str) -> usize {
        let sql = format!("SELECT CAST(count(*) AS TEXT) FROM {rows}");
        self.texts(&sql).await[0].parse().unwrap()
    }

    /// The names of the tables, functions and triggers of all watches, in order.
    pub(crate) async fn objects(&self) -> Vec<String> {
        let names = match self.pool {
            Pool::Sqlite(..) => "sqlite_master",
            Pool::Postgres(..) => {
                "(SELECT relname::text AS name FROM pg_class UNION SELECT proname FROM pg_proc
                  UNION SELECT tgname FROM pg_trigger) names"
            }
        };
        self.texts(&format!(
            "SELECT name FROM {names} WHERE name LIKE 'vcache%' ORDER BY 1"
        ))
        .await
    }

    /// What the names of the only watch's objects begin with.
    pub(crate) async fn prefix(&self) -> String {
        self.objects().await.remove(0)
    }

    pub(crate) async fn install(&self, watch: &Watch) -> Result<()> {
        on_pool!(self, pool => watch.install(pool).await)
    }

    pub(crate) async fn rows(&self, watch: &Watch, value: &str) -> Result<String> {
        on_pool!(self, pool => watch.rows(pool, value).await)
    }

    pub(crate) async fn all(&self, watch: &Watch) -> Result<String> {
        on_pool!(self, pool => watch.all(pool).await)
    }

    /// The versions of the tenants `a`, `b` and `c`, and of all prices.
    pub(crate) async fn versions(&self) -> Vec<String> {
        let mut versions = Vec::new();
        for tenant in ["a", "b", "c"] {
            versions.push(self.rows(&PRICES, tenant).await.unwrap());
        }
        versions.push(self.all(&PRICES).await.unwrap());
        versions
    }

    /// Runs `sql`, and tells which versions it moved, with `*` for that of all prices. It panics
    /// if one has returned to an earlier value.
    pub(crate) async fn moved(&self, sql: &str) -> String {
        let before = self.versions().await;
        self.run(sql).await;
        self.moved_since(before).await
    }

    pub(crate) async fn moved_since(&self, before: Vec<String>) -> String {
        let after = self.versions().await;
        let mut seen = self.seen.lock().unwrap();
        seen.extend(before.iter().cloned().enumerate());
        let moved = "abc*"
            .char_indices()
            .filter(|it| before[it.0] != after[it.0]);
        let is_new = |it: &(usize, char)| {
            assert!(
                seen.insert((it.0, after[it.0].clone())),
                "{} has returned",
                it.1
            )
        };
        moved.inspect(is_new).map(|it| it.1).collect()
    }

    /// A tenant's prices, straight from the database.
    pub(crate) async fn truth(&self, tenant: &str) -> Vec<String> {
        let sql =
            format!("SELECT id || '=' || cents FROM prices WHERE tenant = '{tenant}' ORDER BY id");
        self.texts(&sql).await
    }

    /// The same, cached.
    pub(crate) async fn prices(&self, tenant: &str) -> Vec<String> {
        prices(self, &self.name, tenant).await.unwrap()
    }

    /// Makes the session read the version of `prices`, with no call of it.
    pub(crate) async fn read_version_in_session(&self, tenant: &str) {
        nothing(self, tenant).await.unwrap();
    }

    /// How often the body of `prices` has run since this was last asked.
    pub(crate) fn runs(&self) -> usize {
        self.runs.swap(0, SeqCst)
    }
}

async fn version(db: &Db, tenant: &str) -> Result<String> {
    db.rows(&PRICES, tenant).await
}

/// As a handle, `db` would be kept, and its server would outlive the tests.
#[versioned_cache(version = version(db, tenant).await?, skip(db))]
async fn prices(db: &Db, _name: &str, tenant: &str) -> Result<Vec<String>> {
    db.runs.fetch_add(1, SeqCst);
    Ok(db.truth(tenant).await)
}

#[versioned_cache(version = version(db, tenant).await?, skip(db))]
async fn nothing(db: &Db, tenant: &str) -> Result<()> {
    _ = (db, tenant);
    Ok(())
}

#[track_caller]
pub(crate) fn assert_fails<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "no {words:?} in: {message}");
}
