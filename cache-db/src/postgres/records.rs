//! Records in PostgreSQL. Names are `bytea`, since `text` holds no NUL and has an encoding.
//!
//! Times are stored by their bits. One past the year 2262 is then negative, and so protects nothing.

use std::collections::HashMap;

use cache_core::{
    Error,
    backend::{Address, Encoding, Found, Put, Record},
};
use tokio_postgres::Row;

use super::{
    connection::Database,
    statement::{Decoded, Values},
};
use crate::{
    address::{Digest, check_record, key_digest, shard_digest},
    log::now,
    remote::{pool::Lane, put_size},
    shards::{Entry, MAX_VALUE, PAGE_BYTES, PAGE_ROWS, Shard, Shards},
};

/// A record takes about as long to read or write as this many bytes take to send.
const BYTES_PER_RECORD: usize = 2000;
/// The most bytes of values that a batch fetches before it knows their size.
const BATCH_BYTES: i64 = 4 * PAGE_BYTES;

/// A value above `$7` bytes is left out, so that it can be fetched with the time that it needs.
const GET_ONE: &str = "
    SELECT CASE WHEN length(value) + length(basis) <= $7 THEN value END, encoding,
           CASE WHEN length(value) + length(basis) <= $7 THEN basis END, moment, expires_at,
           shard.freshness = $4[1], length(value) + length(basis), 1::bigint
    FROM versioned_cache_shards shard
    LEFT JOIN versioned_cache_records record
        ON record.shard = shard.id AND shard.freshness = $4[1] AND record.digest = $5[1]
        AND key = $6[1]
    WHERE shard.digest = $1[1] AND shard.set_name = $2[1] AND shard.tenant = $3[1]";

/// The same for any number, where `$7` bounds their sum. It takes longer to plan.
const GET_MANY: &str = "
    SELECT CASE WHEN sum(size) OVER earlier <= $7 THEN value END, encoding,
           CASE WHEN sum(size) OVER earlier <= $7 THEN basis END, moment, expires_at,
           is_fresh, size, place
    FROM unnest($1, $2, $3, $4, $5, $6) WITH ORDINALITY
        AS asked (shard, set_name, tenant, freshness, digest, key, place),
    LATERAL (
        SELECT value, encoding, basis, moment, expires_at,
               shard.freshness = asked.freshness AS is_fresh, length(value) + length(basis) AS size
        FROM versioned_cache_shards shard
        LEFT JOIN versioned_cache_records record
            ON record.shard = shard.id AND shard.freshness = asked.freshness
            AND record.digest = asked.digest AND record.key = asked.key
        WHERE shard.digest = asked.shard AND shard.set_name = asked.set_name
            AND shard.tenant = asked.tenant
        LIMIT 1) found
    WINDOW earlier AS (ORDER BY place ROWS UNBOUNDED PRECEDING)";

const REMOVE: &str = "
    DELETE FROM versioned_cache_records
    WHERE digest = $5 AND key = $6 AND shard = (
        SELECT id FROM versioned_cache_shards
        WHERE digest = $1 AND set_name = $2 AND tenant = $3 AND freshness = $4)";

/// Then sweeps `$15` pages of `$16` rows, or at least one if a shard was retired.
const PUT: &str = "
    SELECT effects, CASE WHEN $15 > 0 OR 2 = ANY (effects)
                         THEN versioned_cache_sweep($14, greatest($15, 1) * $16) END
    FROM (SELECT ARRAY(
        SELECT versioned_cache_put(
            unnest($1), unnest($2), unnest($3), unnest($4), unnest($5), unnest($6), unnest($7),
            unnest($8), unnest($9), unnest($10), unnest($11), unnest($12), unnest($13), $14)
    ) OFFSET 0) written (effects)";

/// Locks the shards in the order given.
const RETIRE: &str = "
    UPDATE versioned_cache_shards SET digest = NULL WHERE id = ANY (ARRAY(
        SELECT (SELECT id FROM versioned_cache_shards WHERE id = wanted FOR UPDATE)
        FROM unnest($1) wanted))";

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

/// What a reading gave for one address.
enum Fetched {
    Whole(Found),
    /// A record of this size, for which there was no room.
    LeftOut(usize),
}

pub(super) fn get(database: &Database, at: &[Address<'_>]) -> Result<Vec<Found>, Error> {
    at.iter().try_for_each(Address::check)?;
    let (room, bytes) = match at {
        [_] => (PAGE_BYTES, 0),
        _ => (BATCH_BYTES, BATCH_BYTES as usize),
    };
    let mut all = fetch(database, at, room, bytes)?;
    let (mut places, mut again, mut bytes) = (Vec::new(), Vec::new(), 0);
    for (place, fetched) in all.iter().enumerate() {
        if let Fetched::LeftOut(size) = fetched {
            places.push(place);
            again.push(at[place]);
            bytes += size;
        }
    }
    if !again.is_empty() {
        for (place, fetched) in places
            .into_iter()
            .zip(fetch(database, &again, i64::MAX, bytes)?)
        {
            all[place] = fetched;
        }
    }
    let found = |fetched| match fetched {
        Fetched::Whole(found) => found,
        Fetched::LeftOut(_) => Found::Nothing,
    };
    Ok(all.into_iter().map(found).collect())
}

/// Reads values of up to `room` bytes in all, with time for `bytes` of them.
fn fetch(
    database: &Database,
    at: &[Address<'_>],
    room: i64,
    bytes: usize,
) -> Result<Vec<Fetched>, Error> {
    let sql = if at.len() == 1 { GET_ONE } else { GET_MANY };
    let bytes = bytes
        + at.iter()
            .map(|at| at.key.len() + BYTES_PER_RECORD)
            .sum::<usize>();
    let columns = Addresses::new(at.iter());
    let [shards, tables, tenants, freshnesses, digests, keys] = &columns.columns();
    let values: Values = &[shards, tables, tenants, freshnesses, digests, keys, &room];
    let rows = database.query(Lane::Work, bytes, sql, values, |row| {
        let is_left_out = row.try_get::<_, Option<&[u8]>>(0)?.is_none();
        let fetched = match row.try_get::<_, Option<i32>>(6)? {
            _ if !row.try_get::<_, bool>(5)? => Fetched::Whole(Found::OtherFreshness),
            None => Fetched::Whole(Found::Nothing),
            Some(size) if is_left_out => Fetched::LeftOut(size as usize),
            Some(_) => Fetched::Whole(decode(row)?.map_or(Found::Nothing, Found::Record)),
        };
        Ok((row.try_get::<_, i64>(7)?, fetched))
    })?;
    let mut rows: HashMap<_, _> = rows.into_iter().collect();
    let take = |place| {
        rows.remove(&place)
            .unwrap_or(Fetched::Whole(Found::Nothing))
    };
    Ok((1..=at.len() as i64).map(take).collect())
}

/// Writes the records and makes `sweeps` sweeps, in one transaction.
pub(super) fn put(database: &Database, puts: &[Put<'_>], sweeps: u64) -> Result<Vec<bool>, Error> {
    for put in puts {
        check_record(&put.at, put.record, MAX_VALUE)?;
    }
    // All who lock several shards do so in order of digest, so that none of them deadlock.
    let mut order = Vec::from_iter(0..puts.len());
    order.sort_by_cached_key(|&place| shard_digest(&puts[place].at));
    let sorted = || order.iter().map(|&place| &puts[place]);
    let records = || sorted().map(|put| put.record);
    let capped = |time: u64| i64::try_from(time).unwrap_or(i64::MAX);
    let columns = Addresses::new(sorted().map(|put| &put.at));
    let [shards, tables, tenants, freshnesses, digests, keys] = &columns.columns();
    let values: Values = &[
        shards,
        tables,
        tenants,
        freshnesses,
        digests,
        keys,
        &Vec::from_iter(records().map(|record| &record.value[..])),
        &Vec::from_iter(records().map(|record| record.encoding as i16)),
        &Vec::from_iter(records().map(|record| &record.basis[..])),
        &Vec::from_iter(records().map(|record| record.moment.cast_signed())),
        &Vec::from_iter(records().map(|record| record.expires_at.map(u64::cast_signed))),
        &Vec::from_iter(sorted().map(|put| capped(put.at.read_at))),
        &Vec::from_iter(sorted().map(|put| capped(put.replaces))),
        &now().cast_signed(),
        &sweeps.cast_signed(),
        &PAGE_ROWS,
    ];
    let bytes = puts
        .iter()
        .map(|put| put_size(put) + BYTES_PER_RECORD)
        .sum();
    let effects: Vec<Vec<i32>> =
        database.query(Lane::Work, bytes, PUT, values, |row| row.try_get(0))?;
    let mut written = vec![false; puts.len()];
    for (&place, &effect) in order.iter().zip(effects.iter().flatten()) {
        written[place] = effect != 0;
    }
    Ok(written)
}

/// Addresses with the digests of their shards and keys.
struct Addresses<'a>(Vec<(&'a Address<'a>, [Digest; 2])>);

impl<'a> Addresses<'a> {
    fn new(all: impl Iterator<Item = &'a Address<'a>>) -> Self {
        Self(
            all.map(|at| (at, [shard_digest(at), key_digest(at.key)]))
                .collect(),
        )
    }

    /// The shards' digests, tables, tenants, freshnesses, keys' digests and keys.
    fn columns(&self) -> [Vec<&[u8]>; 6] {
        let mut columns: [Vec<&[u8]>; 6] = Default::default();
        for (at, [shard, digest]) in &self.0 {
            let [table, tenant, freshness] = names(at);
            let row = [shard, table, tenant, freshness, digest, at.key];
            for (column, field) in columns.iter_mut().zip(row) {
                column.push(field);
            }
        }
        columns
    }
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
        self.execute(Lane::Work, RETIRE, &[&shards]).map(drop)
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
