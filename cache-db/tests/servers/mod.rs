//! Real database servers on free loopback ports, which end when they are dropped.
//!
//! Other packages include this module by path. It needs `tempfile`, and the programs of Debian's
//! `postgresql`, `pgbouncer`, `redis-server` and `procps`.
#![allow(
    dead_code,
    unused_imports,
    reason = "each program that includes it uses a part"
)]

mod pooler;
mod postgres;
mod process;
mod redis;

pub(crate) use self::{
    pooler::Pooler,
    postgres::{PostgresServer, psql},
    process::{eventually, free_port, send_signal},
    redis::{RedisCluster, RedisServer},
};

/// What every server has, and what can go wrong with it.
pub(crate) trait Server: Sync {
    /// The URL of a new, empty store. `name` is lower-case letters, digits and underscores.
    fn new_store(&self, name: &str) -> String;

    /// Shuts it down cleanly, keeping its data.
    fn stop(&self);

    /// Ends it with no chance to save anything.
    fn crash(&self);

    /// Starts it again on the same port, and waits until it answers.
    fn start(&self);

    /// Sends `SIGSTOP` to all of its processes.
    fn pause(&self);

    /// Sends them `SIGCONT`.
    fn resume(&self);

    /// Closes every client's connection.
    fn drop_connections(&self);

    /// Closes them and refuses new ones, by changing the password.
    fn lock_out(&self);

    /// Ends `lock_out`.
    fn let_in(&self);
}
