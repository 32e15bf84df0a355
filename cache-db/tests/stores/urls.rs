//! Only a malformed URL is refused, and no password shows.

use std::time::Duration;

use cache_core::ErrorKind;
use cache_db::{Patience, Postgres, Redis, RedisOptions, Sqlite};
use versioned_cache::{RedisStore, SqlStore};

use crate::{
    sample::end,
    servers::{PostgresServer, RedisServer, free_port},
    site::open,
};

#[test]
fn a_malformed_url_is_refused_without_being_quoted() {
    let redis = [
        "",
        "127.0.0.1:1",
        "http://:hunter2@127.0.0.1:1",
        "redis://:hunter2@",
        "redis://:hunter2@127.0.0.1:port",
        "redis://:hunter2@127.0.0.1:1/database",
        "redis://user:1/hunter2@127.0.0.1:1",
        "redis://user:1?hunter2@127.0.0.1:1",
        "redis://user:1#hunter2@127.0.0.1:1",
        "redis://127.0.0.1,password=hunter2",
        "redis://127.0.0.1&password=hunter2",
        "redis://127.0.0.1:1?prefix=shop;password=hunter2",
        "redis://:hunter2@127.0.0.1:1?prefix={a}",
        "redis://:hunter2@127.0.0.1:1?node=no-port",
        "redis://:hunter2@127.0.0.1:1#insecure",
        "rediss://:hunter2@127.0.0.1:1?sslrootcert=/dev/null#insecure",
        "rediss://:hunter2@127.0.0.1:1?sslrootcert=/no/such/file",
    ];
    let postgres = [
        "",
        "host=127.0.0.1 password=hunter2",
        "mysql://user:hunter2@127.0.0.1:1/shop",
        "postgres://user:hunter2@/shop?host=a,b&port=1,2,3",
        "postgres://user:hunter2",
        "postgres://user:a@hunter2@127.0.0.1:1/shop",
        "postgres://127.0.0.1:1/shop?password=a@hunter2",
        "postgres://127.0.0.1:1/shop?password=a&hunter2=b",
        "postgres://127.0.0.1:1/shop?user=me@127.0.0.1&password=hunter2",
        "postgres://127.0.0.1:1/shop?user=me@127.0.0.1",
        "postgres://127.0.0.1;Password=hunter2",
        "postgres://127.0.0.1:1/shop&password=hunter2",
        "postgres://127.0.0.1:1/shop?user=me;password=hunter2",
        "postgres://user:hunter2@127.0.0.1:1/shop?sslmode=maybe",
        "postgres://user:hunter2@127.0.0.1:1/shop?sslrootcert=system&sslmode=prefer",
        "postgres://user:hunter2@127.0.0.1:1/shop?sslrootcert=/no/such/file",
    ];
    let redis = redis.map(|url| Redis::open(url, &RedisOptions::default()).expect_err(url));
    let postgres = postgres.map(|url| Postgres::open(url, Patience::default()).expect_err(url));
    for error in redis.iter().chain(&postgres) {
        assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
        assert!(!format!("{error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn a_setting_out_of_range_is_refused_and_builders_show_no_password() {
    let redis = RedisStore::builder("redis://:hunter2@127.0.0.1:1");
    let postgres = SqlStore::postgres_builder("postgres://user:hunter2@127.0.0.1:1");
    assert!(!format!("{redis:?} {postgres:?}").contains("hunter2"));
    let refusals = [
        (redis.clone().prefix("{shop}").open().err(), "prefix"),
        (
            redis.clone().retention(Duration::MAX).open().err(),
            "retention",
        ),
        (
            redis.clone().poll_interval(Duration::ZERO).open().err(),
            "poll interval",
        ),
        (
            postgres.clone().poll_interval(Duration::MAX).open().err(),
            "poll interval",
        ),
        (
            postgres.clone().max_connections(1).open().err(),
            "2 connections",
        ),
        (redis.timeout(Duration::ZERO).open().err(), "time-out"),
        (postgres.timeout(Duration::MAX).open().err(), "time-out"),
    ];
    for (error, cause) in refusals {
        assert!(error.unwrap().to_string().contains(cause));
    }
}

#[test]
fn what_cannot_be_an_sqlite_file_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for path in ["".as_ref(), ":memory:".as_ref(), folder.path()] {
        assert_eq!(
            Sqlite::open(path).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    }
}

#[test]
fn a_server_that_is_down_is_named_without_the_password() {
    let place = format!("127.0.0.1:{}", free_port());
    for url in [
        format!("redis://user:hunter2@{place}/3\n"),
        format!("postgresql://user:hunter2@{place}/shop\n"),
        format!("postgres://{place}?user=cache&password=hunter2"),
    ] {
        let store = open(&url);
        for text in [
            format!("{store:?}"),
            format!("{:?}", store.create().unwrap_err()),
        ] {
            assert!(text.contains(&place) && !text.contains("hunter2"), "{text}");
        }
    }
}

#[test]
#[ignore = "needs redis-server and PostgreSQL's programs"]
fn a_refused_password_does_not_show() {
    let (redis, postgres) = (RedisServer::new(&[]), PostgresServer::new());
    let wrong = [
        redis.url().replace(RedisServer::PASSWORD, "hunter2"),
        postgres
            .url("postgres")
            .replace(PostgresServer::PASSWORD, "hunter2"),
    ];
    for url in wrong {
        let error = open(&url).create().unwrap_err().to_string();
        assert!(
            error.contains("password") && !error.contains("hunter2"),
            "{error}"
        );
    }
    redis.command(&[
        "ACL",
        "SETUSER",
        "shop",
        "on",
        ">p@ss/word",
        "~vcache:*",
        "+@all",
        "-@dangerous",
        "+info",
    ]);
    let escaped = format!("redis://shop:p%40ss%2Fword@127.0.0.1:{}/2", redis.port);
    assert_ne!(end(&*open(&escaped)).epoch, 0);
    assert!(redis.command(&["INFO", "keyspace"]).contains("db2:keys=1"));
}
