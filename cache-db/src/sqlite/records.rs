//! Records in SQLite.

use cache_core::{
    Error,
    backend::{Address, Encoding, Found, Record},
};
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::{
    connection::Commit,
    fault::{Fault, Outcome},
    file::File,
};
use crate::{
    address::{digest, key_digest, shard_digest},
    log::now,
    shards::{Entry, PAGE_BYTES, PAGE_ROWS, Shard, Shards},
};

/// What a `put` did.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effect {
    Refused,
    Written,
    /// Written, and a shard of another freshness was retired for it.
    Superseded,
}

pub(super) fn get(database: &Connection, at: &Address<'_>) -> Outcome<Found> {
    let shard = match find_shard(database, at)? {
        Some((shard, _)) if shard.address(at.key) == looking(at) => shard,
        Some((shard, _)) if shard.freshness != at.freshness => return Ok(Found::OtherFreshness),
        _ => return Ok(Found::Nothing),
    };
    let sql = "SELECT digest, key, value, encoding, basis, moment, expires_at, checksum
               FROM versioned_cache_records WHERE shard = ?1 AND digest = ?2";
    let mut statement = database.prepare_cached(sql)?;
    let mut rows = statement.query((shard.id, key_digest(at.key)))?;
    let entry = rows.next()?.map(|row| decode(row, &shard)).transpose()?;
    let entry = entry.filter(|entry| entry.key == at.key);
    Ok(entry.map_or(Found::Nothing, |entry| Found::Record(entry.record)))
}

pub(super) fn put(
    database: &Connection,
    at: &Address<'_>,
    record: &Record,
    replaces: u64,
) -> Outcome<Effect> {
    let now = now();
    let is_later = |stored: u64| stored > at.read_at && stored <= now;
    let (shard, read_at, effect) = match find_shard(database, at)? {
        Some((shard, read_at)) if shard.address(at.key) == looking(at) => {
            (shard.id, read_at, Effect::Written)
        }
        Some((_, read_at)) if is_later(read_at) => return Ok(Effect::Refused),
        Some((shard, _)) => {
            retire(database, shard.id)?;
            (add_shard(database, at)?, at.read_at, Effect::Superseded)
        }
        None => (add_shard(database, at)?, at.read_at, Effect::Written),
    };
    // Times are stored by their bits. One past the year 2262 is negative, and protects nothing.
    let sql = "INSERT INTO versioned_cache_records VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)
               ON CONFLICT DO UPDATE SET encoding = ?3, moment = ?4, expires_at = ?5, checksum = ?6,
                   key = ?8, basis = ?9, value = ?10
               WHERE NOT (moment > ?11 AND moment <= ?12)";
    let written = database.prepare_cached(sql)?.execute(params![
        shard,
        key_digest(at.key),
        record.encoding as u8,
        record.moment.cast_signed(),
        record.expires_at.map(u64::cast_signed),
        checksum(at, record),
        at.table,
        at.key,
        record.basis,
        record.value,
        i64::try_from(replaces).unwrap_or(i64::MAX),
        now.cast_signed(),
    ])?;
    if written == 0 {
        return Ok(Effect::Refused);
    }
    if read_at != at.read_at && !is_later(read_at) {
        let sql = "UPDATE versioned_cache_shards SET read_at = ?2 WHERE id = ?1";
        let values = (shard, at.read_at.cast_signed());
        database.prepare_cached(sql)?.execute(values)?;
    }
    Ok(effect)
}

pub(super) fn remove(database: &Connection, at: &Address<'_>) -> Outcome<()> {
    let sql = "DELETE FROM versioned_cache_records WHERE digest = ?3 AND key = ?4 AND shard =
                   (SELECT id FROM versioned_cache_shards WHERE digest = ?1 AND freshness = ?2)";
    let values = (shard_digest(at), at.freshness, key_digest(at.key), at.key);
    database.prepare_cached(sql)?.execute(values)?;
    Ok(())
}

impl Shards for File {
    fn shards_after(&self, digest: &[u8]) -> Result<Vec<Shard>, Error> {
        let sql = "SELECT id, digest, set_name, tenant, freshness FROM versioned_cache_shards
                   WHERE digest > ?1 ORDER BY digest LIMIT ?2";
        let page = self.read(|database| {
            let mut statement = database.prepare_cached(sql)?;
            let shards = statement.query_map((digest, PAGE_ROWS), decode_shard)?;
            let shards = shards.collect::<Result<Vec<_>, _>>()?;
            // A damaged index could lead round in a circle.
            let advances = shards.last().is_none_or(|last| *last.digest > *digest);
            advances.then_some(shards).ok_or(Fault::DamagedRecord)
        });
        Ok(page?.unwrap_or_default())
    }

    fn records_after(&self, shard: &Shard, digest: &[u8]) -> Result<Vec<Entry>, Error> {
        let sql = "SELECT digest, key, value, encoding, basis, moment, expires_at, checksum
                   FROM versioned_cache_records WHERE shard = ?1 AND digest > ?2
                   ORDER BY digest LIMIT ?3";
        let page = self.read(|database| {
            let mut statement = database.prepare_cached(sql)?;
            let mut rows = statement.query((shard.id, digest, PAGE_ROWS))?;
            let (mut page, mut bytes) = (Vec::new(), 0);
            while bytes < PAGE_BYTES as usize
                && let Some(row) = rows.next()?
            {
                let entry = decode(row, shard)?;
                if *entry.digest <= *digest {
                    return Err(Fault::DamagedRecord);
                }
                bytes += entry.key.len() + entry.record.value.len() + entry.record.basis.len();
                page.push(entry);
            }
            Ok(page)
        });
        Ok(page?.unwrap_or_default())
    }

    fn retire(&self, shards: &[i64]) -> Result<(), Error> {
        self.write(Commit::Synced, |database| {
            shards.iter().try_for_each(|&shard| retire(database, shard))
        })
    }

    fn sweep(&self) -> Result<bool, Error> {
        Ok(self.exists()? && self.write(Commit::Unsynced, sweep)?)
    }
}

fn sweep(database: &Connection) -> Outcome<bool> {
    let expired = "DELETE FROM versioned_cache_records WHERE rowid IN (SELECT rowid
                   FROM versioned_cache_records WHERE expires_at BETWEEN 0 AND ?1 LIMIT ?2)";
    let retired = "SELECT id FROM versioned_cache_shards WHERE digest IS NULL";
    let records = "DELETE FROM versioned_cache_records WHERE rowid IN
                   (SELECT rowid FROM versioned_cache_records WHERE shard = ?1 LIMIT ?2)";
    let emptied = "DELETE FROM versioned_cache_shards WHERE id = ?1";
    let prepare = |sql| database.prepare_cached(sql);
    prepare(expired)?.execute((now().cast_signed(), PAGE_ROWS))?;
    let mut room = PAGE_ROWS;
    while room > 0 {
        let next = prepare(retired)?.query_row([], |row| row.get::<_, i64>(0));
        let Some(shard) = next.optional()? else {
            return Ok(false);
        };
        room -= prepare(records)?.execute((shard, room))? as i64;
        if room > 0 && prepare(emptied)?.execute([shard])? == 0 {
            return Err(Fault::DamagedRecord);
        }
        room -= 1;
    }
    Ok(true)
}

/// The tenant's shard under any freshness, and when that was read.
fn find_shard(database: &Connection, at: &Address<'_>) -> Outcome<Option<(Shard, u64)>> {
    let sql = "SELECT id, digest, set_name, tenant, freshness, read_at FROM versioned_cache_shards
               WHERE digest = ?1";
    let found = database
        .prepare_cached(sql)?
        .query_row([shard_digest(at)], |row| {
            Ok((decode_shard(row)?, row.get::<_, i64>(5)?.cast_unsigned()))
        });
    Ok(found.optional()?)
}

fn add_shard(database: &Connection, at: &Address<'_>) -> Outcome<i64> {
    let sql = "INSERT INTO versioned_cache_shards VALUES (NULL, ?1, ?2, ?3, ?4, ?5)";
    let read_at = at.read_at.cast_signed();
    let values = (shard_digest(at), at.table, at.tenant, at.freshness, read_at);
    Ok(database.prepare_cached(sql)?.insert(values)?)
}

fn retire(database: &Connection, shard: i64) -> Outcome<()> {
    let sql = "UPDATE versioned_cache_shards SET digest = NULL WHERE id = ?1";
    database.prepare_cached(sql)?.execute([shard])?;
    Ok(())
}

/// An address as a stored shard gives it.
fn looking<'a>(at: &Address<'a>) -> Address<'a> {
    Address { read_at: 0, ..*at }
}

fn decode_shard(row: &Row<'_>) -> rusqlite::Result<Shard> {
    Ok(Shard {
        id: row.get(0)?,
        digest: row.get(1)?,
        table: row.get(2)?,
        tenant: row.get(3)?,
        freshness: row.get(4)?,
    })
}

fn decode(row: &Row<'_>, shard: &Shard) -> Outcome<Entry> {
    let (digest, key): (_, Vec<u8>) = (row.get(0)?, row.get(1)?);
    let record = Record {
        value: row.get(2)?,
        encoding: Encoding::from_number(row.get(3)?).ok_or(Fault::DamagedRecord)?,
        basis: row.get(4)?,
        moment: row.get::<_, i64>(5)?.cast_unsigned(),
        expires_at: row.get::<_, Option<i64>>(6)?.map(i64::cast_unsigned),
    };
    if row.get::<_, i64>(7)? != checksum(&shard.address(&key), &record) {
        return Err(Fault::DamagedRecord);
    }
    Ok(Entry {
        digest,
        key,
        record,
    })
}

/// It covers the address too, so a damaged index can't lead to another tenant's record.
fn checksum(at: &Address<'_>, record: &Record) -> i64 {
    let expiry = record.expires_at.map(u64::to_le_bytes);
    i128::from_be_bytes(digest(&[
        at.table.as_bytes(),
        at.tenant.as_bytes(),
        at.freshness.as_bytes(),
        at.key,
        &record.value,
        &[record.encoding as u8],
        &record.basis,
        &record.moment.to_le_bytes(),
        expiry.as_ref().map_or(&[], |bytes| bytes),
    ])) as i64
}
