//! Runs a statement as a transaction of its own, in one round trip, and leaves the session as it was.
//!
//! Behind a pooler the session is lent to the application next. So settings are local to the
//! transaction, and statements are unnamed. The commit is sent before any answer is awaited, so a
//! stalled client holds no lock.

use std::{error::Error as _, time::Duration};

use cache_core::ErrorKind;
use futures_util::future::join3;
use tokio_postgres::{
    Client, Row,
    types::{ToSql, Type},
};

use super::{runtime::wait, tls};
use crate::remote::pool::Fault;

pub(super) const TIMED_OUT: &str = "timed out waiting for an answer";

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
    // Functions keep their plans, which are made while the tables may be tiny and must suit large
    // ones too. A statement that we have given up on shouldn't keep its place in a lock's queue.
    format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED;
         SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off;
         SET LOCAL enable_sort = off; SET LOCAL jit = off; SET LOCAL lock_timeout = {};
         SET LOCAL statement_timeout = '1min'; SET LOCAL idle_in_transaction_session_timeout = '1min'",
        timeout.as_millis()
    )
}

pub(super) fn run(
    client: &Client,
    limit: Duration,
    begin: &str,
    sql: &str,
    values: Values<'_>,
) -> Result<Vec<Row>, Fault> {
    let values: Vec<_> = (values.iter())
        .map(|&value| (value as &(dyn ToSql + Sync), value.sql_type()))
        .collect();
    // Each is sent when it is first polled, and they are polled in order. After a failure the
    // commit rolls back.
    let all = join3(
        client.batch_execute(begin),
        client.query_typed(sql, &values),
        client.batch_execute("COMMIT"),
    );
    let (begun, rows, committed) = wait(limit, all).ok_or_else(|| Fault::Away(TIMED_OUT.into()))?;
    (begun.and(rows).and_then(|rows| committed.map(|()| rows))).map_err(|cause| sort(&cause))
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

pub(super) fn describe(cause: &tokio_postgres::Error) -> String {
    match (cause.as_db_error(), cause.source()) {
        // Without the detail, which may quote a row.
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{cause}: {}", tls::explain(source)),
        (None, None) => cause.to_string(),
    }
}
