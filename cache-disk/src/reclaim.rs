//! Frees room: clears tables, keeps the folder within its budget, and collects what is dead.
//!
//! The budget's lock is taken before a tenant's, never after.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use cache_core::backend::Tables;

use crate::{
    folder::{self, BUDGET_LOCK, DRAFT, LOG, Place},
    shard::{
        header::{Content, unless_future},
        view::Shard,
        write::Rewrite,
    },
    tenants::Tenants,
    usage::{BLOCK, footprint},
};

/// What a collection did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reclaimed {
    /// The folder's size before, as the budget counts it.
    pub bytes_before: u64,
    /// The same afterwards.
    pub bytes_after: u64,
}

/// A shard as the budget sees it.
struct Candidate {
    used_at: u64,
    len: u64,
    place: Place,
    path: PathBuf,
}

impl Tenants {
    /// Calls `visit` for each place that may belong to `tables`.
    pub(crate) fn each_place(
        &self,
        tables: Tables<'_>,
        mut visit: impl FnMut(&Place) -> io::Result<()>,
    ) -> io::Result<()> {
        for table in self.folder.tables(tables)? {
            for place in self.folder.places(&table)? {
                if self
                    .table_of(&place, tables)?
                    .is_some_and(|name| !tables.include(&name))
                {
                    break;
                }
                visit(&place)?;
            }
        }
        Ok(())
    }

    /// The full name of a place's table, where the choice of `tables` depends on it.
    fn table_of(&self, place: &Place, tables: Tables<'_>) -> io::Result<Option<String>> {
        if matches!(tables, Tables::Prefixed(prefix) if !prefix.is_empty()) {
            for path in self.folder.shards(place)? {
                if let Some((_, Content::Shard(header))) = self.examine(&path)?
                    && self.is_in_place(&header.names, &path)
                {
                    return Ok(Some(header.names.table));
                }
            }
        }
        Ok(None)
    }

    pub(crate) fn clear(&self, tables: Tables<'_>) -> io::Result<()> {
        let takes_unreadable = matches!(tables, Tables::Named(_) | Tables::Prefixed(""));
        let mut removed_any = false;
        self.each_place(tables, |place| {
            let _lock = self.lock(place)?;
            let mut removed = self.folder.remove(&place.dir.join(DRAFT))?;
            for path in self.folder.shards(place)? {
                let goes = match self.examine(&path)? {
                    Some((_, Content::Shard(header))) => tables.include(&header.names.table),
                    Some((_, Content::Unreadable(_))) => takes_unreadable,
                    Some((_, Content::Foreign)) | None => false,
                };
                if goes {
                    self.remove_shard(&path)?;
                    removed = true;
                }
            }
            if removed {
                self.folder.prune(place);
                removed_any = true;
            }
            Ok(())
        })?;
        if removed_any {
            self.folder.sync()
        } else {
            Ok(())
        }
    }

    /// Removes the whole store if neither its log nor any shard was used for `max_idle`.
    pub(crate) fn remove_if_idle(&self, max_idle: Duration) -> io::Result<()> {
        let now = self.folder.system.now();
        let is_idle = |used_at| Duration::from_nanos(now.saturating_sub(used_at)) > max_idle;
        let written = fs::symlink_metadata(&self.log.path)?.modified()?;
        let written = written.duration_since(UNIX_EPOCH).unwrap_or_default();
        let all = Tables::Prefixed("");
        if is_idle(written.as_nanos() as u64)
            && self.list(all)?.iter().all(|it| is_idle(it.used_at))
        {
            self.clear(all)?;
            self.folder.remove_root()?;
        }
        Ok(())
    }

    /// Brings the folder back within its budget, if a write of this process has passed it.
    pub(crate) fn keep_budget(&self) -> io::Result<()> {
        if self.usage.take_exceeded() {
            // Waiting holds other writers back until there is room again.
            let _lock = self.folder.lock(BUDGET_LOCK)?;
            if self.usage.add(0) > self.limits.budget {
                self.evict()?;
            }
        }
        Ok(())
    }

    /// Measures the folder, and if it is nearly full frees an eighth, from the shards that have
    /// gone unused the longest. Returns its size.
    fn evict(&self) -> io::Result<u64> {
        let (mut total, mut shards) = self.measure()?;
        let goal = self.limits.budget / 8 * 7;
        if total <= goal + self.limits.budget / 16 {
            return Ok(total);
        }
        let now = self.folder.system.now();
        shards.sort_by_key(|shard| unless_future(shard.used_at, now));
        for Candidate {
            len, place, path, ..
        } in shards
        {
            if total <= goal {
                break;
            }
            let room = len.saturating_sub(total - goal + BLOCK);
            // One shard that can't be touched must not keep the others.
            if self.compact(&place, &path, room).is_ok() {
                total = total - footprint(len) + footprint(folder::len(&path));
            }
        }
        Ok(total)
    }

    /// Corrects the running count, and removes the drafts of writers that died.
    fn measure(&self) -> io::Result<(u64, Vec<Candidate>)> {
        let counted = self.usage.add(0);
        // The blocks are those of the signal and of the count itself.
        let mut total = 2 * BLOCK + footprint(folder::len(&self.folder.root.join(LOG)));
        let mut shards = Vec::new();
        for table in self.folder.tables(Tables::Prefixed(""))? {
            for place in self.folder.places(&table).unwrap_or_default() {
                _ = self.remove_draft(&place);
                for path in self.folder.shards(&place).unwrap_or_default() {
                    let (file, used_at) = match self.examine(&path) {
                        Ok(Some((file, Content::Shard(header)))) => (file, header.used_at),
                        Ok(Some((file, Content::Unreadable(_)))) => (file, 0),
                        _ => continue,
                    };
                    let (len, place) = (file.metadata().len(), place.clone());
                    total += footprint(len);
                    shards.push(Candidate {
                        used_at,
                        len,
                        place,
                        path,
                    });
                }
            }
        }
        self.usage.add(total.wrapping_sub(counted));
        Ok((total, shards))
    }

    fn remove_draft(&self, place: &Place) -> io::Result<()> {
        let draft = place.dir.join(DRAFT);
        if folder::kind(&draft)?.is_some()
            && let Some(_lock) = self.folder.try_lock(place.lock)?
        {
            self.folder.remove(&draft)?;
            self.folder.prune(place);
        }
        Ok(())
    }

    /// Keeps the live records that fit in `room`, and removes the shard if there are none.
    fn compact(&self, place: &Place, path: &Path, room: u64) -> io::Result<()> {
        let _lock = self.lock(place)?;
        let shard = match self.examine(path)? {
            Some((_, Content::Foreign)) | None => return Ok(()),
            Some((file, Content::Shard(header))) if self.is_in_place(&header.names, path) => {
                (room > 0).then(|| Shard::map(file, header)).transpose()?
            }
            Some(_) => None,
        };
        if let Some(view) = shard.as_ref().and_then(Shard::view) {
            let mut plan = Rewrite::of(view, &self.cutoff(), None);
            plan.shrink_to(room);
            let is_intact = || (view.index.entries()).all(|entry| view.record(entry).is_some());
            if plan.len() >= view.len && plan.records() > 0 && is_intact() {
                return Ok(());
            } else if plan.records() > 0 {
                return self.rewrite(&plan, path);
            }
        }
        self.remove_shard(path)?;
        self.folder.prune(place);
        Ok(())
    }

    /// Removes all that is dead, expired, invalidated or damaged, and the shards not used for `max_idle`.
    pub(crate) fn collect(
        &self,
        max_idle: Option<Duration>,
        progress: &mut dyn FnMut(u64, u64),
    ) -> io::Result<Reclaimed> {
        if self.folder.tables(Tables::Prefixed(""))?.is_empty() {
            let len = footprint(folder::len(&self.folder.root.join(LOG)));
            return Ok(Reclaimed {
                bytes_before: len,
                bytes_after: len,
            });
        }
        let (bytes_before, shards) =
            (self.folder.lock(BUDGET_LOCK)).and_then(|_lock| self.measure())?;
        let count = shards.len() as u64;
        for (shard, done) in shards.iter().zip(1..) {
            let idle = Duration::from_nanos(self.folder.system.now().saturating_sub(shard.used_at));
            let is_dead = max_idle.is_some_and(|max| idle > max);
            self.compact(
                &shard.place,
                &shard.path,
                if is_dead { 0 } else { u64::MAX },
            )?;
            progress(done, count);
        }
        let bytes_after = (self.folder.lock(BUDGET_LOCK)).and_then(|_lock| self.evict())?;
        Ok(Reclaimed {
            bytes_before,
            bytes_after,
        })
    }
}
