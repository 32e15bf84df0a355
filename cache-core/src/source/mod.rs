//! A cache in front of a slow keyed source. To the engine it is a `persist` function whose version
//! is the source's uid and data version.

mod edition;
mod fetch;
mod settings;

use std::{fmt, path::PathBuf, sync::Arc, thread, time::Duration};

pub use self::settings::{CachedSourceBuilder, Format, Source};
use self::{
    edition::{Edition, Known},
    fetch::{TABLE, decode, slot},
};
use crate::{
    Error, ErrorKind,
    backend::error,
    clock,
    codec::Encoded,
    graph::{Identity, Slot},
    hashing, invalidation, ledger,
    session::scope::{self, Intent},
    stats,
    store::VERSIONED_CACHE_DEFAULT_STORE,
    sync::{Mutex, Wait, complete},
    table::{Settings, Table},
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
            capacity: usize::MAX,
            max_memory,
            stale_if_error,
            ..Settings::DEFAULT
        };
        let seed = hashing::random();
        let table =
            Table::new::<String, Encoded>(&Identity::table_of_set(TABLE), identity, seed, settings);
        stats::register(&table);
        ledger::register(Arc::<Table>::downgrade(&table));
        let cached = CachedSource {
            settings: self,
            table,
            slot: Arc::new(slot(seed)),
            known: Mutex::default(),
        };

        if cached.settings.load_all_on_init
            && let Some(edition) = cached.edition()
            && !cached
                .stored()
                .iter()
                .any(|(_, of, is_young)| *of == edition && *is_young)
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
        let live = self.edition();
        let known = self.known(live.clone(), read_at, false);
        let is_listed =
            |known: &Arc<Known>| known.listed.as_ref().is_none_or(|keys| keys.contains(key));
        let Some(known) = known
            .filter(is_listed)
            .filter(|_| !self.settings.uncached.contains(key))
        else {
            // No version tells when such a value changes, so nothing that reads it can be cached.
            scope::with(|scope| scope.frame.map(|caller| caller.spoil()));
            return self.settings.source.get(key);
        };
        let mut call = self.call(
            key,
            &known.edition,
            read_at,
            live.is_some() && self.settings.store_on_get,
        );
        if live.is_none() {
            call.accepts_any_age = true;
        }
        if let Some(value) = complete(call.resolve()).and_then(|entry| decode(entry.data.value())) {
            return Some(value);
        }
        if live.is_none() {
            call.frame().spoil();
        }
        let (value, stored) = self.fetch(key, call);
        if stored.is_ok_and(|stored| stored) {
            (self.settings.on_store)();
        }
        value
    }

    /// The source's keys. While it is out of reach, those that are stored.
    pub fn keys(&self) -> Vec<String> {
        scope::with(|scope| scope.frame.map(|caller| caller.spoil()));
        if self.edition().is_some() {
            return self.settings.source.keys();
        }
        let known = self.known(None, clock::now(), false);
        let is_served = |(_, of, _): &(String, Edition, bool)| {
            known.as_ref().is_some_and(|it| *it.edition == *of)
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
            let edition = &self.in_reach(read_at, false)?.edition;
            let marks = [
                self.table.identity.key(hashing::stable(key)),
                self.table.identity.any_key,
            ];
            complete(invalidation::publish(
                &self.table.link,
                &marks,
                &marks,
                Wait::Block,
            ))
            .result?;
            let mut call = self.call(key, edition, read_at, true);
            call.intent = Intent::Refresh;
            complete(call.resolve());
            stored_any |= self.fetch(key, call).1?;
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
