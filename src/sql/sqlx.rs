//! Runs a watch's SQL on a pool of sqlx.

#[cfg(feature = "sqlx-postgres")]
mod postgres;
#[cfg(feature = "sqlx-sqlite")]
mod sqlite;

use sqlx::{Arguments, Database, Encode, Error, Pool, Result, Type};

use super::{Dialect, Watch, names::advice};

/// A database that has watches. Users can't name this, and so can't implement it.
pub trait Watchable: Database {
    fn install(watch: Watch, pool: &Pool<Self>) -> impl Future<Output = Result<()>> + Send;

    /// With no `value`, the version of the whole table.
    fn version(
        watch: Watch,
        pool: &Pool<Self>,
        value: Option<Parameter<Self>>,
    ) -> impl Future<Output = Result<String>> + Send;
}

/// What is bound to the query for a version.
pub struct Parameter<DB: Database> {
    arguments: DB::Arguments,
    #[cfg_attr(not(feature = "sqlx-postgres"), expect(dead_code))]
    sql_type: DB::TypeInfo,
}

impl<DB: Database> Parameter<DB> {
    fn new<'v, V: Encode<'v, DB> + Type<DB>>(value: V) -> Result<Self> {
        let sql_type = value.produces().unwrap_or_else(V::type_info);
        let mut arguments = DB::Arguments::default();
        arguments.add(value).map_err(Error::Encode)?;
        Ok(Self {
            arguments,
            sql_type,
        })
    }
}

impl Watch {
    /// Installs or repairs the triggers, through a `PgPool` or an `SqlitePool`.
    ///
    /// It may be repeated, and run by many at once. If the watch is in order it changes nothing,
    /// and needs no more rights than reading a version does.
    pub async fn install<DB: Watchable>(&self, pool: &Pool<DB>) -> Result<()> {
        DB::install(*self, pool).await
    }

    /// The version of the rows that have `value` in the column of [`by`](Self::by).
    ///
    /// It moves with the rows that have or had that value, and rarely with others. For `None`, or
    /// on a watch with no column, it is the version of the whole table.
    pub fn rows<'v, DB: Watchable>(
        &self,
        pool: &Pool<DB>,
        value: impl Encode<'v, DB> + Type<DB>,
    ) -> impl Future<Output = Result<String>> + Send {
        let value = self.column.map(|_| Parameter::new(value)).transpose();
        async move { DB::version(*self, pool, value?).await }
    }

    /// The version of the whole table.
    pub async fn all<DB: Watchable>(&self, pool: &Pool<DB>) -> Result<String> {
        DB::version(*self, pool, None).await
    }
}

fn not_installed(watch: &Watch, dialect: Dialect) -> Error {
    Error::Configuration(advice(watch, dialect).into())
}
