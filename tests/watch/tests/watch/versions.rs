//! Which writes move which versions, on both databases.

use sqlx::types::Uuid;
use versioned_cache::sql::{Dialect, Watch};

use crate::db::{CREATE_PRICES, Db, PRICES, on_pool};

on_both!(
    a_write_moves_the_values_that_its_rows_have_or_had,
    a_cached_function_runs_again_only_after_a_write_to_its_rows,
    a_watch_with_no_column_moves_with_any_row,
    a_change_of_columns_moves_every_version,
    integers_and_uuids_are_found_in_any_type_that_equals_them,
    bookkeeping_stays_bounded_however_many_values_come_and_go,
);

async fn a_write_moves_the_values_that_its_rows_have_or_had(db: Db) {
    let db = db.with_prices().await;
    db.run(
        "CREATE TABLE owners (id INTEGER PRIMARY KEY); INSERT INTO owners VALUES (1);
         ALTER TABLE prices ADD owner INTEGER REFERENCES owners ON DELETE CASCADE ON UPDATE CASCADE",
    )
    .await;
    for (sql, moved) in [
        ("INSERT INTO prices VALUES (4, 'a', 1, NULL)", "a*"),
        ("UPDATE prices SET cents = 5 WHERE id = 2", "b*"),
        ("UPDATE prices SET tenant = 'c' WHERE id = 4", "ac*"),
        ("UPDATE prices SET tenant = NULL WHERE id = 4", "c*"),
        ("INSERT INTO prices VALUES (5, NULL, 1, NULL)", "*"),
        (
            "INSERT INTO prices VALUES (1, 'b', 1, NULL) ON CONFLICT (id) DO UPDATE SET tenant = 'b'",
            "ab*",
        ),
        ("UPDATE prices SET cents = 1 WHERE id = 99", ""),
        ("BEGIN; DELETE FROM prices; ROLLBACK", ""),
        (
            "BEGIN; SAVEPOINT s; DELETE FROM prices; ROLLBACK TO s; DELETE FROM prices WHERE id = 1; COMMIT",
            "b*",
        ),
        ("UPDATE prices SET owner = 1 WHERE id = 3", "c*"),
        ("UPDATE owners SET id = 2", "c*"),
        ("DELETE FROM owners", "c*"),
        ("DELETE FROM prices", "b*"),
    ] {
        assert_eq!(db.moved(sql).await, moved, "{sql}");
    }
}

async fn a_cached_function_runs_again_only_after_a_write_to_its_rows(db: Db) {
    let db = db.with_prices().await;
    for (write, price, runs) in [
        ("SELECT 1", "1=10", 1),
        ("UPDATE prices SET cents = 21 WHERE id = 2", "1=10", 0),
        ("UPDATE prices SET cents = 11 WHERE id = 1", "1=11", 1),
    ] {
        db.run(write).await;
        assert_eq!(
            (db.prices("a").await, db.runs()),
            (vec![price.into()], runs)
        );
    }
}

async fn a_watch_with_no_column_moves_with_any_row(db: Db) {
    let whole = &Watch::table("prices");
    db.run(CREATE_PRICES).await;
    db.install(whole).await.unwrap();
    db.install(&PRICES).await.unwrap();
    for (sql, moves) in [
        ("INSERT INTO prices VALUES (4, NULL, 1)", true),
        ("UPDATE prices SET cents = 0 WHERE id = 99", false),
        ("UPDATE prices SET cents = 0", true),
        ("DELETE FROM prices WHERE id = 4", true),
    ] {
        let before = db.all(whole).await.unwrap();
        assert_eq!(db.moved(sql).await.contains('*'), moves);
        let after = db.all(whole).await.unwrap();
        assert_eq!(after != before, moves, "{sql}");
        assert_eq!(db.rows(whole, "a").await.unwrap(), after);
    }
}

async fn a_change_of_columns_moves_every_version(db: Db) {
    let db = db.with_prices().await;
    for sql in [
        "ALTER TABLE prices ADD tax INTEGER DEFAULT 7",
        "ALTER TABLE prices RENAME cents TO old; ALTER TABLE prices RENAME tax TO cents",
        "ALTER TABLE prices DROP old",
        "ALTER TABLE prices RENAME tenant TO t; DELETE FROM prices WHERE id = 2; ALTER TABLE prices RENAME t TO tenant",
        "ALTER TABLE prices RENAME TO p; DELETE FROM p WHERE id = 3; ALTER TABLE p RENAME TO prices",
    ] {
        assert_eq!(db.moved(sql).await, "abc*", "{sql}");
    }
    assert_eq!(db.moved("DELETE FROM prices").await, "a*");
}

async fn integers_and_uuids_are_found_in_any_type_that_equals_them(db: Db) {
    let [by_number, by_id] = ["number", "id"].map(|it| Watch::table("things").by(it));
    db.run("CREATE TABLE things (number BIGINT, id UUID)").await;
    db.install(&by_number).await.unwrap();
    db.install(&by_id).await.unwrap();
    let id = Uuid::from_u128(0xabcdef << 64);
    // One connection gets all these types for one query.
    let read = async || {
        on_pool!(db, pool => [
            by_number.all(pool).await,
            by_number.rows(pool, None::<i64>).await,
            by_number.rows(pool, -7i16).await,
            by_number.rows(pool, &-7i32).await,
            by_number.rows(pool, -7i64).await,
            by_number.rows(pool, -7.0).await,
            by_number.rows(pool, "-007").await,
            by_id.rows(pool, id).await,
            by_id.rows(pool, Uuid::nil()).await,
            by_number.rows(pool, i64::MAX).await,
        ])
        .map(Result::unwrap)
    };
    let before = read().await;
    let insert = "INSERT INTO things VALUES (-7, $1)";
    on_pool!(db, pool => drop(sqlx::query(insert).bind(id).execute(pool).await.unwrap()));
    let after = read().await;
    assert!(
        (0..8).all(|it| before[it] != after[it]),
        "{before:?} {after:?}"
    );
    assert_eq!((&before[8..], &after[0]), (&after[8..], &after[1]));
}

async fn bookkeeping_stays_bounded_however_many_values_come_and_go(db: Db) {
    let db = db.with_prices().await;
    let many = "WITH RECURSIVE n (i) AS (SELECT 10 UNION ALL SELECT i + 1 FROM n WHERE i < 40000)
                INSERT INTO prices SELECT i, 't' || i, 0 FROM n";
    // What `a` is filed under is cleared out afterwards, which must not bring its first version back.
    assert_eq!(db.moved("DELETE FROM prices WHERE id = 1").await, "a*");
    assert!(db.moved(many).await.contains('*'));
    let (suffix, bound) = match db.dialect() {
        Dialect::Postgres => ("stamps", 4_098),
        _ => ("values", 16_384),
    };
    let rows = db.count(&format!("{}_{suffix}", db.prefix().await)).await;
    assert!((1000..=bound).contains(&rows), "{rows}");
    assert_eq!(db.moved("DELETE FROM prices WHERE id = 2").await, "b*");
}
