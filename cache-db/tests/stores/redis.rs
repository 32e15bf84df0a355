//! Redis may lose any key or go back in time, and no invalidation is lost silently.

use std::time::Duration;

use cache_core::{
    ErrorKind,
    backend::{Backend, Record, Tables},
};
use cache_db::{Redis, RedisOptions};

use crate::{
    sample::{assert_invalidation_outlasts, at, end, is_valid, now, put, record, value, values},
    servers::{RedisServer, Server},
    site::open,
};

const LOG: &str = "vcache:1:{log}";

fn keys(server: &RedisServer, pattern: &str) -> Vec<String> {
    let keys = server.command(&["KEYS", pattern]);
    keys.lines().map(String::from).collect()
}

fn seconds_left(server: &RedisServer, key: &str) -> i64 {
    server.command(&["TTL", key]).parse().unwrap()
}

#[test]
#[ignore = "needs redis-server"]
fn a_flushed_evicted_or_trimmed_log_revives_nothing() {
    let server = RedisServer::new(&[]);
    let store = &*open(&server.url());
    let faults: [&[&str]; 6] = [
        &["FLUSHALL"],
        &["DEL", LOG],
        &["ZREMRANGEBYRANK", LOG, "0", "0"],
        &["ZREMRANGEBYSCORE", LOG, "0", "+inf"],
        &["SET", LOG, "of another type"],
        &["SCRIPT", "FLUSH"],
    ];
    for fault in faults {
        assert_invalidation_outlasts(store, || drop(server.command(fault)));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn an_evicted_shard_takes_its_records() {
    let server = RedisServer::new(&[]);
    let store = &*open(&server.url());
    put(store, &at("t", "old"), "old");
    server.command(&["DEL", &keys(&server, "*}")[0]]);
    put(store, &at("t", "new"), "new");
    assert_eq!(value(store, &at("t", "old")), None);
    assert_eq!(values(store, Tables::Named("t")), ["new"]);
    store.clear(Tables::Named("t")).unwrap();
    assert_eq!(keys(&server, "*"), [""; 0]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_promoted_replica_starts_an_epoch() {
    let (primary, replica) = (RedisServer::new(&[]), RedisServer::new(&[]));
    replica.command(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()]);
    replica.wait_for(&["INFO", "replication"], "master_link_status:up");
    let (made, store) = (end(&*open(&primary.url())), &*open(&replica.url()));
    replica.wait_for(&["KEYS", "*"], LOG);
    assert!(
        store
            .changes(None)
            .unwrap_err()
            .to_string()
            .contains("replica")
    );
    replica.command(&["REPLICAOF", "NO", "ONE"]);
    assert!(!is_valid(store, made, 7));
}

#[test]
#[ignore = "needs redis-server"]
fn a_restart_from_an_older_append_only_file_revives_nothing() {
    let server = RedisServer::new(&["--appendonly", "yes", "--appendfsync", "no"]);
    let store = &*open(&server.url());
    end(store);
    server.command(&["CONFIG", "SET", "appendonly", "no"]);
    assert_invalidation_outlasts(store, || {
        server.crash();
        server.start();
        assert_eq!(server.command(&["ZCARD", LOG]), "1");
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_full_server_refuses_records_but_takes_invalidations() {
    let server = RedisServer::new(&[]);
    let store = &*open(&server.url());
    put(store, &at("t", "k"), "v");
    server.command(&["CONFIG", "SET", "maxmemory", "1"]);
    let refusal = store.put(&at("t", "k"), &record("w"), 0).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Full, "{refusal}");
    assert_invalidation_outlasts(store, || {});
    assert_eq!(value(store, &at("t", "k")).unwrap(), "v");
}

#[test]
#[ignore = "needs redis-server"]
fn every_key_expires_and_use_puts_that_off() {
    let server = RedisServer::new(&[]);
    let options = RedisOptions {
        retention: Duration::from_secs(10_000),
        ..RedisOptions::default()
    };
    let store = Redis::open(&server.url(), &options).unwrap();
    let dated = Record {
        expires_at: Some(now() + 500_000_000_000),
        ..record("dated")
    };
    store.put(&at("t", "dated"), &dated, 0).unwrap();
    put(&store, &at("t", "k"), "v");
    let (made, _lease) = (
        store.invalidate(None, &[1]).unwrap(),
        store.lease(1).unwrap(),
    );
    let hundreds_left = || {
        let left = keys(&server, "*")
            .into_iter()
            .map(|key| seconds_left(&server, &key));
        let mut left: Vec<_> = left.map(|left| (left + 99).div_euclid(100)).collect();
        left.sort_unstable();
        left
    };
    assert_eq!(hundreds_left(), [1, 5, 100, 100, 200]);
    for key in keys(&server, "*{[sl][ho]*") {
        server.command(&["EXPIRE", &key, "200"]);
    }
    assert!(value(&store, &at("t", "k")).is_some() && value(&store, &at("t", "dated")).is_some());
    assert_eq!(end(&store), made.position);
    assert_eq!(hundreds_left(), [1, 5, 100, 100, 200]);
}

#[test]
#[ignore = "needs redis-server"]
fn prefixes_keep_stores_apart_without_the_keys_command() {
    let server = RedisServer::new(&["--rename-command", "KEYS", ""]);
    let stores = ["a", "a*", "a:1:", "[a]", ""].map(|prefix| open(&server.new_store(prefix)));
    let made = end(&*stores[0]);
    server.command(&["SET", "a:unrelated", "kept"]);
    stores
        .iter()
        .for_each(|store| put(&**store, &at("t", "k"), "v"));
    for store in stores.iter().rev() {
        assert!(is_valid(&*stores[0], made, 1));
        assert_eq!(values(&**store, Tables::Prefixed("")), ["v"]);
        store.clear(Tables::Prefixed("")).unwrap();
        store.invalidate(None, &[1]).unwrap();
        assert_eq!(value(&**store, &at("t", "k")), None);
    }
    assert_eq!(server.command(&["GET", "a:unrelated"]), "kept");
}

#[test]
#[ignore = "needs redis-server"]
fn a_full_log_forgets_its_oldest_marks_and_says_so() {
    let server = RedisServer::new(&[]);
    let store = &*open(&server.url());
    let start = end(store);
    let oldest = store.invalidate(None, &[u64::MAX]).unwrap().position;
    for marks in Vec::from_iter(0..1 << 20).chunks(1 << 14) {
        assert!(is_valid(store, start, u64::MAX - 1));
        store.invalidate(None, marks).unwrap();
    }
    assert_eq!(server.command(&["ZCARD", LOG]), ((1 << 20) + 1).to_string());
    assert!(!is_valid(store, start, u64::MAX) && is_valid(store, oldest, u64::MAX));
}
