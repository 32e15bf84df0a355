//! Watched tables on real databases. The tests that start PostgreSQL need `--include-ignored`.

/// Makes two tests of each `async fn(Db)`, one for each database.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn sqlite() {
                super::$test(crate::db::Db::sqlite().await).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn postgres() {
                super::$test(crate::db::Db::postgres().await).await;
            }
        }
    )*};
}

mod clients;
mod db;
mod installing;
mod isolation;
mod partitions;
mod postgres;
mod random_writers;
#[path = "../../../../cache-db/tests/servers/mod.rs"]
mod servers;
mod sessions;
mod sqlite;
mod statements;
mod versions;
