//! Why work on the database failed, and the checksums that tell of damage. SQLite has none.

use xxhash_rust::xxh3::xxh3_64;

pub(super) type Outcome<T> = Result<T, Fault>;

pub(super) enum Fault {
    Sqlite(rusqlite::Error),
    /// The log may lack an invalidation, so it needs a new epoch.
    UnsoundLog,
    DamagedRecord,
    OtherSchema(i64),
}

impl From<rusqlite::Error> for Fault {
    fn from(cause: rusqlite::Error) -> Self {
        Self::Sqlite(cause)
    }
}

pub(super) fn checksum<const N: usize>(numbers: [i64; N]) -> i64 {
    xxh3_64(numbers.map(i64::to_le_bytes).as_flattened()).cast_signed()
}
