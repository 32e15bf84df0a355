//! Gets, puts and removes records, keeping each tenant to the shard of one freshness.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use cache_core::backend::{Address, Found, Record};
use cache_signal::{Lock, OpenFile, file_size_limit};

use crate::{
    folder::{self, Folder, Place},
    log::Log,
    names::Names,
    open_shards::{self, OpenShard, OpenShards},
    settings::Limits,
    shard::{
        dead::Cutoff,
        header::{Content, Header, unless_future},
        record,
        view::{Lookup, Shard, View, hash},
        write::{Incoming, Rewrite},
    },
    usage::Usage,
};

/// All shards of a store.
#[derive(Debug)]
pub(crate) struct Tenants {
    pub(crate) folder: Arc<Folder>,
    pub(crate) log: Arc<Log>,
    pub(crate) usage: Arc<Usage>,
    pub(crate) limits: Limits,
    pub(crate) open: OpenShards,
}

/// Reading this many mapped bytes takes less time than handing the work to another thread.
const SMALL_RECORD: u64 = 128 << 10;

impl Tenants {
    pub(crate) fn get(&self, at: &Address<'_>) -> io::Result<Found> {
        if let Some(open) = self.open.get(at)
            && let Some(view) = open.shard.view_if_recent()
        {
            return Ok(self.read(view, at));
        }
        let place = self.folder.place_of(at);
        if !self.folder.has(&place)? {
            return Ok(Found::Nothing);
        }
        // Where a mapping has no room to spare, a writer may move the index past it at once.
        for _ in 0..3 {
            let Some(open) = self.open_shard(&place, at)? else {
                break;
            };
            if let Some(view) = open.shard.view() {
                return Ok(self.read(view, at));
            }
        }
        let rivals = self.rivals(&place, at)?;
        if rivals.iter().any(|(_, read_at)| *read_at < at.read_at) {
            // The answer is the same if they stay, as in a read-only folder.
            _ = self.remove_earlier(&place, at);
        }
        Ok(if rivals.is_empty() {
            Found::Nothing
        } else {
            Found::OtherFreshness
        })
    }

    /// A small record of a shard that is mapped already.
    pub(crate) fn get_if_open(&self, at: &Address<'_>) -> Option<Record> {
        let open = self.open.get(at)?;
        let view = open.shard.view_if_recent()?;
        match self.read(view.for_records_up_to(SMALL_RECORD), at) {
            Found::Record(record) => Some(record),
            _ => None,
        }
    }

    fn read(&self, view: View<'_>, at: &Address<'_>) -> Found {
        let is_use = at.read_at != 0;
        if is_use {
            view.shard.note_use(at.read_at, &*self.folder.system);
        }
        let Lookup::Found(slot, stored) = view.find(at.key) else {
            return Found::Nothing;
        };
        if is_use {
            view.index.touch(slot, view.shard.tick());
        }
        Found::Record(stored.into_record())
    }

    fn remove_earlier(&self, place: &Place, at: &Address<'_>) -> io::Result<()> {
        let _lock = self.lock(place)?;
        for (path, read_at) in self.rivals(place, at)? {
            if read_at < at.read_at {
                self.remove_shard(&path)?;
            }
        }
        self.folder.prune(place);
        Ok(())
    }

    pub(crate) fn put(&self, at: &Address<'_>, record: &Record, replaces: u64) -> io::Result<bool> {
        if let Some(open) = self.open.get(at) {
            let _lock = self.folder.lock(open.lock)?;
            if let Some(view) = open.shard.view_if_current()
                && view.shard.file.is_writable()
            {
                return self.write(view, at, record, replaces);
            }
        }
        let place = self.folder.place_of(at);
        let _lock = self.lock(&place)?;
        if self.folder.has(&place)? {
            if let Some(open) = self.open_shard(&place, at)?
                && let Some(view) = open.shard.view()
            {
                return self.write(view, at, record, replaces);
            }
            let rivals = self.rivals(&place, at)?;
            if rivals.iter().any(|(_, read_at)| *read_at > at.read_at) {
                return Ok(false);
            }
            (rivals.iter()).try_for_each(|(path, _)| self.remove_shard(path))?;
        } else {
            self.folder.create(&place)?;
        }
        let created = self.create_shard(&place, at, record);
        created.inspect_err(|_| self.folder.prune(&place))?;
        Ok(true)
    }

    fn create_shard(&self, place: &Place, at: &Address<'_>, record: &Record) -> io::Result<()> {
        let salt = getrandom::u64()?;
        let (hash, bytes) = (hash(at.key, salt), &record::encode(at.key, record, salt));
        let mut plan = Rewrite::empty(Header {
            names: Names::of(at),
            salt,
            read_at: at.read_at,
            used_at: self.folder.system.now(),
        });
        plan.add(Incoming { hash, bytes }, &self.limits);
        self.rewrite(&plan, &place.shard(at.freshness))
    }

    fn write(
        &self,
        view: View<'_>,
        at: &Address<'_>,
        record: &Record,
        replaces: u64,
    ) -> io::Result<bool> {
        let system = &*self.folder.system;
        let lookup = writable(view)?.find(at.key);
        let mut replaced = None;
        if let Lookup::Found(slot, old) = &lookup {
            if unless_future(old.moment(), system.now()) > replaces {
                return Ok(false);
            }
            replaced = Some(*slot);
        }
        view.shard.note_use(at.read_at, system);
        let bytes = &record::encode(at.key, record, view.shard.header.salt);
        let incoming = Incoming {
            hash: view.hash(at.key),
            bytes,
        };
        let (mut limits, mut plan) = (self.limits, self.without_dead(view, replaced));
        if plan.is_none() {
            match view.append(system, limits.shard, &lookup, incoming) {
                Ok(Some(len)) => {
                    self.usage.resized(view.len, len);
                    return Ok(true);
                }
                Ok(None) => {}
                // The limit serves as `max_size`, unless others have filled the shard past it.
                Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
                    limits.shard = limits.shard.min(file_size_limit());
                    if view.len > limits.shard {
                        return Err(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        let plan = plan.get_or_insert_with(|| Rewrite::of(view, &self.cutoff(), replaced));
        plan.add(incoming, &limits);
        self.rewrite(plan, view.shard.file.path()).map(|()| true)
    }

    /// The plan for a new file, if one is due because records have expired or were invalidated.
    fn without_dead<'a>(&self, view: View<'a>, replaced: Option<u64>) -> Option<Rewrite<'a>> {
        let cutoff = view
            .is_sample_due(self.folder.system.now())
            .then(|| self.cutoff())?;
        let plan = view
            .seems_mostly_dead(&cutoff)
            .then(|| Rewrite::of(view, &cutoff, replaced))?;
        (plan.len() <= view.len / 2).then_some(plan)
    }

    pub(crate) fn cutoff(&self) -> Cutoff {
        Cutoff {
            now: self.folder.system.now(),
            log: self.log.invalidations(),
        }
    }

    pub(crate) fn remove(&self, at: &Address<'_>) -> io::Result<()> {
        if let Some(open) = self.open.get(at)
            && open.shard.view_if_current().is_some()
        {
            let _lock = self.folder.lock(open.lock)?;
            if let Some(view) = open.shard.view_if_current() {
                return writable(view)?.remove(at.key);
            }
        }
        let place = self.folder.place_of(at);
        if !self.folder.has(&place)? {
            return Ok(());
        }
        let _lock = self.lock(&place)?;
        let open = self.open_shard(&place, at)?;
        let view = open.as_ref().and_then(|open| open.shard.view());
        view.map_or(Ok(()), |view| writable(view)?.remove(at.key))
    }

    /// Locks a place whose files are then opened by path.
    pub(crate) fn lock(&self, place: &Place) -> io::Result<Lock> {
        self.folder.locks.follow_path();
        self.folder.lock(place.lock)
    }

    fn open_shard(&self, place: &Place, at: &Address<'_>) -> io::Result<Option<Arc<OpenShard>>> {
        let path = place.shard(at.freshness);
        match self.examine(&path)? {
            Some((file, Content::Shard(header))) if header.names.are_of(at) => {
                let (shard, lock) = (Shard::map(file, header)?, place.lock);
                let open = Arc::new(OpenShard { shard, lock });
                self.open.insert(at, open.clone());
                Ok(Some(open))
            }
            _ => {
                open_shards::close(&path);
                Ok(None)
            }
        }
    }

    /// Opens the file at `path`, if there is one, and tells what it is.
    pub(crate) fn examine(&self, path: &Path) -> io::Result<Option<(OpenFile, Content)>> {
        let file = self.folder.open(path)?;
        (file.map(|file| Header::read(&file).map(|content| (file, content)))).transpose()
    }

    /// Whether a shard of these names belongs at `path`, and wasn't just copied there.
    pub(crate) fn is_in_place(&self, names: &Names, path: &Path) -> bool {
        let place = self.folder.place_of(&names.address(0, &[]));
        place.shard(&names.freshness) == path
    }

    /// The tenant's shards of other freshnesses, each with when that was read.
    fn rivals(&self, place: &Place, at: &Address<'_>) -> io::Result<Vec<(PathBuf, u64)>> {
        let own = place.shard(at.freshness);
        let mut rivals = Vec::new();
        for path in self
            .folder
            .shards(place)?
            .into_iter()
            .filter(|path| *path != own)
        {
            let read_at = match self.examine(&path)? {
                Some((_, Content::Shard(header))) => header.read_at,
                Some((_, Content::Unreadable(_))) => 0,
                Some((_, Content::Foreign)) | None => continue,
            };
            rivals.push((path, unless_future(read_at, self.folder.system.now())));
        }
        Ok(rivals)
    }

    /// The caller holds the tenant's lock, as for [`Self::remove_shard`].
    pub(crate) fn rewrite(&self, plan: &Rewrite<'_>, path: &Path) -> io::Result<()> {
        let before = folder::len(path);
        let after = plan.write(&self.folder, path)?;
        open_shards::close(path);
        self.usage.resized(before, after);
        Ok(())
    }

    pub(crate) fn remove_shard(&self, path: &Path) -> io::Result<()> {
        let before = folder::len(path);
        open_shards::close(path);
        self.folder.remove(path)?;
        self.usage.resized(before, 0);
        Ok(())
    }
}

fn writable(view: View<'_>) -> io::Result<View<'_>> {
    if !view.shard.file.is_writable() {
        let cause = "the shard is read-only";
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, cause));
    }
    Ok(view)
}
