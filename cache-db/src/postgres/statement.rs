//! Runs a statement as a transaction of its own, in one round trip, and changes no setting.
//!
//! Behind a pooler the session is lent to the application next. So settings are local to the
//! transaction, and statements stay prepared only in a session of our own. The commit is sent before
//! any answer is awaited, so a stalled client holds no lock.

use std::{collections::HashMap, error::Error as _, time::Duration};

use cache_core::ErrorKind;
use futures_util::future::join3;
use tokio_postgres::{
    Client, Row, Statement,
    types::{ToSql, Type},
};

use super::tls;
use crate::remote::pool::Fault;

pub(super) type Values<'a> = &'a [&'a dyn Value];
pub(super) type Decoded<T> = Result<T, tokio_postgres::Error>;

/// A parameter that knows its type, so that the server needn't be asked for it.
pub(super) trait Value: ToSql + Sync {
    fn sql_type(&self) -> Type;
}

macro_rules! values {
    ($($name:ident: $($rust:ty),+;)+) => {$($(
        impl Value for $rust {
            fn sql_type(&self) -> Type {
                Type::$name
            }
        }
    )+)+};
}

values! {
    BYTEA: &[u8], Vec<u8>;
    BYTEA_ARRAY: Vec<&[u8]>, Vec<Vec<u8>>;
    INT2_ARRAY: Vec<i16>;
    INT8: i64;
    INT8_ARRAY: &[i64], Vec<i64>, Vec<Option<i64>>;
}

/// What begins each transaction.
pub(super) fn begin(timeout: Duration) -> String {
    // Plans are made once, while the tables may still be tiny, and must suit large ones too.
    // A statement that we have given up on shouldn't keep its place in a lock's queue.
    format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED;
         SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off;
         SET LOCAL enable_sort = off; SET LOCAL plan_cache_mode = force_generic_plan;
         SET LOCAL jit = off; SET LOCAL lock_timeout = {};
         SET LOCAL statement_timeout = '1min'; SET LOCAL idle_in_transaction_session_timeout = '1min'",
        timeout.as_millis()
    )
}

/// Statements by their text.
pub(super) type Prepared = HashMap<&'static str, Statement>;

/// Without `prepared`, the server plans the statement anew.
pub(super) async fn run(
    client: &Client,
    mut prepared: Option<&mut Prepared>,
    begin: &str,
    sql: &'static str,
    values: Values<'_>,
) -> Decoded<Vec<Row>> {
    let types = || values.iter().map(|value| value.sql_type());
    let values = || values.iter().map(|&value| value as &(dyn ToSql + Sync));
    if let Some(prepared) = prepared.as_mut().filter(|all| !all.contains_key(sql)) {
        // This waits for locks too, and so needs the time limits.
        let types = Vec::from_iter(types());
        prepared.insert(
            sql,
            transact(client, begin, client.prepare_typed(sql, &types)).await?,
        );
    }
    match prepared {
        Some(all) => {
            transact(
                client,
                begin,
                client.query(&all[sql], &Vec::from_iter(values())),
            )
            .await
        }
        None => {
            transact(
                client,
                begin,
                client.query_typed(sql, &Vec::from_iter(values().zip(types()))),
            )
            .await
        }
    }
}

async fn transact<T>(
    client: &Client,
    begin: &str,
    request: impl Future<Output = Decoded<T>>,
) -> Decoded<T> {
    // Each is sent when it is first polled, and they are polled in order. After a failure the
    // commit rolls back.
    let (begin, commit) = (client.batch_execute(begin), client.batch_execute("COMMIT"));
    let (begun, answer, committed) = join3(begin, request, commit).await;
    begun
        .and(answer)
        .and_then(|answer| committed.map(|()| answer))
}

/// Whether a prepared statement is missing or there already, which shows that sessions are shared.
pub(super) fn shows_pooler(cause: &tokio_postgres::Error) -> bool {
    cause
        .code()
        .is_some_and(|state| matches!(state.code(), "26000" | "42P05"))
}

pub(super) fn sort(cause: &tokio_postgres::Error) -> Fault {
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
        _ if shows_pooler(cause) => Fault::Dropped(text),
        // The connection failed, or the server ended it.
        _ if code.starts_with("08") || code.starts_with("57P") => Fault::Dropped(text),
        _ => Fault::Refused(ErrorKind::Store, text),
    }
}

pub(super) fn describe(cause: &tokio_postgres::Error) -> String {
    match (cause.as_db_error(), cause.source()) {
        // Without the detail, which may quote a row.
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{cause}: {}", tls::explain(source)),
        (None, None) => cause.to_string(),
    }
}
