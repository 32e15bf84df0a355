//! Calls the script that keeps records, and walks the keys of whole tables.

use std::{collections::HashSet, mem, sync::Arc};

use cache_core::{
    Error,
    backend::{Address, Encoding, Found, Put, Record, Tables},
};
use redis::FromRedisValue;

use super::{
    cluster::{Cluster, ask},
    keys::{Keys, shard_of},
    request::{Lua, Request},
};
use crate::{
    address::{Digest, check_record, key_digest},
    log::{now, random},
    remote::{in_requests, pool::Lane, put_size},
};

/// The most bytes in a value and its basis. Redis serves no one else while it copies them.
const MAX_VALUE: usize = 64 << 20;
const KEYS_PER_SCAN: usize = 1000;
const KEYS_PER_SCRIPT: usize = 256;
const BYTES_PER_SCRIPT: usize = 1 << 20;
/// `SCAN` repeats keys when the server's table shrinks, but only those just before its cursor.
const RECENT_KEYS: usize = 1 << 16;

/// A key, value, encoding, basis, moment and expiry.
type Row = (Vec<u8>, Vec<u8>, u8, Vec<u8>, u64, String);

pub(super) struct Records {
    cluster: Arc<Cluster>,
    script: Lua,
    keys: Keys,
    /// In milliseconds.
    retention: u64,
}

impl Records {
    pub(super) fn new(cluster: Arc<Cluster>, keys: Keys, retention: u64) -> Self {
        Self {
            cluster,
            script: Lua::new(include_str!("records.lua")),
            keys,
            retention,
        }
    }

    pub(super) fn get(&self, at: &[Address<'_>]) -> Result<Vec<Found>, Error> {
        at.iter().try_for_each(Address::check)?;
        let answers = self.send_all(at, |at| at.key.len(), |at| self.request("get", at))?;
        let found =
            |(other_freshness, mut rows): (bool, Vec<Row>)| match rows.pop().and_then(decode) {
                Some((_, record)) => Found::Record(record),
                None if other_freshness => Found::OtherFreshness,
                None => Found::Nothing,
            };
        Ok(answers.into_iter().map(found).collect())
    }

    pub(super) fn put(&self, puts: &[Put<'_>]) -> Result<Vec<bool>, Error> {
        for put in puts {
            check_record(&put.at, put.record, MAX_VALUE)?;
        }
        self.send_all(
            puts,
            put_size,
            |Put {
                 at,
                 record,
                 replaces,
             }| {
                let expiry = record.expires_at.map(time).unwrap_or_default();
                self.request("put", at)
                    .with((time(*replaces), random()))
                    .with((&record.value, record.encoding as u8, &record.basis))
                    .with((time(record.moment), expiry))
            },
        )
    }

    pub(super) fn remove(&self, at: &Address<'_>) -> Result<(), Error> {
        at.check()?;
        self.cluster.send(Lane::Work, &self.request("remove", at))
    }

    pub(super) fn clear(&self, tables: Tables<'_>) -> Result<(), Error> {
        self.walk(tables, |shard, records| {
            self.call_on_many("clear", tables, shard, records)
        })
    }

    pub(super) fn scan(
        &self,
        tables: Tables<'_>,
        visit: &mut dyn FnMut(&Address<'_>, Record),
    ) -> Result<(), Error> {
        self.walk(tables, |shard, mut records| {
            while !records.is_empty() {
                let (taken, table, tenant, freshness, rows): (
                    usize,
                    String,
                    String,
                    String,
                    Vec<Row>,
                ) = self.call_on_many("scan", tables, shard, records)?;
                records = records.get(taken..).unwrap_or_default();
                for (key, record) in rows.into_iter().filter_map(decode) {
                    let at = Address {
                        table: &table,
                        tenant: &tenant,
                        freshness: &freshness,
                        read_at: 0,
                        key: &key,
                    };
                    visit(&at, record);
                }
            }
            Ok(())
        })
    }

    /// Gives `each` a shard's key with some of its records' keys, until all were given once.
    fn walk(
        &self,
        tables: Tables<'_>,
        mut each: impl FnMut(&str, &[String]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let pattern = self.keys.pattern(tables);
        for server in self.cluster.primaries()? {
            let (mut cursor, mut recent) = (0_u64, Recent::default());
            loop {
                let scan = (cursor, "MATCH", &pattern, "COUNT", KEYS_PER_SCAN);
                let mut keys: Vec<String>;
                (cursor, keys) = ask(&server, &Request::command("SCAN").with(scan))?;
                keys.retain(|key| recent.insert(key));
                keys.sort_unstable();
                let groups = keys.chunk_by(|a, b| shard_of(a) == shard_of(b));
                for keys in groups.flat_map(|group| group.chunks(KEYS_PER_SCRIPT)) {
                    let shard = shard_of(&keys[0]);
                    each(shard, &keys[usize::from(keys[0] == shard)..])?;
                }
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    fn send_all<'a, T, A: FromRedisValue>(
        &self,
        batch: &[T],
        size: impl Fn(&T) -> usize,
        request: impl Fn(&T) -> Request<'a>,
    ) -> Result<Vec<A>, Error> {
        in_requests(batch, size, |part| {
            let requests: Vec<_> = part.iter().map(&request).collect();
            self.cluster.send_all(Lane::Work, &requests)
        })
    }

    fn request(&self, action: &str, at: &Address<'_>) -> Request<'_> {
        Request::script(&self.script, &self.keys.shard_and_record(at))
            .with((action, at.table, at.tenant, at.freshness))
            .with((time(at.read_at), at.key, time(now()), self.retention))
    }

    fn call_on_many<T: FromRedisValue>(
        &self,
        action: &str,
        tables: Tables<'_>,
        shard: &str,
        records: &[String],
    ) -> Result<T, Error> {
        let mut keys = vec![shard];
        keys.extend(records.iter().map(String::as_str));
        let (Tables::Named(name) | Tables::Prefixed(name)) = tables;
        let whole = matches!(tables, Tables::Named(_));
        let request = Request::script(&self.script, &keys);
        let request = request.with((action, name, whole, BYTES_PER_SCRIPT));
        self.cluster.send(Lane::Work, &request)
    }
}

fn time(nanoseconds: u64) -> String {
    format!("{nanoseconds:020}")
}

/// A record in an encoding of a later release is a miss.
fn decode((key, value, encoding, basis, moment, expiry): Row) -> Option<(Vec<u8>, Record)> {
    let record = Record {
        value,
        encoding: Encoding::from_number(encoding)?,
        basis,
        moment,
        expires_at: expiry.parse().ok(),
    };
    Some((key, record))
}

/// At least the last `RECENT_KEYS` keys.
#[derive(Default)]
struct Recent {
    newer: HashSet<Digest>,
    older: HashSet<Digest>,
}

impl Recent {
    /// Says whether `key` is new.
    fn insert(&mut self, key: &str) -> bool {
        if self.newer.len() == RECENT_KEYS {
            self.older = mem::take(&mut self.newer);
        }
        let digest = key_digest(key.as_bytes());
        self.newer.insert(digest) && !self.older.contains(&digest)
    }
}
