//! A shop for many tenants on axum and sqlx, whose expensive report is never out of date.
//!
//!     cargo run --release -p axum-shop -- --help
//!
//! `repository` has the cached functions, and `routes` the one line that gives each request a session.

mod page;
mod problem;
mod repository;
mod routes;
mod setup;

use std::{error::Error, net::SocketAddr, process::ExitCode};

use clap::Parser;
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::net::TcpListener;
use versioned_cache::{Config, RedisStore, configure};

/// A shop for many tenants, whose expensive report is never out of date.
#[derive(Parser)]
struct Options {
    /// Where to listen. Port 0 picks a free one
    #[arg(long, default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
    /// An SQLite file or a postgres:// URL. A new database is filled with sample data
    #[arg(
        long,
        default_value = "shop.sqlite",
        env = "SHOP_DATABASE",
        hide_env_values = true
    )]
    database: String,
    /// How many orders each tenant has in a new database
    #[arg(long, default_value_t = 20_000)]
    orders: u32,
    /// Keep results in the Redis at this URL instead of the cache folder
    #[arg(long, env = "SHOP_REDIS_URL", hide_env_values = true)]
    redis: Option<String>,
}

async fn serve(options: Options) -> Result<(), Box<dyn Error>> {
    if let Some(url) = &options.redis {
        configure(Config::new().store(RedisStore::open(url)?))?;
    }
    let recorder = PrometheusBuilder::new().install_recorder()?;
    // A URL may hold a password.
    let shown = match options.database.contains("://") {
        true => "the database".into(),
        false => format!("{:?}", options.database),
    };
    let db = setup::open(&options.database, options.orders)
        .await
        .map_err(|error| format!("cannot open {shown}: {error}"))?;
    let listener = TcpListener::bind(options.listen)
        .await
        .map_err(|error| format!("cannot listen on {}: {error}", options.listen))?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, routes::router(db, recorder)).await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    let served = serve(Options::parse()).await;
    let served = served.inspect_err(|error| eprintln!("{error}"));
    served.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
