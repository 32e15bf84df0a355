//! Seeded writers whose transactions overlap, against a reader that compares with the database.
//!
//! The writers take turns, so a seed always gives the same run. Each statement also goes to a twin
//! database with no watch, and must end the same way there: the triggers add no failure and no wait.

use fastrand::Rng;
use sqlx::{AssertSqlSafe, Connection, PgConnection, SqliteConnection, raw_sql};
use versioned_cache::sql::Dialect;

use crate::db::{Db, PRICES, Pool};

const TENANTS: [&str; 4] = ["a", "b", "c", "d"];
const STEPS: usize = 500;
const COLUMNS: &str =
    "tenant TEXT, cents INTEGER, owner INTEGER REFERENCES owners ON DELETE CASCADE";

enum Writer {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

impl Writer {
    async fn new(db: &Db) -> Self {
        // Nobody else moves while a writer has its turn, so any wait would last for ever.
        let (mut writer, impatient) = match &db.pool {
            Pool::Postgres(..) => {
                let connection = PgConnection::connect(&db.url()).await.unwrap();
                (Self::Postgres(connection), "SET lock_timeout = 20")
            }
            Pool::Sqlite(pool, _) => (
                Self::Sqlite(pool.acquire().await.unwrap().detach()),
                "PRAGMA busy_timeout = 0",
            ),
        };
        writer.run(impatient).await.unwrap();
        writer
    }

    /// The number of rows that were written, or the error's code. `COPY` has its data after a `<`.
    async fn run(&mut self, sql: &str) -> Result<u64, String> {
        let query = raw_sql(AssertSqlSafe(sql));
        let done = match (self, sql.split_once(" < ")) {
            (Self::Postgres(connection), Some((copy, data))) => {
                async {
                    let mut copy = connection.copy_in_raw(copy).await?;
                    copy.send(data.as_bytes()).await?;
                    copy.finish().await
                }
                .await
            }
            (Self::Postgres(connection), None) => {
                query.execute(connection).await.map(|it| it.rows_affected())
            }
            (Self::Sqlite(connection), _) => query.execute(connection).await.map(|_| 0),
        };
        done.map_err(|error| {
            error
                .as_database_error()
                .and_then(|it| it.code())
                .expect(sql)
                .into()
        })
    }
}

/// A writer on the watched database and its twin, which do the same.
struct Pair {
    writers: [Writer; 2],
    is_open: bool,
    has_savepoint: bool,
}

impl Pair {
    async fn run(&mut self, sql: &str) -> bool {
        let [watched, twin] = &mut self.writers;
        let outcome = watched.run(sql).await;
        assert_eq!(outcome, twin.run(sql).await, "{sql}");
        let is_conflict = |code: &String| {
            ["23", "40", "55P03"].iter().any(|it| code.starts_with(it))
                || code.len() < 5 && code != "1"
        };
        assert!(
            outcome.as_ref().err().is_none_or(is_conflict),
            "{outcome:?}: {sql}"
        );
        outcome.is_ok()
    }

    async fn end(&mut self, how: &str) {
        if std::mem::take(&mut self.is_open) {
            self.has_savepoint = false;
            self.run(how).await;
        }
    }

    /// Takes a turn, and tells whether that may have committed something.
    async fn step(&mut self, random: &mut Rng, dialect: Dialect) -> bool {
        match (self.is_open, random.u8(..10)) {
            (false, ..7) => {
                let level = random
                    .choice(["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
                    .unwrap();
                let begin = format!("BEGIN ISOLATION LEVEL {level}; SELECT 1");
                self.is_open = self
                    .run(if dialect == Dialect::Postgres {
                        &begin
                    } else {
                        "BEGIN"
                    })
                    .await;
            }
            (true, ..3) => {
                self.end("COMMIT").await;
                return true;
            }
            (true, 3) if self.has_savepoint => drop(self.run("ROLLBACK TO s").await),
            (true, 3) => self.end("ROLLBACK").await,
            (true, 4) => self.has_savepoint = self.run("SAVEPOINT s").await,
            (is_open, _) => {
                if !self.run(&write(random, dialect)).await {
                    self.end("ROLLBACK").await;
                }
                return !is_open;
            }
        }
        false
    }
}

fn write(random: &mut Rng, dialect: Dialect) -> String {
    let (id, other, cents, owner) = (
        random.u8(..30),
        random.u8(..30),
        random.u16(..),
        random.u8(..3),
    );
    let tenant = random.choice(TENANTS).unwrap();
    let row =
        format!("prices (id, tenant, cents, owner) VALUES ({id}, '{tenant}', {cents}, {owner})");
    match (random.u8(..14), dialect) {
        (0, _) => format!("INSERT INTO {row}"),
        (1..=3, _) => format!(
            "INSERT INTO {row} ON CONFLICT (id) DO UPDATE SET tenant = '{tenant}', cents = {cents}"
        ),
        (4, _) => format!("UPDATE prices SET cents = {cents} WHERE id % 9 = {id} % 9"),
        (5, _) => format!("UPDATE prices SET tenant = '{tenant}' WHERE id = {id}"),
        (6, _) => format!("UPDATE prices SET tenant = NULL WHERE id = {id}"),
        (7, _) => format!("UPDATE prices SET id = {other} WHERE id = {id}"),
        (8, _) => format!("DELETE FROM prices WHERE id = {id}"),
        (9, _) => {
            format!("DELETE FROM owners WHERE id = {owner}; INSERT INTO owners VALUES ({owner})")
        }
        (10..=11, Dialect::Postgres) => {
            format!("COPY prices (id, tenant, cents) FROM STDIN < {id}\t{tenant}\t{cents}\n")
        }
        (_, Dialect::Postgres) => format!("UPDATE direct SET cents = {cents} WHERE id = {id}"),
        (10, _) => format!("INSERT OR IGNORE INTO {row}"),
        (11, _) => format!("UPDATE OR REPLACE prices SET id = {other} WHERE id = {id}"),
        _ => format!("REPLACE INTO {row}"),
    }
}

/// `changes` need the table to themselves.
async fn check(seed: u64, databases: [Db; 2], schema: &str, changes: &[&str]) {
    println!("seed {seed}");
    let [db, twin] = &databases;
    for db in &databases {
        db.run(&format!("CREATE TABLE owners (id INTEGER PRIMARY KEY); INSERT INTO owners VALUES (0), (1), (2); {schema}")).await;
    }
    db.install(&PRICES).await.unwrap();
    let mut pairs = Vec::new();
    for _ in 0..if db.dialect() == Dialect::Postgres {
        4
    } else {
        2
    } {
        let writers = [Writer::new(db).await, Writer::new(twin).await];
        pairs.push(Pair {
            writers,
            is_open: false,
            has_savepoint: false,
        });
    }

    let (mut random, mut answers, mut news) =
        (Rng::with_seed(seed), TENANTS.map(|_| Vec::new()), 0);
    for step in 0..STEPS {
        let may_have_changed = if step % 50 == 0 {
            for pair in &mut pairs {
                pair.end("COMMIT").await;
            }
            let change = changes[step / 50 % changes.len()];
            db.run(change).await;
            twin.run(change).await;
            true
        } else {
            let at = random.usize(..pairs.len());
            pairs[at].step(&mut random, db.dialect()).await
        };
        for (tenant, last) in TENANTS.into_iter().zip(&mut answers) {
            let answer = db.prices(tenant).await;
            assert_eq!(answer, db.truth(tenant).await, "{tenant} at step {step}");
            assert!(
                db.runs() == 0 || may_have_changed,
                "{tenant} missed at step {step}"
            );
            news += usize::from(answer != *last);
            *last = answer;
        }
    }
    assert!(news > 20, "only {news} answers were new");
}

#[tokio::test]
async fn on_sqlite() {
    let changes = [
        "ALTER TABLE prices RENAME cents TO former; ALTER TABLE prices ADD cents DEFAULT 1; ALTER TABLE prices DROP former",
        "VACUUM",
        "DELETE FROM prices",
    ];
    for (seed, key, rest) in [
        (1, "INTEGER", ""),
        (2, "BIGINT", ""),
        (3, "INTEGER", "WITHOUT ROWID"),
    ] {
        let schema = format!("CREATE TABLE prices (id {key} PRIMARY KEY, {COLUMNS}) {rest}");
        check(
            seed,
            [Db::sqlite().await, Db::sqlite().await],
            &schema,
            &changes,
        )
        .await;
    }
}

const CHANGES: [&str; 3] = [
    "ALTER TABLE prices ADD IF NOT EXISTS note TEXT",
    "DROP VIEW direct; ALTER TABLE prices ALTER cents TYPE bigint USING cents + 1; CREATE VIEW direct AS TABLE target",
    "TRUNCATE prices",
];

/// `direct` writes to `target`, which is the table or one of its partitions.
async fn check_postgres(seed: u64, schema: &str, target: &str, changes: &[&str]) {
    let schema = format!(
        "CREATE TABLE prices (id INTEGER PRIMARY KEY, {COLUMNS}) {schema}; CREATE VIEW direct AS TABLE {target}"
    );
    let changes: Vec<_> = CHANGES
        .iter()
        .chain(changes)
        .map(|it| it.replace("target", target))
        .collect();
    let changes: Vec<_> = changes.iter().map(String::as_str).collect();
    check(
        seed,
        [Db::postgres().await, Db::postgres().await],
        &schema,
        &changes,
    )
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_a_plain_table_of_postgres() {
    let in_replica_mode =
        "SET LOCAL session_replication_role = replica; UPDATE prices SET cents = cents + 1";
    for seed in [4, 5] {
        check_postgres(seed, "", "prices", &[in_replica_mode]).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_a_partitioned_table_of_postgres() {
    let schema =
        "PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF prices FOR VALUES FROM (0) TO (15);
                  CREATE TABLE high PARTITION OF prices DEFAULT";
    let changes = [
        "ALTER TABLE prices DETACH PARTITION high; UPDATE high SET cents = 0; ALTER TABLE prices ATTACH PARTITION high DEFAULT",
        "TRUNCATE low",
        "DROP TABLE high; CREATE TABLE high PARTITION OF prices DEFAULT",
    ];
    for seed in [6, 7] {
        check_postgres(seed, schema, "low", &changes).await;
    }
}
