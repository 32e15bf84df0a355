//! A cache in front of a slow keyed source. To the engine it is a `persist` function whose version
//! is the source's uid and data version.

mod fetch;
mod settings;
mod version;

use std::{fmt, path::PathBuf, sync::Arc, thread, time::Duration};

pub use self::settings::{CachedSourceBuilder, Format, Source};
use self::{
    fetch::{Access, TABLE, slot},
    version::{Known, SourceVersion},
};
use crate::{
    Error, ErrorKind,
    backend::error,
    base::{
        clock, hashing,
        sync::Mutex,
        wait::{Wait, complete},
    },
    engine::{Fetched, Tags},
    format::codec::{self, Encoded},
    graph::{EntryType, Identity, Slot},
    session::scope,
    store::VERSIONED_CACHE_DEFAULT_STORE,
    table::{Settings, Table, stats},
};

const MEMORY: usize = 64 << 20;

/// A cache in a folder, in front of a [`Source`]. Each source needs a folder of its own.
///
/// Everything cached is dropped when the source's uid or data version changes, or the format does.
///
/// Needs the feature `disk`, which is on by default.
///
/// ```
/// use versioned_cache::{CachedSource, Source};
///
/// struct Lengths;
///
/// impl Source for Lengths {
///     type Value = usize;
///     fn uid(&self) -> Option<String> { Some("lengths".into()) }
///     fn data_version(&self) -> u64 { 1 }
///     fn keys(&self) -> Vec<String> { vec!["one".into(), "three".into()] }
///     fn get(&self, key: &str) -> Option<usize> { Some(key.len()) }
/// }
///
/// # let dir = tempfile::tempdir()?;
/// let cached = CachedSource::builder(Lengths, dir.path()).build()?;
/// assert_eq!(cached.get("three"), Some(5));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct CachedSource<S> {
    settings: CachedSourceBuilder<S>,
    table: Arc<Table>,
    slot: Arc<Slot>,
    known: Mutex<Option<Arc<Known>>>,
}

impl<S: Source> CachedSourceBuilder<S> {
    /// Builds the cached source. Nothing is created until something is stored.
    ///
    /// # Errors
    /// If the folder is no path at all, or the update of `load_all_on_init` can't be stored.
    pub fn build(self) -> Result<CachedSource<S>, Error> {
        let opened = VERSIONED_CACHE_DEFAULT_STORE
            .first()
            .and_then(|open| open(Some(self.dir.clone())));
        let bad_folder = || {
            error(
                ErrorKind::InvalidInput,
                format_args!("cannot use the folder {:?}", self.dir),
            )
        };
        let identity = Identity::of_set(TABLE, opened.ok_or_else(bad_folder)?.0);
        // Aged values are kept for the time when the source is out of reach.
        let (max_memory, stale_if_error) = (MEMORY, Duration::MAX);
        let settings = Settings {
            capacity: Some(usize::MAX),
            max_memory,
            stale_if_error,
            ..Settings::DEFAULT
        };
        let seed = hashing::random();
        let entry_type = EntryType::of::<String, Encoded>();
        let table = Arc::new(Table::new(
            entry_type,
            &Identity::table_of_set(TABLE),
            identity,
            seed,
            settings,
        ));
        stats::register(Arc::<Table>::downgrade(&table));
        let cached = CachedSource {
            settings: self,
            table,
            slot: Arc::new(slot(seed)),
            known: Mutex::default(),
        };

        if cached.settings.load_all_on_init
            && let Some(version) = cached.version()
            && !cached
                .stored()
                .iter()
                .any(|(_, of, is_young)| *of == version && *is_young)
        {
            cached.full_update(Duration::ZERO)?;
        }
        Ok(cached)
    }
}

impl<S: Source> CachedSource<S> {
    /// Begins a cache for `source` in the folder `dir`.
    pub fn builder(source: S, dir: impl Into<PathBuf>) -> CachedSourceBuilder<S> {
        CachedSourceBuilder::new(source, dir.into())
    }

    /// The value of `key`, from the cache if it is there. `None` is never cached.
    pub fn get(&self, key: &str) -> Option<S::Value> {
        let read_at = clock::now();
        let live = self.version();
        let known = self.known(live.clone(), read_at, false);
        let is_listed =
            |known: &Arc<Known>| known.listed.as_ref().is_none_or(|keys| keys.contains(key));
        let Some(known) = known
            .filter(is_listed)
            .filter(|_| !self.settings.uncached.contains(key))
        else {
            // No version tells when such a value changes, so nothing that reads it can be cached.
            scope::set_uncacheable();
            return self.settings.source.get(key);
        };
        let access = if live.is_some() {
            Access::Get
        } else {
            Access::Offline
        };
        let mut run = match self.look(key, &known.version, read_at, access) {
            Fetched::Hit(entry) => {
                return codec::decode_item(entry.value::<Encoded>())
                    .or_else(|| self.settings.source.get(key));
            }
            Fetched::Run(run) => run,
        };
        if live.is_none() {
            run.call().frame().set_uncacheable();
        }
        let (value, stored) = self.ask(key, run);
        if stored.is_ok_and(|stored| stored) {
            (self.settings.on_store)();
        }
        value
    }

    /// The source's keys. While it is out of reach, those that are stored.
    pub fn keys(&self) -> Vec<String> {
        scope::set_uncacheable();
        if self.version().is_some() {
            return self.settings.source.keys();
        }
        let known = self.known(None, clock::now(), false);
        let is_served = |(_, of, _): &(String, SourceVersion, bool)| {
            known.as_ref().is_some_and(|it| *it.version == *of)
        };
        let mut keys: Vec<_> = self
            .stored()
            .into_iter()
            .filter(is_served)
            .map(|(key, ..)| key)
            .collect();
        keys.sort_unstable();
        keys
    }

    /// Fetches and stores the value of every key, and sleeps for `pause` after each to spare the source.
    ///
    /// # Errors
    /// If the source is out of reach, or a value can't be stored. Those stored until then stay.
    pub fn full_update(&self, pause: Duration) -> Result<(), Error> {
        let known = self.in_reach(clock::now(), true)?;
        let mut keys: Vec<_> = known
            .listed
            .iter()
            .flatten()
            .filter(|key| !self.settings.uncached.contains(*key))
            .collect();
        keys.sort_unstable();
        let mut stored_any = false;
        let updated = keys.into_iter().try_for_each(|key| {
            // An update takes long, and the source may change or leave meanwhile.
            let read_at = clock::now();
            let version = &self.in_reach(read_at, false)?.version;
            let tags = [
                self.table.identity.key(hashing::stable(key)),
                self.table.identity.any_key,
            ];
            complete(Tags::everywhere(&tags).publish(&self.table.log, Wait::Block)).result?;
            if let Fetched::Run(run) = self.look(key, version, read_at, Access::Update) {
                stored_any |= self.ask(key, run).1?;
            }
            thread::sleep(pause);
            Ok(())
        });
        if stored_any {
            (self.settings.on_store)();
        }
        updated
    }
}

impl<S> fmt::Debug for CachedSource<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedSource")
            .field("dir", &self.settings.dir)
            .finish_non_exhaustive()
    }
}
