//! A store follows the slots of a Cluster as they move, and outlives the node in its URL.

use cache_core::backend::Tables;

use crate::{
    sample::{assert_invalidation_outlasts, at, end, put, value, values},
    servers::{RedisCluster, RedisServer, Server, eventually, free_port},
    site::open,
};

fn owner<'a>(cluster: &'a RedisCluster, pattern: &str) -> &'a RedisServer {
    let mut nodes = cluster.nodes.iter();
    nodes
        .find(|node| !node.command(&["KEYS", pattern]).is_empty())
        .unwrap()
}

#[test]
#[ignore = "needs redis-server"]
fn records_are_found_during_and_after_a_migration() {
    let cluster = RedisCluster::new();
    let store = &*open(&cluster.new_store("shop"));
    put(store, &at("t", "k"), "v");
    let from = owner(&cluster, "*");
    let to = cluster
        .nodes
        .iter()
        .find(|node| node.port != from.port)
        .unwrap();
    let keys = from.command(&["KEYS", "*"]);
    let keys: Vec<_> = keys.lines().collect();
    let slot = from.command(&["CLUSTER", "KEYSLOT", keys[0]]);
    let [from_id, to_id] = [from, to].map(|node| node.command(&["CLUSTER", "MYID"]));
    to.command(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &from_id]);
    from.command(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]);
    let (port, password) = (to.port.to_string(), RedisServer::PASSWORD);
    let migrate = [
        "MIGRATE",
        "127.0.0.1",
        &port,
        "",
        "0",
        "30000",
        "AUTH",
        password,
        "KEYS",
    ];
    from.command(&[&migrate, &keys[..]].concat());
    assert_eq!(value(store, &at("t", "k")).unwrap(), "v");
    for node in [to, from] {
        node.command(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id]);
    }
    assert_eq!(value(store, &at("t", "k")).unwrap(), "v");

    let tables: Vec<_> = (10..40).map(|table| table.to_string()).collect();
    tables
        .iter()
        .for_each(|table| put(store, &at(table, "k"), table));
    assert!(
        cluster
            .nodes
            .iter()
            .all(|node| node.command(&["DBSIZE"]) != "0")
    );
    store.clear(Tables::Named("t")).unwrap();
    assert_eq!(values(store, Tables::Prefixed("")), tables);
}

#[test]
#[ignore = "needs redis-server"]
fn a_failover_is_followed_and_revives_nothing() {
    let cluster = RedisCluster::new();
    let nowhere = format!(
        "redis://:{}@127.0.0.1:{}",
        RedisServer::PASSWORD,
        free_port()
    );
    end(&*open(&format!(
        "{nowhere}?node=127.0.0.1:{}",
        cluster.nodes[0].port
    )));
    let primary = owner(&cluster, "*{log}");
    let replica = cluster.replica_of(primary);
    let store = &*open(&primary.url());
    let made = end(store);
    assert_invalidation_outlasts(store, || {
        primary.crash();
        assert!(store.changes(None).is_err());
        replica.command(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    });
    let changes = eventually("the replica answers", || store.changes(Some(made)).ok());
    assert_ne!(changes.position.epoch, made.epoch);
}
