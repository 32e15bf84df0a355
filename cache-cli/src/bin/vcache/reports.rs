//! `stats` and `ls`.

use std::collections::{BTreeMap, BTreeSet};

use cache_core::Error;
use cache_disk::DiskStore;
use serde::Serialize;
use serde_json::json;

use crate::{
    failure::{Outcome, remark},
    location::{Location, tables},
    output::{self, Output, progress, size, time},
};

#[derive(Default, Serialize)]
struct Totals {
    tenants: u64,
    records: u64,
    bytes: u64,
}

impl Totals {
    fn add(&mut self, tenants: u64, records: u64, bytes: u64) {
        self.tenants += tenants;
        self.records += records;
        self.bytes += bytes;
    }

    fn row(&self, name: &str) -> [String; 4] {
        let [tenants, records] = [self.tenants, self.records].map(|count| count.to_string());
        [name.to_owned(), tenants, records, size(self.bytes)]
    }
}

/// The totals of each table, and the number of the latest invalidation if it can be told.
type Figures = (BTreeMap<String, Totals>, Option<u64>);

pub(crate) fn stats(location: &Location, output: Output) -> Outcome {
    let (by_table, invalidations) = match location.dir() {
        Some(_) => from_headers(&location.folder("stats")?)?,
        None => from_records(location)?,
    };
    let mut all = Totals::default();
    (by_table.values()).for_each(|table| all.add(table.tenants, table.records, table.bytes));

    let rows = by_table.iter().map(|(name, totals)| totals.row(name));
    let header = ["TABLE", "TENANTS", "RECORDS", "SIZE"];
    let table = output::table(header, 1, rows.chain([all.row("(all)")]));
    let count = invalidations.map_or("unknown".to_owned(), |count| count.to_string());
    let figures = json!({ "tables": by_table, "total": all, "invalidations": invalidations });
    output.print(&figures, format!("{table}\n\ninvalidations: {count}"))
}

fn from_headers(store: &DiskStore) -> Result<Figures, Error> {
    let mut by_table = BTreeMap::<_, Totals>::new();
    for shard in store.shards(tables(None))? {
        (by_table.entry(shard.table).or_default()).add(1, shard.records, shard.bytes);
    }
    let log = store.log_summary().inspect_err(|error| remark(error)).ok();
    Ok((by_table, log.map(|log| log.position.sequence)))
}

fn from_records(location: &Location) -> Result<Figures, Error> {
    let (store, bar) = (location.backend()?, progress("records", || None));
    let (mut by_table, mut tenants) = (BTreeMap::<_, Totals>::new(), BTreeSet::new());
    store.scan(tables(None), &mut |at, record| {
        let is_new = tenants.insert((at.table.to_owned(), at.tenant.to_owned()));
        let bytes = at.key.len() + record.value.len() + record.basis.len();
        (by_table.entry(at.table.to_owned()).or_default()).add(is_new.into(), 1, bytes as u64);
        bar.inc(1);
    })?;
    Ok((by_table, Some(store.changes(None)?.position.sequence)))
}

/// The number of records, where it can be told without reading them.
pub(crate) fn count_records(location: &Location, table: Option<&str>) -> Option<u64> {
    let shards = location
        .folder("counting")
        .ok()?
        .shards(tables(table))
        .ok()?;
    Some(shards.iter().map(|shard| shard.records).sum())
}

pub(crate) fn list(location: &Location, table: Option<&str>, output: Output) -> Outcome {
    let shards = location.folder("ls")?.shards(tables(table))?;
    let objects = shards.iter().map(|shard| {
        json!({
            "table": shard.table,
            "tenant": shard.tenant,
            "freshness": shard.freshness,
            "records": shard.records,
            "bytes": shard.bytes,
            "used_at": time(shard.used_at),
            "path": shard.path.to_string_lossy(),
        })
    });
    let rows = shards.iter().map(|shard| {
        let [table, tenant, freshness] =
            [&shard.table, &shard.tenant, &shard.freshness].map(shortened);
        let (records, used_at) = (shard.records.to_string(), time(shard.used_at));
        [
            table,
            tenant,
            freshness,
            records,
            size(shard.bytes),
            used_at,
        ]
    });
    let header = [
        "TABLE",
        "TENANT",
        "FRESHNESS",
        "RECORDS",
        "SIZE",
        "LAST USED",
    ];
    output.print(&Vec::from_iter(objects), output::table(header, 3, rows))
}

/// One name of 4 KiB would make every row that wide.
fn shortened(name: impl AsRef<str>) -> String {
    let name = name.as_ref();
    match name.char_indices().nth(80) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None if name.is_empty() => "\"\"".to_owned(),
        None => name.to_owned(),
    }
}
