//! What may be typed on the command line, and its help.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use cache_core::backend::Address;
use clap::{Args, Parser, Subcommand, ValueEnum};

const AFTER_HELP: &str = "\
With no command, it answers each line of standard input with OK:, MISS: or ERROR: and a text.
  INIT base_dir max_size_mb cap
  SET table tenant freshness bind content
  GET table tenant freshness bind
  DELETE table
  CLOSE

Exit codes: 0 done, 1 a miss or damage, 2 wrong input, 3 the store failed, 4 the disk is full.";

/// Reads, writes and maintains a versioned-cache store.
#[derive(Parser)]
#[command(name = "vcache", version, after_help = AFTER_HELP)]
pub(crate) struct Arguments {
    /// A folder, an SQLite file, or a redis:// or postgres:// URL
    #[arg(short, long, visible_alias = "dir", global = true)]
    #[arg(env = "VERSIONED_CACHE_DIR", hide_env_values = true)]
    pub(crate) store: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Option<Command>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show the size of each table, and the number of invalidations
    Stats,
    /// List the shards of a folder
    Ls {
        /// Only this table
        table: Option<String>,
    },
    /// Write a record's content to standard output, unchanged
    Get {
        #[command(flatten)]
        record: RecordName,
    },
    /// Store a record
    Set {
        #[command(flatten)]
        record: RecordName,
        /// By default, all of standard input
        #[arg(allow_negative_numbers = true)]
        content: Option<OsString>,
        #[command(flatten)]
        limits: Limits,
    },
    /// Write records as JSON Lines
    Export {
        /// Only this table
        table: Option<String>,
    },
    /// Invalidate a path and all below it, also in running programs
    Invalidate {
        /// The segments of the path, such as: user 7
        #[arg(required = true, value_name = "SEGMENT", allow_negative_numbers = true)]
        segments: Vec<String>,
    },
    /// Remove a table or everything, also from running programs
    Clear {
        /// The table to remove
        #[arg(required_unless_present = "all")]
        table: Option<String>,
        /// Remove every table
        #[arg(long, conflicts_with = "table")]
        all: bool,
    },
    /// Reclaim the room of overwritten, expired and damaged records in a folder
    Gc {
        /// Also remove shards that have gone unused for this long, such as 30d
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        max_idle: Option<Duration>,
        /// Also evict until the folder fits in this size, such as 500MiB
        #[arg(long, value_name = "SIZE")]
        budget: Option<ByteSize>,
    },
    /// Check every checksum in a folder
    Verify,
    /// Print the SQL that lets a database keep the version of a table
    Watch(Watched),
    /// Print the version
    Version,
}

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct RecordName {
    /// The kind of data
    table: String,
    /// Whose data it is
    tenant: String,
    /// The data's version. A new one removes the tenant's older records in this table
    freshness: String,
    /// The record's key
    bind: OsString,
}

impl RecordName {
    pub(crate) fn address(&self) -> Address<'_> {
        let names = [&*self.table, &self.tenant, &self.freshness];
        vcache::plain::address(names, self.bind.as_encoded_bytes())
    }
}

#[derive(Args)]
pub(crate) struct Watched {
    /// The table, or schema.table, as in Watch::table
    pub(crate) table: String,
    /// Also keep a version for each value of this column
    #[arg(long, value_name = "COLUMN")]
    pub(crate) by: Option<String>,
    /// The kind of database
    #[arg(long, ignore_case = true)]
    pub(crate) dialect: Database,
    /// Print the SQL that removes the watch
    #[arg(long)]
    pub(crate) uninstall: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Database {
    #[value(alias = "postgresql", alias = "pg")]
    Postgres,
    #[value(alias = "sqlite3")]
    Sqlite,
}

/// The limits of a folder.
#[derive(Args)]
pub(crate) struct Limits {
    /// The most that one shard holds [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    pub(crate) max_size: Option<ByteSize>,
    /// The share of a full shard's records that stay, from 0 to 0.95 [default: 0.8]
    #[arg(long)]
    pub(crate) cap: Option<f64>,
    /// The most that the folder holds [default: 1GiB, or 4 full shards if that is more]
    #[arg(long, value_name = "SIZE")]
    pub(crate) budget: Option<ByteSize>,
}
