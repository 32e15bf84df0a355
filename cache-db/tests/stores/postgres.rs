//! PostgreSQL keeps the cache over a clean restart, and starts an epoch when it goes back in time.

use versioned_cache::{Cache, SqlStore};

use crate::{
    sample::{assert_invalidation_outlasts, at, end, is_valid, put, value},
    servers::{PostgresServer, Server, eventually},
    site::{GENEROUS, open},
};

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn a_named_cache_loses_nothing_over_a_restart_in_the_middle_of_a_job() {
    let server = PostgresServer::new();
    let store = SqlStore::postgres_builder(server.new_store("shop")).timeout(GENEROUS);
    let cache = Cache::builder("job")
        .memory_kb(1)
        .store(store.open().unwrap());
    let cache = cache.build().unwrap();
    let item = |key: u32| format!("{key:0100}");
    (0..50).for_each(|key| cache.insert(("item", key), &item(key)).unwrap());
    server.stop();
    assert!(cache.insert(("item", 50), &item(50)).is_err());
    server.start();
    for key in 50..100 {
        eventually("it is stored", || {
            cache.insert(("item", key), &item(key)).ok()
        });
    }
    for key in 0..100 {
        assert_eq!(cache.get(("item", key)), Some(item(key)));
    }
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn a_clean_restart_and_a_vacuum_keep_the_cache() {
    let server = PostgresServer::new();
    let store = &*open(&server.new_store("shop"));
    let made = end(store);
    put(store, &at("t", "k"), "v");
    store.invalidate(None, &[7]).unwrap();
    server.sql("shop", "VACUUM (FULL, FREEZE)");
    server.stop();
    server.start();
    assert!(is_valid(store, made, 8) && !is_valid(store, made, 7));
    assert_eq!(value(store, &at("t", "k")).unwrap(), "v");
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn search_paths_keep_stores_apart() {
    let server = PostgresServer::new();
    let url = server.new_store("shop");
    server.sql("shop", "CREATE SCHEMA other");
    let (store, other) = (
        &*open(&url),
        &*open(&format!("{url}?options=-csearch_path%3Dother")),
    );
    let made = end(store);
    put(other, &at("t", "k"), "v");
    other.invalidate(None, &[7]).unwrap();
    assert!(value(store, &at("t", "k")).is_none() && is_valid(store, made, 7));
    assert_eq!(
        server.sql("shop", "SELECT count(*) FROM other.versioned_cache_records"),
        "1"
    );
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn a_restored_dump_or_a_truncated_log_revives_nothing() {
    let server = PostgresServer::new();
    let store = &*open(&server.new_store("shop"));
    end(store);
    assert_invalidation_outlasts(store, server.dump("shop"));
    assert_invalidation_outlasts(store, || {
        server.sql("shop", "TRUNCATE versioned_cache_marks");
    });
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn a_failover_to_a_lagging_standby_revives_nothing() {
    let primary = PostgresServer::new();
    let url = primary.new_store("shop");
    end(&*open(&url));
    let standby = primary.lagging_standby();
    assert!(open(&standby.url("shop")).changes(None).is_err());
    let both = format!(
        ",127.0.0.1:{}/shop?target_session_attrs=read-write",
        standby.port
    );
    assert_invalidation_outlasts(&*open(&url.replace("/shop", &both)), || {
        primary.crash();
        standby.sql("postgres", "SELECT pg_promote()");
    });
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn a_full_log_forgets_its_oldest_marks_and_says_so() {
    let server = PostgresServer::new();
    let store = &*open(&server.new_store("shop"));
    let start = end(store);
    let oldest = store
        .invalidate(None, &Vec::from_iter(0..1024))
        .unwrap()
        .position;
    // Stands for two million more marks, which would take a minute to log.
    let pad = "UPDATE versioned_cache_log
               SET marks = marks + 2097152 - 1024, written_by = pg_current_xact_id()::xid";
    server.sql("shop", pad);
    store.invalidate(None, &Vec::from_iter(2000..3024)).unwrap();
    assert_eq!(
        server.sql("shop", "SELECT min(mark) FROM versioned_cache_marks"),
        "2000"
    );
    assert!(!is_valid(store, start, 5) && is_valid(store, oldest, 5));
    assert_eq!(store.changes(Some(start)).unwrap().marks, None);
    assert_eq!(
        store.changes(Some(oldest)).unwrap().marks.unwrap().len(),
        1024
    );
}
