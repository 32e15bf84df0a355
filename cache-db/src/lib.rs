//! Stores on SQLite, PostgreSQL and Redis. Internal: depend on `versioned-cache`, whose API is
//! stable. The stored formats are described in `docs/schema.md`.
#![cfg(any(feature = "postgres", feature = "redis", feature = "sqlite"))]

mod address;
mod log;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "redis")]
mod redis;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod remote;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod shards;
#[cfg(feature = "sqlite")]
mod sqlite;

#[cfg(feature = "postgres")]
pub use postgres::Postgres;
#[cfg(feature = "redis")]
pub use redis::{Redis, RedisOptions};
#[cfg(any(feature = "postgres", feature = "redis"))]
pub use remote::Patience;
#[cfg(feature = "sqlite")]
pub use sqlite::Sqlite;
