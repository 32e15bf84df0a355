//! The store as others see it: checks their input, and names the folder in each error.

use std::{
    fmt, io,
    path::{self, Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use cache_core::{
    Error, ErrorKind,
    backend::{
        Address, Backend, Changes, Found, Lease, Mark, Pace, Position, Record, Stamps, Tables,
        check_size, error, io_error,
    },
};
use cache_signal::{PACE, SignalFile, file_size_limit};

use crate::{
    checksum::is_damage,
    folder::{self, Folder, SIGNAL, USAGE},
    inspect::{Problem, ShardInfo, Summary},
    log::{self, Log},
    open_shards::{self, OpenShards},
    reclaim::Reclaimed,
    settings::{DEFAULT_MAX_SIZE, Settings},
    shard::{header::header_len, record::encoded_len, write::file_len},
    system::{Machine, Operation, System},
    tenants::Tenants,
    usage::Usage,
};

/// A folder of shard files.
pub struct DiskStore {
    tenants: Tenants,
    log: Arc<Log>,
    signal: SignalFile,
    optional: bool,
}

/// The settings of a [`DiskStore`] that is yet to be opened.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    dir: PathBuf,
    settings: Settings,
    private: bool,
    optional: bool,
    system: Arc<dyn System>,
}

impl Builder {
    /// The most bytes in one shard file: 256 MiB by default, and at least 1 KiB. Whatever is set, a
    /// shard stays within 5/8 of the budget and within 32 GiB.
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.settings.max_size = bytes;
        self
    }

    /// The share of a full shard's records that stay, from 0 to 0.95. The default is 0.8.
    pub fn cap(mut self, cap: f64) -> Self {
        self.settings.cap = cap;
        self
    }

    /// The most bytes in the folder, and at least 64 KiB. The default is 1 GiB, or four times
    /// `max_size` if that is more.
    pub fn budget(mut self, bytes: u64) -> Self {
        self.settings.budget = Some(bytes);
        self
    }

    /// Whether the folders that the store makes are for their owner alone.
    pub fn private(self, private: bool) -> Self {
        Self { private, ..self }
    }

    /// Whether a folder that the process has never been able to enter counts as one that doesn't
    /// exist yet, so that memory is trusted. Once it opens, all of its invalidations apply.
    pub fn optional(self, optional: bool) -> Self {
        Self { optional, ..self }
    }

    /// Puts something in the place of the real machine.
    pub fn system(self, system: Arc<dyn System>) -> Self {
        Self { system, ..self }
    }

    /// Checks the settings. It touches no file, so it doesn't fail for any state of the folder.
    pub fn open(self) -> Result<DiskStore, Error> {
        let limits = self.settings.check()?;
        if self.dir.as_os_str().is_empty() {
            return Err(error(
                ErrorKind::InvalidInput,
                "the store's folder has an empty name",
            ));
        }
        // The process may change its working folder later.
        let root = path::absolute(&self.dir).map_err(|cause| {
            io_error(format_args!("cannot find {}", self.dir.display()), &cause)
        })?;
        let usage = Arc::new(Usage::new(root.join(USAGE), limits.budget));
        let signal = SignalFile::new(root.join(SIGNAL));
        let folder = Arc::new(Folder::new(root, self.private, self.system));
        let log = Log::new(
            folder.clone(),
            usage.clone(),
            limits.log.min(file_size_limit()),
        );
        let open = OpenShards::new();
        let tenants = Tenants {
            folder,
            log: log.clone(),
            usage,
            limits,
            open,
        };
        Ok(DiskStore {
            tenants,
            log,
            signal,
            optional: self.optional,
        })
    }
}

impl DiskStore {
    /// The default of [`Builder::max_size`].
    pub const DEFAULT_MAX_SIZE: u64 = DEFAULT_MAX_SIZE;

    /// The store in `dir`, with the default settings.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Self::builder(dir).open()
    }

    /// The store in `dir`, with settings to be chosen.
    pub fn builder(dir: impl AsRef<Path>) -> Builder {
        Builder {
            dir: dir.as_ref().to_owned(),
            settings: Settings::default(),
            private: false,
            optional: false,
            system: Arc::new(Machine),
        }
    }

    /// The store's folder.
    pub fn dir(&self) -> &Path {
        &self.tenants.folder.root
    }

    /// The readable shards of some tables.
    pub fn shards(&self, tables: Tables<'_>) -> Result<Vec<ShardInfo>, Error> {
        self.named("list", self.tenants.list(tables))
    }

    /// The state of the log. It changes nothing, so damage is an error.
    pub fn log_summary(&self) -> Result<Summary, Error> {
        let (position, floor) = self.named("read the log of", self.log.examine(false))?;
        let bytes = folder::len(&self.log.path);
        Ok(Summary {
            position,
            floor,
            bytes,
        })
    }

    /// Checks the log and every record, calling `progress` for each record. It changes nothing.
    pub fn verify(&self, progress: &mut dyn FnMut()) -> Result<Vec<Problem>, Error> {
        let mut problems = self.named("check", self.tenants.verify(progress))?;
        match self.log.examine(true) {
            Err(cause) if is_damage(&cause) => problems.push(Problem {
                path: self.log.path.clone(),
                cause: cause.to_string(),
            }),
            other => _ = self.named("check the log of", other)?,
        }
        Ok(problems)
    }

    /// Removes what is dead, expired, invalidated, damaged, over the budget or not used for `max_idle`.
    /// `progress` is told how many shards are done, and of how many.
    pub fn collect(
        &self,
        max_idle: Option<Duration>,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Reclaimed, Error> {
        self.named("repair the log of", self.log.collect())?;
        self.named("clean", self.tenants.collect(max_idle, progress))
    }

    /// Removes the store and its folder if nothing in it was used for `max_idle`. It fails for a
    /// folder that has no log, and so may be no store.
    pub fn remove_if_idle(self, max_idle: Duration) -> Result<(), Error> {
        self.named("remove", self.tenants.remove_if_idle(max_idle))
    }

    /// The kind of network file system that the store is on, if any.
    pub fn network_file_system(&self) -> Option<&'static str> {
        cache_signal::network_file_system(self.dir())
    }

    fn named<T>(&self, verb: &str, result: io::Result<T>) -> Result<T, Error> {
        let dir = self.dir().display();
        result.map_err(|cause| io_error(format_args!("cannot {verb} the store in {dir}"), &cause))
    }

    fn check_size(&self, at: &Address<'_>, record: &Record) -> Result<(), Error> {
        let header = header_len(at.table.len() + at.tenant.len() + at.freshness.len());
        let needed = file_len(header, 1, encoded_len(at.key, record));
        let size = |bytes| usize::try_from(bytes).unwrap_or(usize::MAX);
        let limit = size(self.tenants.limits.shard);
        check_size("a shard with this value alone", size(needed), limit)
            .map_err(|cause| error(cause.kind(), format_args!("{cause} (max_size)")))?;
        check_size("a basis", record.basis.len(), u32::MAX as usize)
    }

    /// What was written stays written if this fails, and the next write tries again.
    fn keep_budget(&self) {
        _ = self.tenants.keep_budget();
    }
}

impl Backend for DiskStore {
    fn get(&self, at: &Address<'_>) -> Result<Found, Error> {
        at.check()?;
        self.named("read", self.tenants.get(at))
    }

    fn get_at_once(&self, at: &Address<'_>) -> Option<Record> {
        self.tenants.get_if_open(at)
    }

    fn put(&self, at: &Address<'_>, record: &Record, replaces: u64) -> Result<bool, Error> {
        at.check()?;
        self.check_size(at, record)?;
        let written = self.named("write to", self.tenants.put(at, record, replaces))?;
        self.keep_budget();
        Ok(written)
    }

    fn remove(&self, at: &Address<'_>) -> Result<(), Error> {
        at.check()?;
        self.named("write to", self.tenants.remove(at))
    }

    fn clear(&self, tables: Tables<'_>) -> Result<(), Error> {
        self.named("clear", self.tenants.clear(tables))
    }

    fn scan(
        &self,
        tables: Tables<'_>,
        visit: &mut dyn FnMut(&Address<'_>, Record),
    ) -> Result<(), Error> {
        self.named("read", self.tenants.scan(tables, visit))
    }

    fn create(&self) -> Result<(), Error> {
        self.named("create", self.log.create())?;
        if self.signal.watch()?.is_none() {
            // Only a head start for the first invalidation, which makes the signal if need be.
            _ = self.signal.create();
        }
        Ok(())
    }

    fn changes(&self, since: Option<Position>) -> Result<Changes, Error> {
        open_shards::close_idle();
        let changes = self.signal.watch().and_then(|signal| {
            let changes = self.named("read the log of", self.log.changes(since))?;
            Ok(Changes { signal, ..changes })
        });
        let is_unseen = since.is_none_or(|since| since == Position::ABSENT);
        match changes {
            Err(_) if self.optional && is_unseen && self.tenants.folder.is_closed() => {
                Ok(log::absent(since))
            }
            other => other,
        }
    }

    fn prepare_to_invalidate(&self) -> Result<(), Error> {
        self.create()?;
        self.signal.establish()
    }

    fn invalidate(&self, since: Option<Position>, marks: &[Mark]) -> Result<Changes, Error> {
        let verb = "log an invalidation in";
        let lock = self.named(verb, self.log.lock())?;
        let changes = self.named(verb, self.log.invalidate(&lock, since, marks))?;
        self.named(
            verb,
            self.tenants
                .folder
                .system
                .permit(Operation::Signal, self.dir()),
        )?;
        self.signal.raise()?;
        // While the lock is held the log stands still, so this is as good as a look before it.
        let signal = self.signal.watch()?;
        drop(lock);
        self.keep_budget();
        Ok(Changes { signal, ..changes })
    }

    fn stamps(&self, marks: &[Mark]) -> Result<Stamps, Error> {
        self.named("read the log of", self.log.stamps(marks))
    }

    fn lease(&self, name: u128) -> Result<Option<Box<dyn Lease>>, Error> {
        let lock = self.named("take a lease in", self.tenants.folder.try_lock(name))?;
        Ok(lock.map(|lock| Box::new(lock) as _))
    }

    fn pace(&self) -> Pace {
        PACE
    }
}

impl Drop for DiskStore {
    fn drop(&mut self) {
        self.log.close();
    }
}

impl fmt::Debug for DiskStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DiskStore").field(&self.dir()).finish()
    }
}
