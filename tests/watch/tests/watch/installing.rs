//! Installing, repairing and removing a watch, and the errors on the way, on both databases.

use versioned_cache::sql::{Dialect, Watch};

use crate::db::{CREATE_PRICES, Db, PRICES, assert_fails};

const ADVICE: &str =
    "call Watch::install, or run the SQL from `vcache watch prices --by tenant --dialect";

on_both!(
    many_install_at_once_and_again_with_no_change,
    a_missing_table_or_column_is_named_and_nothing_is_left_behind,
    any_missing_trigger_is_an_error_until_it_is_installed_again,
    a_rebuilt_table_is_an_error_and_then_has_new_versions,
    writes_go_on_when_another_column_takes_the_name,
    the_migration_and_its_reverse_may_be_repeated,
    names_and_values_stay_text,
);

async fn many_install_at_once_and_again_with_no_change(db: Db) {
    db.run(CREATE_PRICES).await;
    let install = |db: Db| async move {
        db.install(&PRICES).await.unwrap();
        db.versions().await
    };
    let installers = [(); 8].map(|()| tokio::spawn(install(db.clone())));
    let first = install(db.clone()).await;
    for installer in installers {
        assert_eq!(installer.await.unwrap(), first);
    }
    assert_eq!(install(db.clone()).await, first);
    assert_eq!(db.moved("DELETE FROM prices WHERE id = 1").await, "a*");
}

async fn a_missing_table_or_column_is_named_and_nothing_is_left_behind(db: Db) {
    db.run(CREATE_PRICES).await;
    db.run("CREATE VIEW cheap AS SELECT * FROM prices").await;
    for watch in [Watch::table("pricez"), Watch::table("pricez").by("tenant")] {
        assert_fails(db.install(&watch).await, "pricez");
        let message = db.all(&watch).await.unwrap_err().to_string();
        assert!(
            message.contains("pricez") && !message.contains("vcache"),
            "{message}"
        );
    }
    assert_fails(
        db.install(&Watch::table("prices").by("tennant")).await,
        "tennant",
    );
    assert_fails(db.install(&Watch::table("attic.prices")).await, "attic");
    assert_fails(db.install(&Watch::table("cheap")).await, "cheap");
    assert_fails(db.rows(&PRICES, "a").await, ADVICE);
    assert_eq!(db.objects().await, [""; 0]);
    db.run("UPDATE prices SET cents = 0").await;
}

async fn any_missing_trigger_is_an_error_until_it_is_installed_again(db: Db) {
    let db = db.with_prices().await;
    let (on, suffixes) = match db.dialect() {
        Dialect::Postgres => ("ON prices", &["row"][..]),
        _ => ("", &["move", "insert_over", "update_over"][..]),
    };
    for suffix in ["insert", "update", "delete"].iter().chain(suffixes) {
        let before = db.versions().await;
        db.run(&format!("DROP TRIGGER {}_{suffix} {on}", db.prefix().await))
            .await;
        assert_fails(db.rows(&PRICES, "a").await, ADVICE);
        db.install(&PRICES).await.unwrap();
        assert_eq!(db.moved_since(before).await, "abc*");
    }
}

async fn a_rebuilt_table_is_an_error_and_then_has_new_versions(db: Db) {
    let db = db.with_prices().await;
    for away in ["DROP TABLE prices", "ALTER TABLE prices RENAME TO former"] {
        let before = db.versions().await;
        db.run(&format!("{away}; {CREATE_PRICES}")).await;
        assert_fails(db.all(&PRICES).await, ADVICE);
        db.install(&PRICES).await.unwrap();
        assert_eq!(db.moved_since(before).await, "abc*");
        assert_eq!(db.moved("DELETE FROM prices WHERE id = 1").await, "a*");
    }
}

async fn writes_go_on_when_another_column_takes_the_name(db: Db) {
    let db = db.with_prices().await;
    db.run("ALTER TABLE prices RENAME tenant TO former; UPDATE prices SET cents = 1")
        .await;
    assert_fails(db.rows(&PRICES, "a").await, "tenant");
    db.run("ALTER TABLE prices ADD tenant TEXT DEFAULT 'c'")
        .await;
    if db.dialect() == Dialect::Sqlite {
        assert_fails(db.rows(&PRICES, "a").await, ADVICE);
        db.install(&PRICES).await.unwrap();
    }
    assert_eq!(db.moved("UPDATE prices SET cents = 2").await, "c*");
}

async fn the_migration_and_its_reverse_may_be_repeated(db: Db) {
    db.run(CREATE_PRICES).await;
    for (watch, last) in [
        (Watch::table("prices"), "SELECT 1"),
        (PRICES, "DROP TABLE prices"),
    ] {
        db.run(&watch.install_sql(db.dialect()).repeat(2)).await;
        db.all(&watch).await.unwrap();
        db.run(last).await;
        db.run(&watch.uninstall_sql(db.dialect()).repeat(2)).await;
        assert_eq!(db.objects().await, [""; 0]);
    }
    // Later releases must find a watch by these names.
    assert_eq!(
        db.with_prices().await.prefix().await,
        "vcache_watch_prices_tenant_016df773"
    );
}

async fn names_and_values_stay_text(db: Db) {
    let long = "ü".repeat(31).leak();
    let odd = [
        "Order",
        "a b",
        "价格",
        long,
        "x\"; DROP TABLE y; --",
        "it's `q`",
        "$code$ $install$ %s {name} \\",
        "new",
        "value",
        "buckets",
        "written",
    ];
    let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let mut cases = odd
        .map(|name| (Watch::table(name).by(name), quoted(name), quoted(name)))
        .to_vec();
    let schema = match db.dialect() {
        Dialect::Postgres => {
            db.run(r#"CREATE SCHEMA "My.$'s""#).await;
            r#""My.$'s""#
        }
        _ => "MAIN",
    };
    let typed: &str = format!(r#" {schema} . "a.b" "#).leak();
    cases.push((
        Watch::table(typed).by(r#""c.d""#),
        typed.into(),
        quoted("c.d"),
    ));

    for (watch, table, column) in cases {
        db.run(&format!("CREATE TABLE {table} ({column} TEXT)"))
            .await;
        assert_fails(db.all(&watch).await, "Watch::install");
        db.install(&watch).await.unwrap();
        let read = async || {
            [
                db.rows(&watch, "'); --").await.unwrap(),
                db.rows(&watch, "other").await.unwrap(),
            ]
        };
        let before = read().await;
        db.run(&format!("INSERT INTO {table} VALUES ('''); --')"))
            .await;
        let after = read().await;
        assert!(before[0] != after[0] && before[1] == after[1], "{table}");
        db.run(&watch.uninstall_sql(db.dialect())).await;
    }
    assert_eq!(db.objects().await, [""; 0]);
}
