//! Watches on a `PgPool`.

use sqlx::{
    AssertSqlSafe, Connection, Error, PgPool, Postgres, Result, TypeInfo, query_scalar_with,
    raw_sql,
};

use super::{Parameter, Watchable, not_installed};
use crate::sql::{Dialect, Watch};

/// The SQLSTATEs for a missing function, and for triggers that are missing or off.
const NOT_INSTALLED: [&str; 2] = ["42883", "55000"];
/// At a higher level an installer would not see the work of the one that it waited for, and a
/// reader could make a `SERIALIZABLE` writer fail.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

impl Watchable for Postgres {
    async fn install(watch: Watch, pool: &PgPool) -> Result<()> {
        let mut transaction = pool.begin_with(BEGIN).await?;
        let migration = AssertSqlSafe(watch.install_sql(Dialect::Postgres));
        raw_sql(migration).execute(&mut *transaction).await?;
        transaction.commit().await
    }

    async fn version(
        watch: Watch,
        pool: &PgPool,
        value: Option<Parameter<Self>>,
    ) -> Result<String> {
        let mut sql = watch.version_sql(Dialect::Postgres);
        let null = || {
            watch
                .column
                .map(|_| Parameter::new(None::<&str>))
                .transpose()
        };
        let value = value.map_or_else(null, |it| Ok(Some(it)))?;
        // sqlx finds a prepared statement by its text alone, and would send the bytes of one type
        // to a statement that expects another.
        if let Some(value) = &value {
            sql += " -- ";
            sql.extend(value.sql_type.name().escape_debug());
        }
        let arguments = value.map(|it| it.arguments).unwrap_or_default();
        let query = query_scalar_with(AssertSqlSafe(sql), arguments);

        let mut connection = pool.acquire().await?;
        let version = if connection.cached_statements_size() > 0 {
            query.fetch_one(&mut *connection).await
        } else {
            // With its statement cache off, sqlx prepares and executes in two round trips. Only a
            // transaction makes PgBouncer send both to one server process.
            let mut transaction = connection.begin_with(BEGIN).await?;
            let version = query.fetch_one(&mut *transaction).await;
            transaction.rollback().await?;
            version
        };
        version.map_err(|error: Error| {
            let code = error.as_database_error().and_then(|it| it.code());
            match code.is_some_and(|it| NOT_INSTALLED.contains(&&*it)) {
                true => not_installed(&watch, Dialect::Postgres),
                false => error,
            }
        })
    }
}
