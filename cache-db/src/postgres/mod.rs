//! The store on PostgreSQL.

mod certificate;
mod connection;
mod environment;
mod hosts;
mod leases;
mod log;
mod parameters;
mod records;
mod runtime;
mod session;
mod statement;
mod tls;
mod url;

use std::{fmt, sync::Arc};

use cache_core::{
    Error,
    backend::{
        Address, Backend, Changes, Found, Lease, Mark, Pace, Position, Put, Record, Stamps, Tables,
    },
};

use self::{connection::Database, hosts::Hosts};
use crate::{
    address::put_one,
    remote::{Patience, in_requests, invalid, leases::Leases, put_size, stamps_in_chunks},
    shards::{self, Sweeper},
};

/// Records, the invalidation log and leases in a PostgreSQL database.
pub struct Postgres {
    database: Database,
    patience: Patience,
    sweeper: Sweeper,
    leases: Leases,
}

impl Postgres {
    /// Checks the URL, with what the environment adds to it. The first request connects, and
    /// creates the schema if it is missing.
    pub fn open(url: &str, patience: Patience) -> Result<Self, Error> {
        patience.check()?;
        let hosts = url::parse(url)
            .and_then(environment::complete)
            .and_then(Hosts::new);
        let hosts =
            hosts.map_err(|cause| invalid(format_args!("malformed PostgreSQL URL: {cause}")))?;
        let database = Database::new(hosts, patience)?;
        Ok(Self {
            leases: Leases::start(Arc::new(database.clone()))?,
            database,
            patience,
            sweeper: Sweeper::default(),
        })
    }
}

impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.database.label())
    }
}

impl Backend for Postgres {
    fn get(&self, at: &Address<'_>) -> Result<Found, Error> {
        Ok(self.get_many(&[*at])?.pop().unwrap_or(Found::Nothing))
    }

    fn put(&self, at: &Address<'_>, record: &Record, replaces: u64) -> Result<bool, Error> {
        put_one(self, at, record, replaces)
    }

    fn get_many(&self, at: &[Address<'_>]) -> Result<Vec<Found>, Error> {
        in_requests(at, |at| at.key.len(), |at| records::get(&self.database, at))
    }

    fn put_many(&self, puts: &[Put<'_>]) -> Result<Vec<bool>, Error> {
        in_requests(puts, put_size, |puts| {
            records::put(&self.database, puts, self.sweeper.owed_by(puts.len()))
        })
    }

    fn remove(&self, at: &Address<'_>) -> Result<(), Error> {
        records::remove(&self.database, at)
    }

    fn clear(&self, tables: Tables<'_>) -> Result<(), Error> {
        shards::clear(&self.database, tables)
    }

    fn scan(
        &self,
        tables: Tables<'_>,
        visit: &mut dyn FnMut(&Address<'_>, Record),
    ) -> Result<(), Error> {
        shards::scan(&self.database, tables, visit)
    }

    fn create(&self) -> Result<(), Error> {
        log::changes(&self.database, None).map(drop)
    }

    fn changes(&self, since: Option<Position>) -> Result<Changes, Error> {
        log::changes(&self.database, since)
    }

    fn invalidate(&self, since: Option<Position>, marks: &[Mark]) -> Result<Changes, Error> {
        log::invalidate(&self.database, since, marks)
    }

    fn stamps(&self, marks: &[Mark]) -> Result<Stamps, Error> {
        stamps_in_chunks(marks, |chunk| log::stamps(&self.database, chunk))
    }

    fn lease(&self, name: u128) -> Result<Option<Box<dyn Lease>>, Error> {
        self.leases.take(name)
    }

    fn pace(&self) -> Pace {
        self.patience.pace()
    }
}
