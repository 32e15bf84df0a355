//! Records in PostgreSQL. Names are `bytea`, since `text` holds no NUL and has an encoding.
//!
//! Times are stored by their bits. One past the year 2262 is then negative, and so protects nothing.

use cache_core::{
    Error,
    backend::{Address, Encoding, Found, Record},
};
use tokio_postgres::Row;

use super::connection::{Database, Decoded, Values};
use crate::{
    address::{check_record, key_digest, shard_digest},
    log::now,
    remote::pool::Lane,
    shards::{Entry, MAX_VALUE, PAGE_BYTES, PAGE_ROWS, Put, Shard, Shards},
};

/// A value above `$7` bytes is left out, so that it can be fetched with the time that it needs.
const GET: &str = "
    SELECT CASE WHEN length(value) + length(basis) <= $7::bigint THEN value END, encoding,
           CASE WHEN length(value) + length(basis) <= $7::bigint THEN basis END, moment, expires_at,
           shard.freshness = $4, length(value) + length(basis)
    FROM versioned_cache_shards shard
    LEFT JOIN versioned_cache_records record
        ON record.shard = shard.id AND shard.freshness = $4 AND record.digest = $5 AND key = $6
    WHERE shard.digest = $1 AND shard.set_name = $2 AND shard.tenant = $3";

const REMOVE: &str = "
    DELETE FROM versioned_cache_records
    WHERE digest = $5 AND key = $6 AND shard = (
        SELECT id FROM versioned_cache_shards
        WHERE digest = $1 AND set_name = $2 AND tenant = $3 AND freshness = $4)";

const PUT: &str =
    "SELECT versioned_cache_put($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)";

const SHARDS: &str = "
    SELECT id, digest, set_name, tenant, freshness FROM versioned_cache_shards
    WHERE digest > $1 ORDER BY digest LIMIT $2";

const RECORDS: &str = "
    SELECT value, encoding, basis, moment, expires_at, digest, key FROM (
        SELECT *, sum(length(key) + length(value) + length(basis)) OVER (
            ORDER BY digest ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS bytes_before
        FROM versioned_cache_records WHERE shard = $1 AND digest > $2 AND encoding BETWEEN 0 AND 3
        ORDER BY digest LIMIT $3) page
    WHERE coalesce(bytes_before, 0) < $4 ORDER BY digest";

pub(super) fn get(database: &Database, at: &Address<'_>) -> Result<Found, Error> {
    at.check()?;
    let (shard, digest) = (&shard_digest(at)[..], &key_digest(at.key)[..]);
    let [table, tenant, freshness] = names(at);
    let fetch = |room: i64, bytes: usize| {
        let values: Values = &[&shard, &table, &tenant, &freshness, &digest, &at.key, &room];
        let rows = database.query(Lane::Work, at.key.len() + bytes, GET, values, |row| {
            let size = row.try_get::<_, Option<i32>>(6)?.map(i64::from);
            Ok(match size {
                _ if !row.try_get::<_, bool>(5)? => (Found::OtherFreshness, None),
                Some(size) if size <= room => {
                    (decode(row)?.map_or(Found::Nothing, Found::Record), None)
                }
                too_large => (Found::Nothing, too_large),
            })
        });
        Ok::<_, Error>(rows?.pop().unwrap_or((Found::Nothing, None)))
    };
    match fetch(PAGE_BYTES, 0)? {
        (_, Some(size)) => Ok(fetch(i64::MAX, size as usize)?.0),
        (found, None) => Ok(found),
    }
}

pub(super) fn put(
    database: &Database,
    at: &Address<'_>,
    record: &Record,
    replaces: u64,
) -> Result<Put, Error> {
    check_record(at, record, MAX_VALUE)?;
    let [table, tenant, freshness] = names(at);
    let values: Values = &[
        &&shard_digest(at)[..],
        &table,
        &tenant,
        &freshness,
        &&key_digest(at.key)[..],
        &at.key,
        &record.value,
        &(record.encoding as i16),
        &record.basis,
        &record.moment.cast_signed(),
        &record.expires_at.map(u64::cast_signed),
        &i64::try_from(at.read_at).unwrap_or(i64::MAX),
        &i64::try_from(replaces).unwrap_or(i64::MAX),
        &now().cast_signed(),
    ];
    let bytes = at.key.len() + record.value.len() + record.basis.len();
    let outcome: Vec<i32> = database.query(Lane::Work, bytes, PUT, values, |row| row.try_get(0))?;
    Ok(match outcome[..] {
        [1] => Put::Written,
        [2] => Put::Superseded,
        _ => Put::Refused,
    })
}

pub(super) fn remove(database: &Database, at: &Address<'_>) -> Result<(), Error> {
    at.check()?;
    let (shard, digest) = (&shard_digest(at)[..], &key_digest(at.key)[..]);
    let [table, tenant, freshness] = names(at);
    let values: Values = &[&shard, &table, &tenant, &freshness, &digest, &at.key];
    database.query(Lane::Work, at.key.len(), REMOVE, values, |_| Ok(()))?;
    Ok(())
}

impl Shards for Database {
    fn shards_after(&self, digest: &[u8]) -> Result<Vec<Shard>, Error> {
        self.query(Lane::Work, 0, SHARDS, &[&digest, &PAGE_ROWS], |row| {
            let text = |column| Ok(String::from_utf8_lossy(row.try_get(column)?).into_owned());
            Ok(Shard {
                id: row.try_get(0)?,
                digest: row.try_get(1)?,
                table: text(2)?,
                tenant: text(3)?,
                freshness: text(4)?,
            })
        })
    }

    fn records_after(&self, shard: &Shard, digest: &[u8]) -> Result<Vec<Entry>, Error> {
        let values: Values = &[&shard.id, &digest, &PAGE_ROWS, &PAGE_BYTES];
        let entries = self.query(Lane::Work, MAX_VALUE, RECORDS, values, |row| {
            let (digest, key) = (row.try_get(5)?, row.try_get(6)?);
            Ok(decode(row)?.map(|record| Entry {
                digest,
                key,
                record,
            }))
        })?;
        Ok(entries.into_iter().flatten().collect())
    }

    fn retire(&self, shards: &[i64]) -> Result<(), Error> {
        let sql = "UPDATE versioned_cache_shards SET digest = NULL WHERE id = ANY ($1)";
        self.execute(Lane::Work, sql, &[&shards]).map(drop)
    }

    fn sweep(&self) -> Result<bool, Error> {
        let sql = "SELECT WHERE versioned_cache_sweep($1, $2)";
        self.execute(Lane::Work, sql, &[&now().cast_signed(), &PAGE_ROWS])
    }
}

fn names<'a>(at: &Address<'a>) -> [&'a [u8]; 3] {
    [at.table, at.tenant, at.freshness].map(str::as_bytes)
}

/// Reads the first five columns. A record in an encoding of a later release is a miss.
fn decode(row: &Row) -> Decoded<Option<Record>> {
    let encoding = u8::try_from(row.try_get::<_, i16>(1)?).ok();
    let Some(encoding) = encoding.and_then(Encoding::from_number) else {
        return Ok(None);
    };
    Ok(Some(Record {
        value: row.try_get(0)?,
        encoding,
        basis: row.try_get(2)?,
        moment: row.try_get::<_, i64>(3)?.cast_unsigned(),
        expires_at: row.try_get::<_, Option<i64>>(4)?.map(i64::cast_unsigned),
    }))
}
