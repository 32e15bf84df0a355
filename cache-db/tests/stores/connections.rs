//! A store makes do with the connections that it gets: few, pooled, or from a second host.

use std::{net::TcpListener, thread, time::Duration};

use cache_core::backend::{Backend, Tables};
use cache_db::{Patience, Postgres, Redis, RedisOptions};
use versioned_cache::{Cache, SqlStore};

use crate::{
    sample::{at, end, put, record, value, values},
    servers::{Pooler, PostgresServer, RedisServer, Server, eventually, psql},
    site::{GENEROUS, open, open_with_timeout},
};

/// Twelve threads use every kind of request, and none may fail.
fn crowd(store: &dyn Backend) {
    let start = end(store);
    thread::scope(|scope| {
        for number in 0..12 {
            scope.spawn(move || {
                let key = number.to_string();
                for round in 0..20 {
                    let _lease = store.lease((number * 100 + round).into()).unwrap().unwrap();
                    put(store, &at("t", &key), &round.to_string());
                    assert_eq!(value(store, &at("t", &key)), Some(round.to_string()));
                    store.invalidate(None, &[number * 100 + round]).unwrap();
                    assert_eq!(store.changes(None).unwrap().position.epoch, start.epoch);
                }
            });
        }
    });
    assert_eq!(
        store.changes(Some(start)).unwrap().marks.unwrap().len(),
        240
    );
    assert_eq!(values(store, Tables::Named("t")), ["19"; 12]);
    store.clear(Tables::Named("t")).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL's programs and pgbouncer"]
fn a_pooler_in_transaction_mode_serves_the_store_and_its_sessions_stay_as_they_were() {
    let server = PostgresServer::new();
    server.new_store("shop");
    server.sql(
        "shop",
        "ALTER DATABASE shop SET default_transaction_isolation = serializable",
    );
    crowd(&*open(&Pooler::new(&server, 3).url("shop")));

    let pooler = Pooler::new(&server, 1);
    let url = pooler.url("shop");
    let session = "SELECT pg_backend_pid(), (SELECT count(*) FROM pg_prepared_statements),
                          string_agg(name || '=' || setting, ' ' ORDER BY name)
                   FROM pg_settings WHERE name NOT LIKE 'plpgsql.%'";
    let before = psql(&url, session);
    assert!(before.contains(" transaction_isolation=serializable"));
    server.sql("shop", "DROP TABLE versioned_cache_leases");
    let store = &*open(&url);
    crowd(store);
    server.sql(
        "shop",
        "ALTER TABLE versioned_cache_records ADD CHECK (value <> 'refused')",
    );
    assert!(store.put(&at("t", "k"), &record("refused"), 0).is_err());
    assert_eq!(psql(&url, session), before);
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn statements_stay_prepared_in_a_session_of_our_own_until_one_is_missing() {
    let server = PostgresServer::new();
    let store = &*open(&server.new_store("shop"));
    let made = end(store);
    // Each write notes how many statements its session has. That of `drop` then takes them away.
    let spy = "CREATE TABLE seen (statements bigint);
        CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen SELECT count(*) FROM pg_prepared_statements;
            IF NEW.key = 'drop' THEN EXECUTE 'DEALLOCATE ' || (
                SELECT name FROM pg_prepared_statements WHERE statement LIKE '%xmin = written_by');
            END IF;
            RETURN NULL;
        END $$;
        CREATE TRIGGER spy AFTER INSERT ON versioned_cache_records FOR EACH ROW EXECUTE FUNCTION spy()";
    server.sql("shop", spy);
    put(store, &at("t", "drop"), "v");
    assert_eq!(store.changes(None).unwrap().position, made);
    put(store, &at("t", "later"), "v");
    assert_eq!(
        server.sql("shop", "SELECT sign(statements) FROM seen"),
        "1\n0"
    );
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn a_postgres_that_refuses_further_connections_starts_no_outage() {
    let server = PostgresServer::new();
    for limit in [4, 2] {
        let (user, password) = (format!("user_{limit}"), PostgresServer::PASSWORD);
        let create = format!("CREATE USER {user} PASSWORD '{password}' CONNECTION LIMIT {limit}");
        server.sql("postgres", &create);
        server.sql("postgres", &format!("CREATE DATABASE {user} OWNER {user}"));
        crowd(&*open(
            &server.url(&user).replace("cache:", &format!("{user}:")),
        ));
        let refusal = format!("too many connections for role \"{user}\"");
        assert!(server.log().contains(&refusal));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_refuses_further_connections_starts_no_outage() {
    let server = RedisServer::new(&["--maxclients", "2"]);
    crowd(&*open(&server.url()));
    let stats = eventually("a connection is free", || {
        server.try_command(&["INFO"]).ok()
    });
    assert!(!stats.contains("rejected_connections:0"));
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn a_store_opens_no_more_connections_than_it_may() {
    let server = PostgresServer::new();
    let store = SqlStore::postgres_builder(server.new_store("shop")).timeout(GENEROUS);
    let store = store.max_connections(2).open().unwrap();
    let cache = Cache::builder("crowd")
        .write_through()
        .store(store)
        .build()
        .unwrap();
    thread::scope(|scope| {
        for key in 0..12 {
            let cache = &cache;
            scope.spawn(move || {
                (0..20).for_each(|round| cache.insert((key, round), &round).unwrap())
            });
        }
    });
    let count = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'versioned-cache'";
    assert_eq!(server.sql("shop", count), "2");
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn a_host_that_is_silent_or_a_standby_is_passed_over() {
    let server = PostgresServer::new();
    let url = server.new_store("shop");
    let (made, standby) = (end(&*open(&url)), server.lagging_standby());
    // The system accepts connections for it.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let ports = [silent.local_addr().unwrap().port(), standby.port];
    let others = ports.map(|port| format!("127.0.0.1:{port},")).concat();
    let url = url.replace('@', &format!("@{others}"));
    let store = &*open_with_timeout(&url, Duration::from_secs(3));
    assert_eq!(store.changes(None).unwrap().position, made);

    server.drop_connections();
    assert_eq!(store.changes(None).unwrap().position, made);
    silent.set_nonblocking(true).unwrap();
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 1);
}

#[test]
#[ignore = "needs PostgreSQL's programs and pgbouncer"]
fn requests_that_time_out_on_a_lock_leave_no_session_behind() {
    let server = PostgresServer::new();
    let (direct, pooler) = (server.new_store("shop"), Pooler::new(&server, 4));
    put(&*open(&direct), &at("t", "k"), "v");
    let wait_for = |count: &str, event: &str| {
        let sql = format!("SELECT count(*) FROM pg_stat_activity WHERE wait_event = '{event}'");
        eventually(event, || (server.sql("shop", &sql) == count).then_some(()));
    };
    let lock = "DO $$ BEGIN LOCK versioned_cache_records; PERFORM pg_sleep(90);
                EXCEPTION WHEN query_canceled THEN END $$";
    thread::scope(|scope| {
        scope.spawn(|| server.sql("shop", lock));
        wait_for("1", "PgSleep");
        for url in [&direct, &pooler.url("shop")] {
            let store = &*open_with_timeout(url, Duration::from_millis(500));
            end(store);
            assert!(store.get(&at("t", "k")).is_err());
            end(store);
            assert!(store.put(&at("t", "k"), &record("w"), 0).is_err());
            wait_for("0", "relation");
        }
        server.sql(
            "shop",
            "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'",
        );
    });
    assert_eq!(value(&*open(&direct), &at("t", "k")).unwrap(), "v");
}

#[test]
#[ignore = "needs redis-server and PostgreSQL's programs"]
fn news_arrives_after_a_silence_in_which_the_server_has_hung_up() {
    let (postgres, redis) = (PostgresServer::new(), RedisServer::new(&["--timeout", "1"]));
    let urls = [postgres.new_store("shop"), redis.url()];
    postgres.sql(
        "shop",
        "ALTER DATABASE shop SET idle_session_timeout = '1s'",
    );
    let stores = urls.each_ref().map(|url| open(url));
    let before = stores.each_ref().map(|store| end(&**store));
    redis.wait_for(&["INFO", "clients"], "connected_clients:1\r");
    eventually("it hangs up", || {
        postgres
            .log()
            .contains("idle-session timeout")
            .then_some(())
    });
    for ((url, store), before) in urls.iter().zip(stores).zip(before) {
        open(url).invalidate(None, &[7]).unwrap();
        assert_eq!(store.changes(Some(before)).unwrap().marks, Some(vec![7]));
    }
}

#[test]
fn the_poll_interval_is_the_pace_of_the_engine() {
    let patience = Patience {
        poll: Duration::from_secs(7),
        ..Patience::default()
    };
    let options = RedisOptions {
        patience,
        ..Default::default()
    };
    let postgres = Postgres::open("postgres://127.0.0.1:1", patience).unwrap();
    let redis = Redis::open("redis://127.0.0.1:1", &options).unwrap();
    assert_eq!(
        [postgres.pace().poll, redis.pace().poll],
        [patience.poll; 2]
    );
}
