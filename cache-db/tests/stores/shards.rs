//! The SQL stores reclaim dead rows, keep live ones, and know their schema's version.

use cache_core::backend::{Address, Record, Tables};

use crate::{
    sample::{assert_invalidation_outlasts, at, end, is_valid, now, put, record, value, values},
    site::Site,
};

on_stores! {
    [sqlite, postgres]
    sets_share_one_table,
    dead_rows_are_reclaimed,
    a_schema_of_another_version_is_left_alone,
    tampering_with_the_log_revives_nothing,
    dropped_tables_are_made_again,
}

fn rows(site: &Site, table: &str) -> i64 {
    site.sql(&format!("SELECT count(*) FROM versioned_cache_{table}"))
        .parse()
        .unwrap()
}

fn sets_share_one_table(site: &Site) {
    let store = &*site.open();
    put(store, &at("Cache A", "k"), "four");
    put(store, &at("Cache B", "k"), "other");
    let query = "SELECT length(value) FROM versioned_cache_records WHERE set_name = 'Cache A'";
    assert_eq!((rows(site, "records"), &*site.sql(query)), (2, "4"));
}

fn dead_rows_are_reclaimed(site: &Site) {
    let store = &*site.open();
    let expiring = |at| Record {
        expires_at: Some(at),
        ..record("dated")
    };
    store.put(&at("t", "far"), &expiring(u64::MAX), 0).unwrap();
    for key in (0..700).map(|key| key.to_string()) {
        put(store, &at("versioned", &key), "old");
        store.put(&at("t", &key), &expiring(now() - 1), 0).unwrap();
    }
    let newer = Address {
        freshness: "v2",
        read_at: 2,
        ..at("versioned", "k")
    };
    (0..100).for_each(|_| put(store, &newer, "new"));
    assert_eq!(values(store, Tables::Prefixed("")), ["dated", "new"]);
    assert_eq!((rows(site, "records"), rows(site, "shards")), (2, 2));
    store.clear(Tables::Prefixed("")).unwrap();
    assert_eq!((rows(site, "records"), rows(site, "shards")), (0, 0));
}

fn a_schema_of_another_version_is_left_alone(site: &Site) {
    put(&*site.open(), &at("t", "k"), "v");
    site.sql("UPDATE versioned_cache_schema SET version = 2");
    let store = site.open();
    let errors = [
        store.get(&at("t", "k")).err(),
        store.clear(Tables::Named("t")).err(),
    ];
    for error in errors
        .into_iter()
        .chain([store.invalidate(None, &[1]).err()])
    {
        assert!(error.unwrap().to_string().contains("schema has version 2"));
    }
    assert_eq!(rows(site, "records"), 1);
}

fn tampering_with_the_log_revives_nothing(site: &Site) {
    let store = &*site.open();
    for statement in [
        "DELETE FROM versioned_cache_marks WHERE mark = 7",
        "DELETE FROM versioned_cache_marks",
        "DELETE FROM versioned_cache_log",
        "UPDATE versioned_cache_log SET sequence = sequence - 1",
        "DROP TABLE versioned_cache_marks",
    ] {
        assert_invalidation_outlasts(store, || {
            site.sql(statement);
            end(store);
        });
    }
}

fn dropped_tables_are_made_again(site: &Site) {
    let store = &*site.open();
    let made = end(store);
    put(store, &at("t", "k"), "old");
    for table in ["records", "shards", "marks", "log", "schema"] {
        site.sql(&format!("DROP TABLE versioned_cache_{table}"));
    }
    end(store);
    put(store, &at("t", "k"), "new");
    assert_eq!(value(store, &at("t", "k")).unwrap(), "new");
    assert!(!is_valid(store, made, 1));
}
