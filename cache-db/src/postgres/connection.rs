//! Connects to a host that takes writes, makes sure of the schema, and runs statements in the pool.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use cache_core::{Error, ErrorKind};
use tokio::task::AbortHandle;
use tokio_postgres::{Client, Config, Row};

use super::{
    hosts::Hosts,
    runtime::{Runtime, wait},
    session,
    statement::{self, Decoded, Prepared, Values, describe},
};
use crate::{
    remote::{
        Patience,
        pool::{Dial, Fault, Lane, Pool},
        transfer_time,
    },
    shards::SCHEMA_VERSION,
};

const TIMED_OUT: &str = "timed out waiting for an answer";
/// Creating the schema waits for the disk, and for others who are doing the same.
const SCHEMA_TIME: Duration = Duration::from_secs(10);

const WHAT_EXISTS: &str = "
    SELECT to_regclass('versioned_cache_schema') IS NOT NULL,
           (SELECT bool_and(to_regclass('versioned_cache_' || name) IS NOT NULL)
            FROM unnest('{schema,shards,records,log,marks,leases}'::text[]) name)
       AND (SELECT bool_and(to_regproc('versioned_cache_' || name) IS NOT NULL)
            FROM unnest('{forget,invalidate,put,sweep}'::text[]) name),
           current_setting('transaction_read_only')::boolean, pg_backend_pid()";

#[derive(Clone)]
pub(super) struct Database(pub(super) Arc<Pool<Server>>);

impl Database {
    pub(super) fn new(hosts: Hosts, patience: Patience) -> Result<Self, Error> {
        let server = Server {
            hosts,
            timeout: patience.timeout,
            begin: statement::begin(patience.timeout),
            is_pooled: AtomicBool::new(false),
            runtime: Runtime::start()?,
        };
        Ok(Self(Pool::new(server, patience)))
    }

    pub(super) fn label(&self) -> &str {
        self.0.dialer.label()
    }

    pub(super) fn error(&self, cause: &str) -> Error {
        self.0.error(ErrorKind::Store, cause)
    }

    /// Runs a statement that moves about `bytes`, and decodes each row.
    pub(super) fn query<T>(
        &self,
        lane: Lane,
        bytes: usize,
        sql: &'static str,
        values: Values<'_>,
        decode: impl Fn(&Row) -> Decoded<T>,
    ) -> Result<Vec<T>, Error> {
        let server = &self.0.dialer;
        let limit = server.timeout + transfer_time(bytes);
        let rows = self.0.run(lane, |connection| {
            let prepared = connection
                .prepared
                .as_mut()
                .filter(|_| !server.is_pooled.load(Relaxed));
            let rows = statement::run(&connection.client, prepared, &server.begin, sql, values);
            let rows = wait(limit, rows).ok_or_else(|| Fault::Away(TIMED_OUT.into()))?;
            rows.map_err(|cause| {
                server
                    .is_pooled
                    .fetch_or(statement::shows_pooler(&cause), Relaxed);
                statement::sort(&cause)
            })
        })?;
        let decoded: Decoded<_> = rows.iter().map(decode).collect();
        decoded.map_err(|cause| self.error(&describe(&cause)))
    }

    /// Runs a small statement, and says whether it returned a row.
    pub(super) fn execute(
        &self,
        lane: Lane,
        sql: &'static str,
        values: Values<'_>,
    ) -> Result<bool, Error> {
        Ok(!self.query(lane, 0, sql, values, |_| Ok(()))?.is_empty())
    }
}

pub(super) struct Server {
    hosts: Hosts,
    timeout: Duration,
    begin: String,
    /// Set on finding a pooler that had passed for the server itself.
    is_pooled: AtomicBool,
    runtime: Runtime,
}

pub(super) struct Connection {
    client: Client,
    /// `None` behind a pooler.
    prepared: Option<Prepared>,
    task: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Left alone, the task would wait for every answer that is still due.
        self.task.abort();
    }
}

impl Server {
    fn connect(&self, config: Config) -> Result<Connection, String> {
        let tls = self.hosts.tls.clone();
        let connecting = self.runtime.handle.spawn(async move {
            let (client, driver) = config.connect(tls).await?;
            Ok(Connection {
                client,
                prepared: None,
                task: tokio::spawn(driver).abort_handle(),
            })
        });
        let attempt = connecting.abort_handle();
        let outcome = wait(self.timeout, connecting);
        attempt.abort();
        let outcome = outcome
            .ok_or(TIMED_OUT)?
            .map_err(|cause| cause.to_string())?;
        outcome.map_err(|cause| describe(&cause))
    }

    fn prepare(&self, connection: &mut Connection) -> Result<(), String> {
        let client = &connection.client;
        let exists = finish(self.timeout, client.query_typed_one(WHAT_EXISTS, &[]))?;
        if exists.get(2) {
            return Err("the database takes no writes, as on a standby".into());
        }
        connection.prepared = session::is_own(client, exists.get(3)).then(Prepared::new);
        if exists.get(0) {
            let query = "SELECT max(version)::bigint FROM versioned_cache_schema";
            let version: Option<i64> =
                finish(self.timeout, client.query_typed_one(query, &[]))?.get(0);
            if let Some(other) = version.filter(|&version| version != SCHEMA_VERSION) {
                return Err(format!(
                    "the schema has version {other}, and this release knows only {SCHEMA_VERSION}"
                ));
            }
        }
        if !exists.get::<_, bool>(1) {
            let (begin, schema) = (statement::begin(SCHEMA_TIME), include_str!("schema.sql"));
            let create = format!("{begin};\n{schema}\nCOMMIT");
            finish(SCHEMA_TIME, client.batch_execute(&create))?;
        }
        Ok(())
    }
}

impl Dial for Server {
    type Connection = Connection;

    fn dial(&self) -> Result<Connection, String> {
        self.hosts.try_each(|config| {
            let mut connection = self.connect(config)?;
            self.prepare(&mut connection)?;
            Ok(connection)
        })
    }

    fn hosts(&self) -> u32 {
        self.hosts.count() as u32
    }

    fn label(&self) -> &str {
        &self.hosts.label
    }

    fn password(&self) -> Option<&str> {
        self.hosts.password()
    }
}

fn finish<T>(limit: Duration, request: impl Future<Output = Decoded<T>>) -> Result<T, String> {
    let result = wait(limit, request).ok_or(TIMED_OUT)?;
    result.map_err(|cause| describe(&cause))
}
