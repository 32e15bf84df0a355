//! Reads whole shards without counting as use: scans, listings and checks.

use std::{
    io,
    path::{Path, PathBuf},
};

use cache_core::backend::{Address, Position, Record, Tables};

use crate::{
    shard::{
        header::Content,
        view::{Shard, View},
    },
    tenants::Tenants,
};

/// One shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardInfo {
    /// Its table.
    pub table: String,
    /// Its tenant.
    pub tenant: String,
    /// Its freshness.
    pub freshness: String,
    /// Its file.
    pub path: PathBuf,
    /// How many records its index lists.
    pub records: u64,
    /// The length of its file.
    pub bytes: u64,
    /// When it was last used, in nanoseconds since 1970.
    pub used_at: u64,
}

/// The state of the invalidation log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Its end.
    pub position: Position,
    /// Invalidations up to here may have been forgotten.
    pub floor: u64,
    /// The length of its file.
    pub bytes: u64,
}

/// Something wrong with a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    pub cause: String,
}

impl Tenants {
    /// Calls `visit` for each file of `tables`, with its content or the reason that it has none.
    fn each_shard(
        &self,
        tables: Tables<'_>,
        mut visit: impl FnMut(&Path, Result<View<'_>, &'static str>),
    ) -> io::Result<()> {
        self.each_place(tables, |place| {
            for path in self.folder.shards(place)? {
                match self.examine(&path)? {
                    Some((_, Content::Shard(header)))
                        if !self.is_in_place(&header.names, &path) =>
                    {
                        visit(&path, Err("it was made for another path"));
                    }
                    Some((file, Content::Shard(header))) if tables.include(&header.names.table) => {
                        let shard = Shard::map(file, header)?;
                        let view = shard.view().map(View::streaming);
                        visit(&path, view.ok_or("its index is lost"));
                    }
                    Some((_, Content::Unreadable(cause))) => visit(&path, Err(cause)),
                    Some((_, Content::Foreign)) => {
                        visit(&path, Err("it is no shard, and is left for you to delete"));
                    }
                    Some((_, Content::Shard(_))) | None => {}
                }
            }
            Ok(())
        })
    }

    pub(crate) fn scan(
        &self,
        tables: Tables<'_>,
        visit: &mut dyn FnMut(&Address<'_>, Record),
    ) -> io::Result<()> {
        self.each_shard(tables, |_, view| {
            let Ok(view) = view else { return };
            let header = &view.shard.header;
            for stored in view.index.entries().filter_map(|entry| view.record(entry)) {
                let key = stored.key().to_vec();
                visit(
                    &header.names.address(header.read_at, &key),
                    stored.into_record(),
                );
            }
        })
    }

    pub(crate) fn list(&self, tables: Tables<'_>) -> io::Result<Vec<ShardInfo>> {
        let mut shards = Vec::new();
        self.each_shard(tables, |path, view| {
            let Ok(view) = view else { return };
            let header = view.shard.header.clone();
            shards.push(ShardInfo {
                table: header.names.table,
                tenant: header.names.tenant,
                freshness: header.names.freshness,
                path: path.to_owned(),
                records: view.index.entries().count() as u64,
                bytes: view.len,
                used_at: header.used_at,
            });
        })?;
        Ok(shards)
    }

    pub(crate) fn verify(&self, progress: &mut dyn FnMut()) -> io::Result<Vec<Problem>> {
        let mut problems = Vec::new();
        self.each_shard(Tables::Prefixed(""), |path, view| {
            let damaged = view.map(|view| {
                let checked = view.index.entries().inspect(|_| progress());
                checked
                    .filter(|entry| view.record(*entry).is_none())
                    .count()
            });
            let cause = match damaged {
                Ok(0) => return,
                Ok(1) => "1 record is damaged".to_owned(),
                Ok(count) => format!("{count} records are damaged"),
                Err(cause) => cause.to_owned(),
            };
            let path = path.to_owned();
            problems.push(Problem { path, cause });
        })?;
        Ok(problems)
    }
}
