//! Redis keeps the cache over a backup but not over a restart, and serves it without `INFO`.

use tracing::Level;

use crate::{
    child::Child,
    events::Events,
    sample::{assert_invalidation_outlasts, at, end, is_valid, put, value},
    servers::{RedisCluster, RedisServer, Server},
    site::{GENEROUS, open},
    tls::assert_refused,
};

const LOG: &str = "vcache:1:{log}";

fn replication_id(server: &RedisServer) -> String {
    let info = server.command(&["INFO", "replication"]);
    let id = info
        .lines()
        .find_map(|line| line.strip_prefix("master_replid:"));
    id.unwrap().into()
}

fn follow(replica: &RedisServer, primary: &RedisServer) {
    replica.command(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()]);
    replica.wait_for(&["INFO", "replication"], "master_link_status:up");
}

/// Waits until the server drops its backlog for replicas, at which it takes a new id.
fn drop_backlog(server: &RedisServer) {
    server.command(&["CONFIG", "SET", "repl-backlog-ttl", "1"]);
    server.wait_for(&["INFO", "replication"], "repl_backlog_active:0");
}

#[test]
#[ignore = "needs redis-server"]
fn a_backup_loses_nothing_and_restoring_it_revives_nothing() {
    let server = RedisServer::new(&[]);
    let start = || Child::at(&server.url(), GENEROUS, Some(GENEROUS));
    start().expect("item a old", "old (ran item)");
    let (store, first_id) = (&*open(&server.url()), replication_id(&server));
    let made = end(store);
    server.back_up();
    assert_ne!(replication_id(&server), first_id);
    start().expect("item a new", "old");
    drop_backlog(&server);
    assert_eq!(store.changes(Some(made)).unwrap().marks, Some(vec![]));

    start().expect("invalidate a", "done");
    server.crash();
    server.start();
    assert_eq!(server.command(&["ZCARD", LOG]), "1");
    server.back_up();
    start().expect("item a new", "new (ran item)");
}

#[test]
#[ignore = "needs redis-server"]
fn a_primary_that_has_copied_a_lagging_replica_revives_nothing() {
    let (primary, replica) = (RedisServer::new(&[]), RedisServer::new(&[]));
    let store = &*open(&primary.url());
    for forgets_promotion in [false, true] {
        end(store);
        follow(&replica, &primary);
        end(store);
        primary.command(&["SET", "copied", &forgets_promotion.to_string()]);
        replica.wait_for(&["GET", "copied"], &forgets_promotion.to_string());
        replica.command(&["REPLICAOF", "NO", "ONE"]);
        assert_invalidation_outlasts(store, || {
            follow(&primary, &replica);
            primary.command(&["REPLICAOF", "NO", "ONE"]);
            assert_eq!(primary.command(&["ZCARD", LOG]), "1");
            if forgets_promotion {
                drop_backlog(&primary);
            }
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_header_stays_as_the_first_release_reads_and_writes_it() {
    let server = RedisServer::new(&[]);
    let header = format!("42 {} 3 0 0", replication_id(&server));
    server.command(&["ZADD", LOG, "-1", &header]);
    let store = &*open(&server.url());
    let made = end(store);
    assert_eq!((made.epoch, made.sequence), (42, 3));
    server.back_up();
    store.invalidate(None, &[7]).unwrap();
    let header = server.command(&["ZRANGE", LOG, "0", "0"]);
    assert!(
        header.starts_with(&format!("42 {} ", replication_id(&server))),
        "{header}"
    );
    assert!(is_valid(store, made, 8) && !is_valid(store, made, 7));
}

#[test]
#[ignore = "needs redis-server"]
fn without_info_a_store_warns_once_and_works() {
    let (lone, cluster) = (
        RedisServer::new(&["--rename-command", "INFO", ""]),
        RedisCluster::new(),
    );
    for node in &cluster.nodes {
        node.command(&["ACL", "SETUSER", "default", "-info"]);
    }
    for server in [&lone as &dyn Server, &cluster] {
        let (url, warnings) = (server.new_store("shop"), Events::down_to(Level::WARN));
        let store = &*open(&url);
        tracing::subscriber::with_default(warnings.clone(), || {
            for table in ["a", "b", "c", "d"] {
                put(store, &at(table, "k"), table);
                assert_eq!(value(store, &at(table, "k")).unwrap(), table);
                assert_invalidation_outlasts(store, || {});
            }
        });
        assert_eq!(warnings.lines_with("").len(), 1);
        let start = || Child::at(&url, GENEROUS, Some(GENEROUS));
        start().expect("item a old", "old (ran item)");
        start().expect("item a new", "old");
        start().expect("invalidate a", "done");
        start().expect("item a new", "new (ran item)");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn without_info_a_backup_loses_nothing_and_a_restart_revives_nothing() {
    let server = RedisServer::new(&["--rename-command", "INFO", ""]);
    let urls = ["?prefix=a", "?prefix=b", "/1?prefix=a"].map(|rest| server.url() + rest);
    // Each is another process, so that none knows how far the log had come.
    let made = urls.each_ref().map(|url| end(&*open(url)));
    server.back_up();
    for (url, made) in urls.iter().zip(made) {
        assert!(is_valid(&*open(url), made, 7));
        open(url).invalidate(None, &[7]).unwrap();
    }
    server.crash();
    server.start();
    assert_eq!(server.command(&["ZCARD", "a:1:{log}"]), "1");
    for (url, made) in urls.iter().zip(made) {
        assert!(!is_valid(&*open(url), made, 7));
    }
    server.command(&[
        "REPLICAOF",
        "127.0.0.1",
        &RedisServer::new(&[]).port.to_string(),
    ]);
    assert_refused(&urls[0], "replica");
}
