//! The store on Redis: one server or a Cluster.

mod cluster;
mod history;
mod keys;
mod leases;
mod log;
mod node;
mod records;
mod request;
mod url;

use std::{fmt, sync::Arc, time::Duration};

use cache_core::{
    Error,
    backend::{
        Address, Backend, Changes, Found, Lease, Mark, Pace, Position, Put, Record, Stamps, Tables,
    },
};

use self::{cluster::Cluster, keys::Keys, leases::LeaseKeys, log::Log, records::Records};
use crate::{
    address::put_one,
    remote::{Patience, invalid, leases::Leases, stamps_in_chunks},
};

const DEFAULT_PREFIX: &str = "vcache";
const DAY: u64 = 24 * 3600;

/// The settings of a [`Redis`] store that aren't in its URL.
#[derive(Clone, Debug)]
pub struct RedisOptions {
    /// What every key begins with, in place of the URL's `prefix`.
    pub prefix: Option<String>,
    /// How long a record lasts after it was last written or read.
    pub retention: Duration,
    /// The time limits.
    pub patience: Patience,
}

impl Default for RedisOptions {
    fn default() -> Self {
        Self {
            prefix: None,
            retention: Duration::from_secs(30 * DAY),
            patience: Patience::default(),
        }
    }
}

/// Records, the invalidation log and leases in Redis.
pub struct Redis {
    label: String,
    patience: Patience,
    log: Log,
    records: Records,
    leases: Leases,
}

impl Redis {
    /// Checks the URL and the options. The first request connects.
    pub fn open(url: &str, options: &RedisOptions) -> Result<Self, Error> {
        options.patience.check()?;
        if !(1..=36_500 * DAY).contains(&options.retention.as_secs()) {
            return Err(invalid("the retention must be from 1 second to 100 years"));
        }
        let retention = options.retention.as_millis() as u64;
        let target = url::parse(url)?;
        let prefix = options.prefix.as_ref().or(target.prefix.as_ref());
        let prefix = prefix.map_or(DEFAULT_PREFIX, String::as_str);
        let keys = Keys::new(prefix)?;
        let label = format!("{}, prefix {prefix:?}", target.first.addr());
        let database = target.first.redis_settings().db();
        let cluster = Arc::new(Cluster::new(target, options.patience)?);
        Ok(Self {
            label,
            patience: options.patience,
            log: Log::new(Arc::clone(&cluster), database, keys.log(), retention),
            records: Records::new(Arc::clone(&cluster), keys.clone(), retention),
            leases: Leases::start(Arc::new(LeaseKeys { cluster, keys }))?,
        })
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Redis({})", self.label)
    }
}

impl Backend for Redis {
    fn get(&self, at: &Address<'_>) -> Result<Found, Error> {
        Ok(self.records.get(&[*at])?.pop().unwrap_or(Found::Nothing))
    }

    fn put(&self, at: &Address<'_>, record: &Record, replaces: u64) -> Result<bool, Error> {
        put_one(self, at, record, replaces)
    }

    fn get_many(&self, at: &[Address<'_>]) -> Result<Vec<Found>, Error> {
        self.records.get(at)
    }

    fn put_many(&self, puts: &[Put<'_>]) -> Result<Vec<bool>, Error> {
        self.records.put(puts)
    }

    fn remove(&self, at: &Address<'_>) -> Result<(), Error> {
        self.records.remove(at)
    }

    fn clear(&self, tables: Tables<'_>) -> Result<(), Error> {
        self.records.clear(tables)
    }

    fn scan(
        &self,
        tables: Tables<'_>,
        visit: &mut dyn FnMut(&Address<'_>, Record),
    ) -> Result<(), Error> {
        self.records.scan(tables, visit)
    }

    fn create(&self) -> Result<(), Error> {
        self.log.changes(None).map(drop)
    }

    fn changes(&self, since: Option<Position>) -> Result<Changes, Error> {
        self.log.changes(since)
    }

    fn invalidate(&self, since: Option<Position>, marks: &[Mark]) -> Result<Changes, Error> {
        self.log.invalidate(since, marks)
    }

    fn stamps(&self, marks: &[Mark]) -> Result<Stamps, Error> {
        stamps_in_chunks(marks, |chunk| self.log.stamps(chunk))
    }

    fn lease(&self, name: u128) -> Result<Option<Box<dyn Lease>>, Error> {
        self.leases.take(name)
    }

    fn pace(&self) -> Pace {
        self.patience.pace()
    }
}
