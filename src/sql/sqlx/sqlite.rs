//! Watches on an `SqlitePool`.

use sqlx::{
    AssertSqlSafe, Result, Sqlite, SqliteConnection, SqlitePool, query_scalar_with, raw_sql,
};

use super::{Parameter, Watchable, not_installed};
use crate::sql::{Dialect, Watch, names::Names, sqlite::probe};

impl Watchable for Sqlite {
    async fn install(watch: Watch, pool: &SqlitePool) -> Result<()> {
        if Self::version(watch, pool, None).await.is_ok() {
            return Ok(());
        }
        let mut transaction = pool.begin_with("BEGIN IMMEDIATE").await?;
        // Another installer may have had the lock first.
        if read(&watch, &mut transaction, None).await.is_ok() {
            return transaction.rollback().await;
        }
        let migration = AssertSqlSafe(watch.install_sql(Dialect::Sqlite));
        if let Err(error) = raw_sql(migration).execute(&mut *transaction).await {
            // A failed check has rolled back already. sqlx doesn't know, so give it a transaction to end.
            raw_sql("SAVEPOINT failed")
                .execute(&mut *transaction)
                .await?;
            transaction.rollback().await?;
            return Err(error);
        }
        transaction.commit().await
    }

    async fn version(
        watch: Watch,
        pool: &SqlitePool,
        value: Option<Parameter<Self>>,
    ) -> Result<String> {
        read(&watch, &mut *pool.acquire().await?, value).await
    }
}

async fn read(
    watch: &Watch,
    connection: &mut SqliteConnection,
    value: Option<Parameter<Sqlite>>,
) -> Result<String> {
    // SQLite takes a parameter that isn't bound as NULL.
    let arguments = value.map(|it| it.arguments).unwrap_or_default();
    let query = query_scalar_with(AssertSqlSafe(watch.version_sql(Dialect::Sqlite)), arguments);
    let error = match query.fetch_one(&mut *connection).await {
        Ok(version) => return Ok(version),
        Err(error) => error,
    };
    let names = Names::new(watch, Dialect::Sqlite);
    let message = error.as_database_error().map_or("", |it| it.message());
    if !message.contains(&names.prefix()) && !message.contains("JSON path") {
        return Err(error);
    }
    // A missing table or column is the better explanation.
    raw_sql(AssertSqlSafe(probe(&names)))
        .execute(connection)
        .await?;
    Err(not_installed(watch, Dialect::Sqlite))
}
