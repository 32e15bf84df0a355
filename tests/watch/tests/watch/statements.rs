//! What a batch of 100 ids costs, by the statements that the database itself reports.

use std::{cell::RefCell, collections::BTreeMap};

use rusqlite::trace::{TraceEvent, TraceEventCodes};
use sqlx::{PgPool, Result, postgres::PgPoolOptions, query_as};
use versioned_cache::{
    invalidate_async,
    sql::{Dialect, Watch},
    versioned_cache,
};

use crate::db::{Db, PRICES};

static BY_ID: Watch = Watch::table("prices").by("id");

const SCHEMA: &str = "
    CREATE TABLE prices (id INTEGER PRIMARY KEY, tenant TEXT, cents INTEGER);
    WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100)
    INSERT INTO prices SELECT i, 'a', i FROM n;";
const WRITE: &str = "UPDATE prices SET cents = 0 WHERE id = 7";

type Cents = BTreeMap<i32, i32>;

fn expected(is_written: bool) -> Cents {
    let cents = |id| if is_written && id == 7 { 0 } else { id };
    (1..=100).map(|id| (id, cents(id))).collect()
}

/// How many of the statements read a version, and how many did anything else.
fn tally<'a>(statements: impl Iterator<Item = &'a str>) -> (usize, usize) {
    let (versions, others): (Vec<_>, Vec<_>) =
        statements.partition(|it| it.contains("vcache_watch_"));
    (versions.len(), others.len())
}

#[test]
fn by_the_trace_of_sqlite() {
    use rusqlite::{Connection, Result};

    thread_local!(static TRACE: RefCell<Vec<String>> = RefCell::default());

    fn note(event: TraceEvent<'_>) {
        // What a statement runs within itself is traced as a comment.
        if let TraceEvent::Stmt(statement, sql) = event
            && !sql.starts_with("--")
        {
            TRACE.with_borrow_mut(|it| it.push(statement.expanded_sql().unwrap()));
        }
    }

    fn version(db: &Connection, id: i32) -> Result<String> {
        db.query_row(&BY_ID.version_sql(Dialect::Sqlite), [id], |row| row.get(0))
    }

    #[versioned_cache(batch(id in ids), version = version(db, id)?, skip(db))]
    fn cents(db: &Connection, ids: &[i32]) -> Result<Cents> {
        db.prepare("SELECT id, cents FROM prices WHERE id IN (SELECT value FROM json_each(?))")?
            .query_map([format!("{ids:?}")], |row| row.try_into())?
            .collect()
    }

    let (mut db, ids) = (
        Connection::open_in_memory().unwrap(),
        Vec::from_iter(1..=100),
    );
    db.execute_batch(&(SCHEMA.to_owned() + &BY_ID.install_sql(Dialect::Sqlite)))
        .unwrap();
    db.trace_v2(TraceEventCodes::SQLITE_TRACE_STMT, Some(note))
        .unwrap();
    for (is_written, queries, asked) in [(false, 1, "100]"), (false, 0, ""), (true, 1, "'[7]'")] {
        if is_written {
            db.execute_batch(WRITE).unwrap();
        }
        TRACE.take();
        assert_eq!(cents(&db, &ids).unwrap(), expected(is_written));
        let trace = TRACE.take();
        assert_eq!(tally(trace.iter().map(String::as_str)), (100, queries));
        assert!(trace.last().unwrap().contains(asked));
    }
}

async fn select(db: &PgPool, ids: &[i32]) -> Result<Cents> {
    let select = query_as("SELECT id, cents FROM prices WHERE id = ANY($1)");
    Ok(select.bind(ids).fetch_all(db).await?.into_iter().collect())
}

#[versioned_cache(batch(id in ids), version = PRICES.rows(db, "a").await?, handle(db))]
async fn by_tenant(db: &PgPool, ids: &[i32]) -> Result<Cents> {
    select(db, ids).await
}

#[versioned_cache(batch(id in ids), version = BY_ID.rows(db, id).await?, handle(db))]
async fn by_id(db: &PgPool, ids: &[i32]) -> Result<Cents> {
    select(db, ids).await
}

#[versioned_cache(batch(id in ids), depends_on(("price", id)), handle(db))]
async fn by_path(db: &PgPool, ids: &[i32]) -> Result<Cents> {
    select(db, ids).await
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn by_the_log_of_postgres() {
    let (db, ids) = (Db::postgres().await, Vec::from_iter(1..=100));
    db.run(SCHEMA).await;
    db.install(&PRICES).await.unwrap();
    db.install(&BY_ID).await.unwrap();
    // No other connection to the server is logged.
    let url = db.url() + "?options[log_statement]=all";
    let pool = &PgPoolOptions::new()
        .max_connections(1)
        .connect(&url)
        .await
        .unwrap();
    // A connection's first version is read in a transaction.
    PRICES.all(pool).await.unwrap();

    let mut seen = db.server().log().len();
    let mut logged = || {
        let log = db.server().log();
        let lines = log[std::mem::replace(&mut seen, log.len())..].lines();
        tally(lines.filter(|it| it.contains("LOG:  execute ") || it.contains("LOG:  statement: ")))
    };
    for (is_written, queries) in [(false, 1), (false, 0), (true, 1)] {
        if is_written {
            db.run(WRITE).await;
            invalidate_async(("price", 7)).await.unwrap();
        }
        let found = [
            (by_tenant(pool, &ids).await.unwrap(), logged()),
            (by_id(pool, &ids).await.unwrap(), logged()),
            (by_path(pool, &ids).await.unwrap(), logged()),
        ];
        assert_eq!(
            found,
            [1, 100, 0].map(|versions| (expected(is_written), (versions, queries)))
        );
    }
}
