//! Watched tables: what their triggers cost a writer, and what it costs to read a version.

#[path = "../../../cache-db/tests/servers/mod.rs"]
#[allow(clippy::duplicate_mod, reason = "each case starts servers of its own")]
mod servers;

use std::{cell::Cell, fs, process::Command};

use sqlx::{PgPool, SqlitePool, query_scalar, sqlite::SqliteConnectOptions};
use tokio::runtime::{Builder, Runtime};
use versioned_cache::sql::{Dialect, Watch};

use self::servers::{PostgresServer, Server};
use crate::harness::{
    case::{Case, Figures, OURS, Outcome, Row, Unit},
    options::Options,
    process::{require, scratch},
    timing::{ROUNDS, contender, per_call, race, time},
};

pub(super) const WRITES: Case = Case {
    name: "watch-writes",
    title: "Writes to a watched table in PostgreSQL",
    run: writes,
};

pub(super) const DURABLE: Case = Case {
    name: "watch-durable",
    title: "Stock pgbench on a watched table, with fsync on",
    run: durable,
};

pub(super) const READS: Case = Case {
    name: "watch-reads",
    title: "Versions of a watched table in PostgreSQL",
    run: reads,
};

pub(super) const SQLITE: Case = Case {
    name: "watch-sqlite",
    title: "A watched table in SQLite",
    run: sqlite,
};

static WATCHED: Watch = Watch::table("watched").by("tenant");
const PLAIN: &str = "no triggers";
const LOOKUP: &str = "lookup by primary key";
const BY_KEY: &str = "SELECT tenant FROM plain WHERE id = $1";

const UPDATE: &str = "UPDATE :table SET cents = cents + 1 WHERE id = :id;";
/// What `pgbench` runs after it has chosen a row.
const TRANSACTIONS: [(&str, &[&str]); 3] = [
    (
        "open for 10 ms",
        &["BEGIN;", UPDATE, r"\sleep 10 ms", "END;"],
    ),
    (
        "as pgbench's simple-update",
        &[
            "BEGIN;",
            UPDATE,
            "SELECT cents FROM :table WHERE id = :id;",
            "INSERT INTO history VALUES (:id, CURRENT_TIMESTAMP);",
            "END;",
        ],
    ),
    ("of one statement", &[UPDATE]),
];

/// Two tables of 100,000 rows, all of one tenant. `rest` ends the definition of the table it is given.
fn tables(dialect: Dialect, rest: fn(&str) -> String) -> String {
    let create = |table| {
        format!(
            "DROP TABLE IF EXISTS {table};
             CREATE TABLE {table} (id INTEGER PRIMARY KEY, tenant TEXT, cents INTEGER) {};
             WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000)
             INSERT INTO {table} SELECT i, 'hot', 0 FROM n;",
            rest(table)
        )
    };
    ["watched", "plain"].map(create).concat() + &WATCHED.install_sql(dialect)
}

fn postgres() -> Result<PostgresServer, String> {
    require("pgbench")?;
    let server = PostgresServer::new();
    server.sql("postgres", &tables(Dialect::Postgres, |_| String::new()));
    server.sql("postgres", "VACUUM ANALYZE");
    Ok(server)
}

/// Runs a script as prepared statements.
fn pgbench_script(server: &PostgresServer, script: &str, length: &str) -> f64 {
    let folder = scratch();
    let path = folder.path().join("script");
    fs::write(&path, script).expect("the folder is writable");
    let script = format!("-f{}", path.display());
    pgbench(&["-Mprepared", &script, length, &server.url("postgres")])
}

/// Runs 16 clients, none of which may fail, and gives transactions a second.
fn pgbench(arguments: &[&str]) -> f64 {
    let mut command = Command::new("pgbench");
    command.args(["-n", "-c16", "-j2"]).args(arguments);
    let done = command.output().expect("it is installed");
    let summary = String::from_utf8_lossy(&done.stdout);
    let has_failures =
        summary.contains("failed transactions") && !summary.contains("failed transactions: 0 ");
    assert!(done.status.success() && !has_failures, "{done:?}");
    let rate = summary
        .split("tps = ")
        .nth(1)
        .and_then(|it| it.split(' ').next()?.parse().ok());
    rate.expect("pgbench tells its rate")
}

/// The median of `measure` on the watched table, and on the plain one.
fn on_both_tables(rounds: usize, measure: impl Fn(&str) -> f64) -> Figures {
    let contenders = [(OURS, "watched"), (PLAIN, "plain")];
    let measure = &measure;
    race(
        rounds,
        contenders
            .map(|(name, table)| contender(name, move || measure(table)))
            .into(),
    )
}

fn rate_row(kind: &str, figures: Figures) -> Row {
    let share = 100.0 * figures[0].1 / figures[1].1;
    let row = Row::new(
        format!("Transactions a second, {kind}"),
        Unit::Count,
        figures,
    );
    row.target(
        format!("at least 80% of: {PLAIN}"),
        Unit::Percent.show(share),
        share >= 80.0,
    )
}

/// pgbench's own tables and scripts. At its default scale all accounts are of one branch.
/// The server's files are in the system's temporary folder, which must be on a disk.
fn durable(_: &Options) -> Outcome {
    require("pgbench")?;
    let server = PostgresServer::new();
    for database in ["watched", "plain"] {
        let url = server.new_store(database);
        let done = Command::new("pgbench").args(["-i", &url]).output();
        assert!(done.is_ok_and(|it| it.status.success()));
    }
    let accounts = Watch::table("pgbench_accounts").by("bid");
    server.sql("watched", &accounts.install_sql(Dialect::Postgres));
    server.sql("postgres", "ALTER SYSTEM RESET fsync");
    server.stop();
    server.start();
    assert_eq!(server.sql("postgres", "SHOW fsync"), "on");
    let row = |script: &str| {
        let rate = |database: &str| pgbench(&["-T1", "-b", script, &server.url(database)]);
        rate_row(script, on_both_tables(5, rate))
    };
    Ok(vec![row("tpcb-like"), row("simple-update")])
}

fn writes(_: &Options) -> Outcome {
    let server = postgres()?;
    server.sql(
        "postgres",
        "CREATE TABLE history (id integer, at timestamptz)",
    );
    let rates = TRANSACTIONS.map(|(kind, lines)| {
        let script = format!("\\set id random(1, 100000)\n{}\n", lines.join("\n"));
        let figures = on_both_tables(5, |table| {
            pgbench_script(&server, &script.replace(":table", table), "-T1")
        });
        rate_row(kind, figures)
    });

    let bulk = |title| {
        let figures = on_both_tables(5, |table| {
            server.sql("postgres", &format!("VACUUM {table}"));
            let update = format!("UPDATE {table} SET cents = cents + 1");
            let timed =
                format!("{update}; SELECT extract(epoch FROM clock_timestamp() - now()) * 1e9");
            server
                .sql("postgres", &timed)
                .parse()
                .expect("it is a number")
        });
        Row::new(title, Unit::Nanoseconds, figures).at_most(1.5, PLAIN)
    };
    let whole = bulk("An update of 100,000 rows");
    let partition = |table: &str| {
        format!("PARTITION BY RANGE (id); CREATE TABLE {table}_part PARTITION OF {table} DEFAULT")
    };
    server.sql("postgres", &tables(Dialect::Postgres, partition));
    Ok(rates
        .into_iter()
        .chain([whole, bulk("The same on a partitioned table")])
        .collect())
}

fn runtime() -> Runtime {
    Builder::new_current_thread()
        .enable_all()
        .build()
        .expect("a runtime can be made")
}

/// `version` must stay the same while it is timed.
fn read_row(title: &str, version: impl Fn() -> String, lookup: impl Fn(i32) -> String) -> Row {
    let (expected, id) = (version(), Cell::new(0));
    let read_version = || {
        assert_eq!(version(), expected);
        1
    };
    let read_row = || {
        id.set((id.get() + 7919) % 100_000);
        assert_eq!(lookup(id.get() + 1), "hot");
        1
    };
    let contenders = vec![
        contender(OURS, || per_call(read_version)),
        contender(LOOKUP, || per_call(read_row)),
    ];
    Row::new(title, Unit::Nanoseconds, race(ROUNDS, contenders)).at_most(2.0, LOOKUP)
}

/// The same through a pool of sqlx, with its default options.
macro_rules! read_row_on {
    ($title:expr, $runtime:expr, $pool:expr) => {
        read_row(
            $title,
            || {
                $runtime
                    .block_on(WATCHED.rows($pool, "hot"))
                    .expect("the watch is in order")
            },
            |id| {
                $runtime
                    .block_on(query_scalar(BY_KEY).bind(id).fetch_one($pool))
                    .expect("the row is there")
            },
        )
    };
}

fn reads(_: &Options) -> Outcome {
    let (server, runtime) = (postgres()?, runtime());
    let _context = runtime.enter();
    let pool = &runtime
        .block_on(PgPool::connect(&server.url("postgres")))
        .expect("the server is up");
    let new = read_row_on!("A version, on a new watch", runtime, pool);

    // 16 clients make 625 calls of 100 transactions, half of them under REPEATABLE READ.
    let procedure = "CREATE PROCEDURE write(client integer) LANGUAGE plpgsql AS $$ BEGIN
        FOR turn IN 1..100 LOOP
            IF client % 2 = 0 THEN COMMIT; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;
            ELSE COMMIT; END IF;
            UPDATE watched SET cents = cents + 1 WHERE id = 1000 * client + turn;
        END LOOP; END $$";
    server.sql("postgres", procedure);
    pgbench_script(&server, "CALL write(:client_id);", "-t625");
    assert_eq!(
        server.sql("postgres", "SELECT sum(cents) FROM watched"),
        "1000000"
    );
    let worn = read_row_on!("A version, after a million transactions", runtime, pool);

    let size =
        "SELECT pg_total_relation_size(oid) FROM pg_class WHERE relname LIKE 'vcache%stamps'";
    let size = server
        .sql("postgres", size)
        .parse()
        .expect("it is a number");
    Ok(vec![
        new,
        worn,
        Row::new("The watch's table by then", Unit::Bytes, [(OURS, size)]),
    ])
}

fn sqlite(_: &Options) -> Outcome {
    let (folder, runtime) = (scratch(), runtime());
    let _context = runtime.enter();
    let file = folder.path().join("db");
    let db = rusqlite::Connection::open(&file).expect("the folder is writable");
    let run = |sql: &str| db.execute_batch(sql).expect("the SQL is right");
    run("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL");
    run(&tables(Dialect::Sqlite, |_| String::new()));

    // The least that any trigger costs.
    run("CREATE TABLE idle (id INTEGER PRIMARY KEY, tenant TEXT, cents INTEGER); INSERT INTO idle SELECT * FROM plain;
         CREATE TRIGGER idle AFTER UPDATE ON idle BEGIN SELECT 1 WHERE 0; END");

    let one = on_both_tables(ROUNDS, |table| {
        let sql = format!("UPDATE {table} SET cents = cents + 1 WHERE id = 7");
        let mut update = db.prepare(&sql).expect("the SQL is right");
        per_call(|| update.execute([]).expect("the file is writable"))
    });
    // These are the million writes.
    let update = |(name, table)| {
        contender(name, move || {
            time(|| run(&format!("UPDATE {table} SET cents = cents + 1")))
        })
    };
    let tables = [
        (OURS, "watched"),
        (PLAIN, "plain"),
        ("an empty trigger", "idle"),
    ];
    let bulk = race(10, tables.map(update).into());

    let pool = SqlitePool::connect_with(SqliteConnectOptions::new().filename(&file));
    let pool = &runtime.block_on(pool).expect("the file is there");
    let text = |sql: &str, value: &dyn rusqlite::ToSql| {
        let row = db
            .prepare_cached(sql)
            .and_then(|mut it| it.query_row([value], |row| row.get(0)));
        row.expect("the SQL is right")
    };
    let version = WATCHED.version_sql(Dialect::Sqlite);
    let mut rows = vec![
        Row::new("A transaction of one statement", Unit::Nanoseconds, one),
        Row::new("An update of 100,000 rows", Unit::Nanoseconds, bulk).at_most(1.5, PLAIN),
        read_row_on!("A version after a million writes, by sqlx", runtime, pool),
        read_row(
            "The same by rusqlite",
            || text(&version, &"hot"),
            |id| text(BY_KEY, &id),
        ),
    ];

    // With a unique index that lacks the tenant, a version counts the tenant's rows.
    run("UPDATE watched SET tenant = id WHERE id > 1000;
         CREATE INDEX by_tenant ON watched (tenant); CREATE UNIQUE INDEX by_id ON watched (id)");
    run(&WATCHED.install_sql(Dialect::Sqlite));
    rows.push(read_row_on!(
        "A version that counts 1,000 rows, by sqlx",
        runtime,
        pool
    ));
    Ok(rows)
}
