//! A list of 100 ids as one batch, beside 100 single calls that fill the same map.

use std::{
    collections::HashMap,
    hint::black_box,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use rusqlite::{
    Connection,
    trace::{TraceEvent, TraceEventCodes},
};
use versioned_cache::{
    Session,
    sql::{Dialect, Watch},
    versioned_cache,
};

use crate::harness::{
    case::{
        Case, Outcome, Row,
        Unit::{Count, Nanoseconds},
    },
    timing::{ROUNDS, answer, contender, pass, per_call, race, shuffled},
};

pub(super) const CASE: Case = Case {
    name: "batch",
    title: "A list of 100 ids",
    run: |_| run(),
};

const SINGLY: &str = "100 calls";

type Map = HashMap<u64, u64>;

static QUERIES: AtomicU64 = AtomicU64::new(0);
static REVISION: AtomicU64 = AtomicU64::new(0);

fn revision() -> u64 {
    REVISION.load(Relaxed)
}

fn query(ids: &[u64]) -> Map {
    QUERIES.fetch_add(1, Relaxed);
    ids.iter().map(|&id| (id, answer(id))).collect()
}

#[versioned_cache(batch(id in ids), depends_on(("row", id)))]
fn rows(ids: &[u64]) -> Map {
    query(ids)
}

#[versioned_cache(depends_on(("row", id)))]
fn row(id: u64) -> u64 {
    query(&[id])[&id]
}

#[versioned_cache(batch(id in ids), version = revision)]
fn versioned_rows(ids: &[u64]) -> Map {
    query(ids)
}

#[versioned_cache(version = revision)]
fn versioned_row(id: u64) -> u64 {
    query(&[id])[&id]
}

fn singly(ids: &[u64], row: impl Fn(u64) -> u64) -> Map {
    ids.iter().map(|&id| (id, row(id))).collect()
}

static BY_ID: Watch = Watch::table("answers").by("id");

fn version(db: &Connection, id: u64) -> String {
    let version = db.query_row(&BY_ID.version_sql(Dialect::Sqlite), [id as i64], |row| {
        row.get(0)
    });
    version.expect("the watch is in order")
}

fn select(db: &Connection, ids: &[u64]) -> rusqlite::Result<Map> {
    let number = |row: &rusqlite::Row<'_>, at| row.get(at).map(i64::cast_unsigned);
    db.prepare("SELECT id, answer FROM answers WHERE id IN (SELECT value FROM json_each(?))")?
        .query_map([format!("{ids:?}")], |row| {
            Ok((number(row, 0)?, number(row, 1)?))
        })?
        .collect()
}

#[versioned_cache(batch(id in ids), version = version(db, id), skip(db))]
fn watched_rows(db: &Connection, ids: &[u64]) -> Map {
    select(db, ids).expect("the SQL is right")
}

#[versioned_cache(version = version(db, id), skip(db))]
fn watched_row(db: &Connection, id: u64) -> u64 {
    select(db, &[id]).expect("the SQL is right")[&id]
}

/// Counts what SQLite is asked to run, but for versions. Its own inner statements are comments.
fn count_statement(event: TraceEvent<'_>) {
    if let TraceEvent::Stmt(_, sql) = event
        && !sql.starts_with("--")
        && !sql.contains("vcache_watch_")
    {
        QUERIES.fetch_add(1, Relaxed);
    }
}

fn queries(list: &dyn Fn() -> Map, right: &Map) -> f64 {
    QUERIES.store(0, Relaxed);
    assert_eq!(&list(), right);
    QUERIES.load(Relaxed) as f64
}

fn on_sqlite(ids: &[u64]) -> rusqlite::Result<[Row; 2]> {
    let mut db = Connection::open_in_memory()?;
    db.trace_v2(TraceEventCodes::SQLITE_TRACE_STMT, Some(count_statement))?;
    db.execute_batch("CREATE TABLE answers (id INTEGER PRIMARY KEY, answer INTEGER)")?;
    db.execute_batch(&BY_ID.install_sql(Dialect::Sqlite))?;
    for id in ids {
        db.execute_batch(&format!(
            "INSERT INTO answers VALUES ({id}, {})",
            answer(*id)
        ))?;
    }
    let count = |when| -> rusqlite::Result<Row> {
        let right = &select(&db, ids)?;
        let figures = [
            ("a batch", queries(&|| watched_rows(&db, ids), right)),
            (
                SINGLY,
                queries(&|| singly(ids, |id| watched_row(&db, id)), right),
            ),
        ];
        let title = format!("Statements that SQLite gets {when}, versions aside");
        Ok(Row::new(title, Count, figures).within(1.0))
    };
    let cold = count("when cold")?;
    db.execute_batch("UPDATE answers SET answer = 0 WHERE id = 7")?;
    Ok([cold, count("after a write to one row")?])
}

fn run() -> Outcome {
    let ids = &shuffled(100, 1)[..];
    let [cold, written] = on_sqlite(ids).expect("the SQL is right");

    let right = &query(ids);
    let (batch, single) = (|| rows(ids), || singly(ids, row));
    let timed = |list: &dyn Fn() -> Map| {
        queries(list, right);
        assert_eq!(queries(list, right), 0.0);
        per_call(|| black_box(list()).len() / ids.len())
    };
    let warm = vec![
        contender("a batch", || timed(&batch)),
        contender(SINGLY, || timed(&single)),
        contender("100 calls with no map", || {
            per_call(|| pass(ids, row) / ids.len())
        }),
    ];
    let in_session = vec![
        contender("a batch", || {
            timed(&|| Session::new().run(|| versioned_rows(ids)))
        }),
        contender(SINGLY, || {
            timed(&|| Session::new().run(|| singly(ids, versioned_row)))
        }),
    ];
    let time = |title, contenders| {
        Row::new(title, Nanoseconds, race(ROUNDS, contenders)).at_most(1.5, SINGLY)
    };
    Ok(vec![
        cold,
        written,
        time("Warm", warm),
        time("Warm, with a version and a new session", in_session),
    ])
}
