//! Connects, makes sure of the schema, and runs statements within a time limit.
//!
//! Every request is one statement and its own transaction, so a stalled client holds no lock.

use std::{collections::HashMap, error::Error as _, sync::Arc, time::Duration};

use cache_core::{Error, ErrorKind};
use tokio::task::AbortHandle;
use tokio_postgres::{Client, Config, Row, Statement, types::ToSql};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    runtime::{Runtime, wait},
    url::Target,
};
use crate::{
    remote::{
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
            FROM unnest('{forget,invalidate,put,sweep}'::text[]) name)";

pub(super) type Values<'a> = &'a [&'a (dyn ToSql + Sync)];
pub(super) type Decoded<T> = Result<T, tokio_postgres::Error>;

#[derive(Clone)]
pub(super) struct Database(Arc<Pool<Server>>);

impl Database {
    pub(super) fn new(target: Target, timeout: Duration) -> Result<Self, Error> {
        let mut config = target.config;
        // This is for each host in turn.
        config.connect_timeout(timeout);
        let server = Server {
            config,
            tls: MakeRustlsConnect::new(target.tls),
            label: target.label,
            timeout,
            runtime: Runtime::start()?,
        };
        Ok(Self(Pool::new(server, timeout)))
    }

    pub(super) fn label(&self) -> &str {
        &self.0.dialer.label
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
        let limit = self.0.dialer.timeout + transfer_time(bytes);
        let rows = self.0.run(lane, |connection| {
            let rows = connection.query(sql, values);
            let rows = wait(limit, rows).ok_or_else(|| Fault::Away(TIMED_OUT.into()))?;
            rows.map_err(|cause| sort(&cause))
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

struct Server {
    config: Config,
    tls: MakeRustlsConnect,
    label: String,
    timeout: Duration,
    runtime: Runtime,
}

struct Connection {
    client: Client,
    statements: HashMap<&'static str, Statement>,
    task: AbortHandle,
}

impl Connection {
    async fn query(&mut self, sql: &'static str, values: Values<'_>) -> Decoded<Vec<Row>> {
        if !self.statements.contains_key(sql) {
            self.statements.insert(sql, self.client.prepare(sql).await?);
        }
        self.client.query(&self.statements[sql], values).await
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Left alone, the task would wait for every answer that is still due.
        self.task.abort();
    }
}

impl Server {
    fn connect(&self) -> Result<Connection, String> {
        let (config, tls) = (self.config.clone(), self.tls.clone());
        let limit = self.timeout * (config.get_hosts().len() as u32 + 1);
        let connecting = self.runtime.handle.spawn(async move {
            let (client, driver) = config.connect(tls).await?;
            Ok(Connection {
                client,
                statements: HashMap::new(),
                task: tokio::spawn(driver).abort_handle(),
            })
        });
        let attempt = connecting.abort_handle();
        let outcome = wait(limit, connecting);
        attempt.abort();
        let outcome = outcome
            .ok_or(TIMED_OUT)?
            .map_err(|cause| cause.to_string())?;
        outcome.map_err(|cause| describe(&cause))
    }

    fn prepare(&self, client: &Client) -> Result<(), String> {
        // Plans are made once, while the tables may still be tiny, and must suit large ones too.
        let settings =
            "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off;
                        SET jit = off; SET statement_timeout = '1min';
                        SET default_transaction_isolation = 'read committed'";
        finish(self.timeout, client.batch_execute(settings))?;
        let exists = finish(self.timeout, client.query_typed_one(WHAT_EXISTS, &[]))?;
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
            finish(
                SCHEMA_TIME,
                client.batch_execute(include_str!("schema.sql")),
            )?;
        }
        // A statement that we have given up on shouldn't keep its place in a queue.
        let limit = self.timeout.as_millis().to_string();
        let set = "SELECT set_config('lock_timeout', $1, false)";
        finish(self.timeout, client.execute(set, &[&limit])).map(drop)
    }
}

impl Dial for Server {
    type Connection = Connection;

    fn dial(&self) -> Result<Connection, String> {
        let connection = self.connect()?;
        self.prepare(&connection.client)?;
        Ok(connection)
    }

    fn label(&self) -> &str {
        &self.label
    }

    fn password(&self) -> Option<&str> {
        str::from_utf8(self.config.get_password()?).ok()
    }
}

fn finish<T>(limit: Duration, request: impl Future<Output = Decoded<T>>) -> Result<T, String> {
    let result = wait(limit, request).ok_or(TIMED_OUT)?;
    result.map_err(|cause| describe(&cause))
}

fn sort(cause: &tokio_postgres::Error) -> Fault {
    let text = describe(cause);
    let Some(code) = cause.code().map(|state| state.code()) else {
        return Fault::Dropped(text);
    };
    match code {
        // The disk is full.
        "53100" => Fault::Refused(ErrorKind::Full, text),
        // A lock wasn't granted in time.
        "55P03" => Fault::Away(text),
        // A table or function is gone, which a new connection mends. Or this is a standby, and a
        // new connection may find the primary.
        "42P01" | "42883" | "25006" | "0A000" => Fault::Dropped(text),
        // The connection failed, or the server ended it.
        _ if code.starts_with("08") || code.starts_with("57P") => Fault::Dropped(text),
        _ => Fault::Refused(ErrorKind::Store, text),
    }
}

fn describe(cause: &tokio_postgres::Error) -> String {
    match (cause.as_db_error(), cause.source()) {
        // Without the detail, which may quote a row.
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{cause}: {source}"),
        (None, None) => cause.to_string(),
    }
}
