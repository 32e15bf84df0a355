//! Conformance: a batch does what its elements would one by one. In a database it is one request.

use std::{fs, sync::Arc, thread, time::Duration};

use cache_core::{
    ErrorKind,
    backend::{Address, Backend, Found, MAX_NAME, Put, Record},
};

use crate::{
    relay::Relay,
    sample::{at, end, put, record},
    servers::{PostgresServer, RedisCluster, RedisServer, Server},
    site::{Site, open},
};

on_every_store! {
    each_element_has_its_own_outcome,
    large_values_and_long_batches_come_whole,
    overlapping_batches_never_deadlock,
}

fn names(count: usize) -> Vec<String> {
    (0..count).map(|name| name.to_string()).collect()
}

/// Writes `value` of each address in one batch, and reads them back in another.
fn round(store: &dyn Backend, all: &[Address<'_>], value: impl Fn(&Address<'_>) -> String) {
    let records: Vec<_> = all.iter().map(|at| record(&value(at))).collect();
    let puts = all.iter().zip(&records).map(|(&at, record)| Put {
        at,
        record,
        replaces: 0,
    });
    assert_eq!(
        store.put_many(&Vec::from_iter(puts)).unwrap(),
        vec![true; all.len()]
    );
    let expected: Vec<_> = records.into_iter().map(Found::Record).collect();
    assert!(store.get_many(all).unwrap() == expected);
}

fn label(at: &Address<'_>) -> String {
    format!("{} {:?}", at.table, at.key)
}

fn each_element_has_its_own_outcome(site: &Site) {
    let store = &*site.open();
    assert_eq!(
        store.get_many(&[at("a", "k"), at("b", "k")]).unwrap(),
        [Found::Nothing, Found::Nothing]
    );
    round(store, &[], label);
    let under = |table, freshness, read_at| Address {
        freshness,
        read_at,
        ..at(table, "k")
    };
    let dated = |moment| Record {
        moment,
        expires_at: Some(u64::MAX),
        ..record("dated")
    };
    put(store, &under("later", "2", 9), "kept");
    put(store, &under("earlier", "1", 1), "displaced");
    let (new, earlier, later) = (record("new"), dated(3), dated(5));
    let puts = [
        (at("twice", "k"), &later),
        (under("later", "1", 1), &new),
        (under("earlier", "2", 9), &new),
        (at("twice", "k"), &earlier),
    ];
    let puts = puts.map(|(at, record)| Put {
        at,
        record,
        replaces: record.moment,
    });
    assert_eq!(store.put_many(&puts).unwrap(), [true, false, true, false]);

    let asked = [
        at("absent", "k"),
        puts[2].at,
        at("twice", "other"),
        puts[1].at,
        puts[0].at,
        puts[2].at,
    ];
    let expected = [
        Found::Nothing,
        Found::Record(new.clone()),
        Found::Nothing,
        Found::OtherFreshness,
        Found::Record(later.clone()),
        Found::Record(new.clone()),
    ];
    assert_eq!(store.get_many(&asked).unwrap(), expected);

    let long = "t".repeat(MAX_NAME + 1);
    let too_long = Put {
        at: at(&long, "k"),
        ..puts[0]
    };
    let errors = [
        store.get_many(&[asked[0], too_long.at]).err(),
        store.put_many(&[puts[0], too_long]).err(),
    ];
    assert_eq!(
        errors.map(|error| error.unwrap().kind()),
        [ErrorKind::InvalidInput; 2]
    );
}

fn large_values_and_long_batches_come_whole(site: &Site) {
    let (store, keys) = (&*site.open(), names(4200));
    let all: Vec<_> = keys.iter().map(|key| at("t", key)).collect();
    round(store, &all, label);
    round(store, &all[..8], |at| {
        label(at).repeat(usize::from(at.key[0] % 2) << 18)
    });
}

fn overlapping_batches_never_deadlock(site: &Site) {
    let (store, tables) = (&*site.open(), names(20));
    thread::scope(|scope| {
        for shift in 0..4 {
            let mut all: Vec<_> = tables.iter().map(|table| at(table, "k")).collect();
            all.rotate_left(shift * 5);
            scope.spawn(move || (0..10).for_each(|_| round(store, &all, label)));
        }
    });
}

/// The round trips to write 100 records of as many tables, and to read them.
fn trips(relay: &Relay, store: &dyn Backend) -> usize {
    let tables = names(100);
    let all: Vec<_> = tables.iter().map(|table| at(table, "k")).collect();
    relay.fewest(|| round(store, &all, label))
}

#[test]
#[ignore = "needs redis-server and PostgreSQL's programs"]
fn a_batch_is_one_round_trip_and_an_idle_store_makes_none() {
    let servers: [&dyn Server; 2] = [&PostgresServer::new(), &RedisServer::new(&[])];
    for server in servers {
        let relay = Arc::<Relay>::default();
        let store = &*open(&relay.before(&server.new_store("shop")));
        assert_eq!(trips(&relay, store), 2);
        let since = Some(end(store));
        assert_eq!(relay.fewest(|| drop(store.changes(since).unwrap())), 1);
        assert_eq!(
            relay.fewest(|| drop(store.invalidate(since, &[1]).unwrap())),
            1
        );
        // Longer than the pause between renewals of leases.
        assert_eq!(
            relay.count(|| thread::sleep(Duration::from_millis(1500))),
            0
        );
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_batch_is_one_round_trip_to_each_node_of_a_cluster() {
    let (cluster, relay) = (RedisCluster::new(), Arc::<Relay>::default());
    let ports = cluster.nodes.iter().map(|node| {
        let port = relay.listen(node.port).to_string();
        node.command(&["CONFIG", "SET", "cluster-announce-port", &port]);
        port
    });
    for port in Vec::from_iter(ports) {
        cluster.nodes[0].wait_for(&["CLUSTER", "NODES"], &format!(":{port}@"));
    }
    assert_eq!(trips(&relay, &*open(&cluster.new_store("shop"))), 2 * 3);
}

#[test]
fn a_batch_is_one_transaction_in_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    let file = format!("{}/cache.sqlite", folder.path().display());
    // After a header of 32 bytes, each page has one of 24, whose second word is 0 unless it commits.
    let commits = || {
        let log = fs::read(format!("{file}-wal")).unwrap();
        let frames = log[32..].chunks(24 + 4096);
        frames.filter(|frame| frame[4..8] != [0; 4]).count()
    };
    let (store, keys) = (&*open(&file), names(100));
    put(store, &at("t", "first"), "v");
    let before = commits();
    round(
        store,
        &Vec::from_iter(keys.iter().map(|key| at("t", key))),
        label,
    );
    assert_eq!(commits(), before + 1);
}
