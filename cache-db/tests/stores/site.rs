//! A place for a store, and the macros that run the same cases on each kind of store.

use std::{path::Path, thread, time::Duration};

use cache_core::backend::Backend;
use cache_db::{Patience, Postgres, Redis, RedisOptions, Sqlite};
use cache_disk::DiskStore;
use rusqlite::{Connection, OptionalExtension};

use crate::servers::{Server, psql};

/// So that a loaded machine is not taken for a fault.
pub(crate) const GENEROUS: Duration = Duration::from_secs(30);

/// An empty store of a case's own.
pub(crate) struct Site<'a> {
    /// A URL, or the path of an SQLite file or of a folder.
    pub(crate) location: String,
    server: Option<&'a dyn Server>,
}

impl Site<'_> {
    /// Each call stands for another process.
    pub(crate) fn open(&self) -> Box<dyn Backend> {
        open(&self.location)
    }

    /// The folder that holds the store's file or folder.
    pub(crate) fn folder(&self) -> &Path {
        Path::new(&self.location).parent().unwrap()
    }

    /// Runs a statement on an SQL store, and returns the number that it gives, if any.
    pub(crate) fn sql(&self, sql: &str) -> String {
        if self.server.is_some() {
            return psql(&self.location, sql);
        }
        let database = Connection::open(&self.location).unwrap();
        let number = database.query_row(sql, [], |row| row.get::<_, i64>(0));
        number
            .optional()
            .unwrap()
            .map(|number| number.to_string())
            .unwrap_or_default()
    }

    pub(crate) fn server(&self) -> &dyn Server {
        self.server.expect("this case needs a server")
    }
}

pub(crate) fn open(location: &str) -> Box<dyn Backend> {
    open_with_timeout(location, GENEROUS)
}

pub(crate) fn open_with_timeout(location: &str, timeout: Duration) -> Box<dyn Backend> {
    let patience = Patience {
        timeout,
        ..Patience::default()
    };
    if location.starts_with("postgres") {
        Box::new(Postgres::open(location, patience).unwrap())
    } else if location.starts_with("redis") {
        let options = RedisOptions {
            patience,
            ..RedisOptions::default()
        };
        Box::new(Redis::open(location, &options).unwrap())
    } else if location.ends_with(".sqlite") {
        Box::new(Sqlite::open(location.as_ref()).unwrap())
    } else {
        Box::new(DiskStore::open(location).unwrap())
    }
}

pub(crate) type Case = (&'static str, fn(&Site));

/// `name` is that of the store's file or folder.
pub(crate) fn run_in_files(name: &str, cases: &[Case]) {
    let folder = tempfile::tempdir().unwrap();
    run(cases, |index| Site {
        location: format!("{}/{index}/{name}", folder.path().display()),
        server: None,
    });
}

pub(crate) fn run_on_server(server: &dyn Server, cases: &[Case]) {
    run(cases, |index| Site {
        location: server.new_store(&format!("case_{index}")),
        server: Some(server),
    });
}

/// Each case has a thread of its name, which a panic's message then shows.
fn run<'a>(cases: &[Case], site: impl Fn(usize) -> Site<'a>) {
    let mut failed = Vec::new();
    for (index, &(name, case)) in cases.iter().enumerate() {
        let (site, thread) = (site(index), thread::Builder::new().name(name.into()));
        let outcome =
            thread::scope(|scope| thread.spawn_scoped(scope, || case(&site)).unwrap().join());
        failed.extend(outcome.err().map(|_| name));
    }
    assert!(failed.is_empty(), "these cases failed: {failed:#?}");
}

/// Makes a test for each listed kind of store. Its cases share a server, which is slow to start.
macro_rules! on_stores {
    (@file $kind:ident $name:literal) => {
        #[test]
        fn $kind() {
            crate::site::run_in_files($name, CASES);
        }
    };
    (@server $kind:ident $reason:literal $server:ident $($options:expr)?) => {
        #[test]
        #[ignore = $reason]
        fn $kind() {
            crate::site::run_on_server(&crate::servers::$server::new($($options)?), CASES);
        }
    };
    (@disk) => { on_stores!(@file disk "shards"); };
    (@sqlite) => { on_stores!(@file sqlite "cache.sqlite"); };
    (@postgres) => { on_stores!(@server postgres "needs PostgreSQL's programs" PostgresServer); };
    (@redis) => { on_stores!(@server redis "needs redis-server" RedisServer &[]); };
    (@redis_cluster) => { on_stores!(@server redis_cluster "needs redis-server" RedisCluster); };
    ([$($kind:ident),+] $($case:ident,)+) => {
        const CASES: &[crate::site::Case] = &[$((stringify!($case), $case)),+];
        $(on_stores!(@$kind);)+
    };
}

macro_rules! on_every_store {
    ($($cases:tt)+) => { on_stores!([disk, sqlite, postgres, redis, redis_cluster] $($cases)+); };
}

macro_rules! on_every_server {
    ($($cases:tt)+) => { on_stores!([postgres, redis, redis_cluster] $($cases)+); };
}
