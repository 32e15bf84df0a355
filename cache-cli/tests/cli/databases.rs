//! The command on real databases, where it never prints a password.

use cache_core::backend::Backend;
use cache_db::{Postgres, Redis, Sqlite};

use crate::{
    run::{command, feed, vcache},
    servers::{PostgresServer, RedisServer, Server, free_port},
};

fn check_commands(location: &str, witness: &dyn Backend) {
    witness.create().unwrap();
    let before = witness.changes(None).unwrap().position;
    vcache(location, "set users acme v1 a one").text();
    vcache(location, "set users other v1 a two").text();
    assert_eq!(vcache(location, "get users acme v1 a").text(), "one");
    vcache(location, "invalidate user 7").text();
    let changes = witness.changes(Some(before)).unwrap();
    assert_eq!(changes.marks.unwrap().len(), 2);

    let stats = vcache(location, "stats --json").json();
    let users = &stats["tables"]["users"];
    assert_eq!([&users["tenants"], &users["records"]], [2, 2]);
    assert_eq!(stats["invalidations"], changes.position.sequence);
    assert_eq!(vcache(location, "gc").code, 2);
    vcache(location, "clear users").text();
    assert_eq!(vcache(location, "export").text(), "");
}

fn check_secrecy(url: &str, password: &str) {
    let run = vcache(url.replace(password, "wrong-word"), "stats");
    assert!(
        run.code == 3 && !run.errors.contains("wrong-word"),
        "{run:?}"
    );
}

#[test]
fn it_works_on_redis() {
    let server = RedisServer::new(&[]);
    let url = server.new_store("cli");
    check_commands(&url, &Redis::open(&url, &Default::default()).unwrap());
    check_secrecy(&url, RedisServer::PASSWORD);
}

#[test]
fn it_works_on_postgresql() {
    let server = PostgresServer::new();
    let url = server.new_store("cli");
    check_commands(&url, &Postgres::open(&url, Default::default()).unwrap());
    check_secrecy(&url, PostgresServer::PASSWORD);
}

#[test]
fn it_works_on_sqlite() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("cache.db");
    check_commands(file.to_str().unwrap(), &Sqlite::open(&file).unwrap());
}

#[test]
fn a_url_that_is_wrong_or_misplaced_is_not_repeated() {
    let dir = tempfile::tempdir().unwrap();
    let url = format!("redis://:hunter2@127.0.0.1:{}", free_port());
    let runs = [
        vcache(dir.path(), &format!("stats {url}")),
        vcache(dir.path(), &format!("stats --json={url}")),
        vcache(dir.path(), &format!("invalidate {url} user")),
        vcache(dir.path(), &url),
        vcache(url.replace("redis", "reddis"), "stats"),
        vcache(url.replace("://", ":/"), "stats"),
        vcache(format!("{url}x"), "invalidate user"),
        vcache("host=127.0.0.1 password=hunter2", "stats"),
    ];
    for run in runs {
        assert!(
            run.code == 2 && !run.errors.contains("hunter2") && run.bytes.is_empty(),
            "{run:?}"
        );
    }
    let help = feed(command().env("VERSIONED_CACHE_DIR", &url).arg("help"), b"").text();
    assert!(!help.contains("hunter2"));
}
