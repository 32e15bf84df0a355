//! A batch job whose results outgrow its memory budget and spill to SQLite.
//!
//! `cargo run --release --features sqlite --example batch_job -- [DATABASE]`

use std::{env, io, path::PathBuf};

use serde::{Deserialize, Serialize};
use versioned_cache::{Cache, Error, SqlStore};

const NUMBERS: u64 = 40;

#[derive(Serialize, Deserialize)]
struct Trajectory {
    steps: Vec<u64>,
}

/// The Collatz sequence from `start` down to 1.
fn trajectory(start: u64) -> Trajectory {
    let next = |&n: &u64| (n > 1).then(|| if n % 2 == 0 { n / 2 } else { 3 * n + 1 });
    Trajectory {
        steps: std::iter::successors(Some(start), next).collect(),
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let scratch = tempfile::tempdir()?;
    let database = env::args_os()
        .nth(1)
        .map_or_else(|| scratch.path().join("batch.sqlite"), PathBuf::from);
    let cache = Cache::builder("trajectories")
        .memory_kb(1)
        .store(SqlStore::sqlite(database)?)
        .build()?;
    run(&cache).map_err(|error| error.to_string().into())
}

fn run(cache: &Cache) -> Result<(), Error> {
    cache.clear()?;
    let of = |start: u64| cache.get_or_compute(("from", start), || trajectory(start));
    let longest = (1..=NUMBERS).max_by_key(|&start| of(start).steps.len());
    // This pass computes nothing, although memory holds only a part of the first.
    let highest = (1..=NUMBERS).flat_map(|start| of(start).steps).max();
    println!(
        "longest from {}, highest point {}\n",
        longest.unwrap_or(0),
        highest.unwrap_or(0)
    );
    cache.write_report(&mut io::stdout())?;
    cache.clear()
}
