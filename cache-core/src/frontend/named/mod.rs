//! Named caches: sets of values under paths, for work that isn't a function.

mod item;
mod lookup;
mod pending;
mod report;
mod set;
mod unspilled;

use std::{
    fmt,
    io::{self, Write},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use foldhash::HashMap;
use serde::{Serialize, de::DeserializeOwned};

pub use self::report::Report;
use self::{
    lookup::Lookup,
    set::{Set, Term},
};
use crate::{
    Error, ErrorKind, Key, Store,
    backend::{error, io_error},
    base::{
        clock,
        sync::Mutex,
        wait::{Wait, complete},
    },
    format::{codec, key::check_name, tag::Aspect},
    revision::LogFollower,
};

/// A named set of values of any serde type, under paths.
///
/// Memory comes first, and what doesn't fit spills to the store. Paths are local to the set. A
/// cached function that reads from it depends on what it read, or found absent. Clones are the same
/// cache, and when the last is dropped, what only memory has goes to the store.
///
/// Methods without `_async` in their name may block on the store.
///
/// ```
/// use versioned_cache::Cache;
///
/// let cache = Cache::builder("pages").memory_kb(512).build()?;
/// cache.insert(("Home", "title"), "Welcome")?;
/// let html = cache.get_or_compute(("Home", "html"), || {
///     format!("<h1>{}</h1>", cache.get::<String>(("Home", "title")).unwrap_or_default())
/// });
/// assert_eq!(html, "<h1>Welcome</h1>");
///
/// cache.insert(("Home", "title"), "Hello")?;
/// assert_eq!(cache.get::<String>(("Home", "html")), None);
/// # Ok::<(), versioned_cache::Error>(())
/// ```
#[derive(Clone)]
pub struct Cache {
    set: Arc<Set>,
    shared: Arc<Handles>,
}

/// What the clones of a cache share. The janitor may have the set for longer, so this is what closes it.
struct Handles {
    set: Arc<Set>,
    gets: Mutex<HashMap<Key, u64>>,
    misses: AtomicU64,
}

impl Drop for Handles {
    fn drop(&mut self) {
        self.set.close();
    }
}

/// The settings of a [`Cache`] that is about to be built.
#[derive(Clone, Debug)]
#[must_use = "call `build` to get the cache"]
pub struct CacheBuilder {
    name: String,
    memory_kb: u64,
    store: Option<Store>,
    write_through: bool,
}

impl CacheBuilder {
    /// The budget for values in memory, in units of 1,024 bytes of their encoded size. With 0, all
    /// are in the store. The default is 64 MiB.
    pub fn memory_kb(self, memory_kb: u64) -> Self {
        Self { memory_kb, ..self }
    }

    /// Where items go that don't fit in memory. With none, they are dropped.
    pub fn store(self, store: impl Into<Store>) -> Self {
        Self {
            store: Some(store.into()),
            ..self
        }
    }

    /// Writes each item to the store at once, so that other processes see it and a crash can't lose it.
    pub fn write_through(self) -> Self {
        Self {
            write_through: true,
            ..self
        }
    }

    /// Builds the cache. It has whatever the store holds under its name.
    ///
    /// It asks the store for news, and so may block on it. A store that fails gives no error here.
    ///
    /// # Errors
    /// If the name is blank or longer than 4 KiB.
    pub fn build(self) -> Result<Cache, Error> {
        if self.name.trim().is_empty() {
            return Err(error(
                ErrorKind::InvalidInput,
                "a cache needs a name, and this one is blank",
            ));
        }
        check_name("the cache's name", &self.name)?;
        let log = self
            .store
            .map_or_else(|| LogFollower::new(None), |store| store.0);
        // Reading the log first spares the first reader a wait.
        log.catch_up_now();
        let bytes = usize::try_from(self.memory_kb.saturating_mul(1024)).unwrap_or(usize::MAX);
        let set = Set::new(&self.name, log, bytes, self.write_through);
        let shared = Arc::new(Handles {
            set: set.clone(),
            gets: Mutex::default(),
            misses: AtomicU64::new(0),
        });
        Ok(Cache { set, shared })
    }
}

impl Cache {
    /// Begins a cache. Those of one name in one store are one set.
    pub fn builder(name: impl Into<String>) -> CacheBuilder {
        CacheBuilder {
            name: name.into(),
            memory_kb: 64 << 10,
            store: None,
            write_through: false,
        }
    }

    /// Puts `value` under `path`. What depended on the old value, or on there being none, goes.
    ///
    /// # Errors
    /// If the path is past a limit or the value can't be serialized, and then the old value stays.
    /// Or if the store fails, and then the old value is gone from this process all the same.
    pub fn insert<T: Serialize + ?Sized>(
        &self,
        path: impl Into<Key>,
        value: &T,
    ) -> Result<(), Error> {
        let path = checked(path)?;
        let inserted = self.set.insert(&path, codec::encode_unseen(value)?);
        let early_terms = self
            .set
            .early_terms
            .lock()
            .remove(&path)
            .unwrap_or_default();
        early_terms
            .into_iter()
            .map(|term| lookup::amend(&self.set, &path, term))
            .fold(inserted, Result::and)
    }

    /// Inserts a value, or with `None` removes the item. Items below the path stay.
    ///
    /// `None` needs some type, whichever: `cache.set(path, None::<&()>)`.
    ///
    /// # Errors
    /// As for [`insert`](Self::insert).
    pub fn set<T: Serialize + ?Sized>(
        &self,
        path: impl Into<Key>,
        value: Option<&T>,
    ) -> Result<(), Error> {
        match value {
            Some(value) => self.insert(path, value),
            None => self.set.remove(&checked(path)?, Aspect::Value),
        }
    }

    /// The value under `path`. `None` if there is none, it is of another type, or the store fails.
    pub fn get<T: Serialize + DeserializeOwned>(&self, path: impl Into<Key>) -> Option<T> {
        self.counted(complete(self.lookup(path.into(), Wait::Block).get()))
    }

    /// [`get`](Self::get) without blocking the executor.
    pub async fn get_async<T: Serialize + DeserializeOwned>(
        &self,
        path: impl Into<Key>,
    ) -> Option<T> {
        self.counted(self.lookup(path.into(), Wait::Yield).get().await)
    }

    /// The value under `path`, computed and kept if there is none. Callers of one path share one run.
    ///
    /// The item depends on all items and cached functions that `compute` reads.
    pub fn get_or_compute<T>(&self, path: impl Into<Key>, compute: impl FnOnce() -> T) -> T
    where
        T: Serialize + DeserializeOwned,
    {
        match complete(self.lookup(path.into(), Wait::Block).fetch()) {
            Ok(value) => value,
            Err(computing) => {
                self.shared.misses.fetch_add(1, Relaxed);
                let value = computing.run.execute(compute);
                complete(computing.finish(&value));
                value
            }
        }
    }

    /// [`get_or_compute`](Self::get_or_compute) for an async computation.
    pub async fn get_or_compute_async<T, F>(
        &self,
        path: impl Into<Key>,
        compute: impl FnOnce() -> F,
    ) -> T
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = T>,
    {
        let computing = match self.lookup(path.into(), Wait::Yield).fetch().await {
            Ok(value) => return value,
            Err(computing) => computing,
        };
        self.shared.misses.fetch_add(1, Relaxed);
        let value = {
            let mut body = std::pin::pin!(async { compute().await });
            std::future::poll_fn(|cx| computing.run.poll(cx, |cx| body.as_mut().poll(cx))).await
        };
        let finishing = computing.finish(&value);
        finishing.await;
        value
    }

    /// Invalidates the items at and below `path`, and all that depends on any path there.
    ///
    /// # Errors
    /// If the path is past a limit, or the store fails. It has then taken effect in this process.
    pub fn invalidate(&self, path: impl Into<Key>) -> Result<(), Error> {
        self.set.remove(&checked(path)?, Aspect::Path)
    }

    /// Makes `item`, and what depends on it already, go when the path `on` is invalidated or its item goes.
    ///
    /// It can be called within the item's computation, later, or before this cache gives the item
    /// a value. It lasts until that value goes.
    ///
    /// # Errors
    /// If a path is past a limit, or the store fails.
    pub fn add_dependency(&self, item: impl Into<Key>, on: impl Into<Key>) -> Result<(), Error> {
        lookup::amend(&self.set, &item.into(), Term::On(on.into()))
    }

    /// Makes `item`, and what depends on it already, expire by `time`. The earliest timeout holds.
    ///
    /// # Errors
    /// As for [`add_dependency`](Self::add_dependency), which also says when it can be called.
    pub fn set_timeout(&self, item: impl Into<Key>, time: SystemTime) -> Result<(), Error> {
        lookup::amend(&self.set, &item.into(), Term::Until(clock::at(time)))
    }

    /// Empties this set in memory and in the store, and resets its report.
    ///
    /// # Errors
    /// If the store fails. It has then taken effect in this process.
    pub fn clear(&self) -> Result<(), Error> {
        self.forget_gets();
        self.set.clear(false)
    }

    /// Empties the whole store, with every set and all results of `persist` functions in it, and
    /// resets this cache's report.
    ///
    /// # Errors
    /// As for [`clear`](Self::clear).
    pub fn clear_all_sets(&self) -> Result<(), Error> {
        self.forget_gets();
        self.set.clear(true)
    }

    /// What the cache holds and has been asked for. It reads every item in the store.
    pub fn report(&self) -> Report {
        let gets = self.shared.gets.lock().clone();
        Report::new(&self.set, gets, self.shared.misses.load(Relaxed))
    }

    /// Writes the [`report`](Self::report) as text, with a line for each key.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_report(&self, out: &mut (impl Write + ?Sized)) -> Result<(), Error> {
        let mut out = io::BufWriter::new(out);
        let written = write!(out, "{}", self.report()).and_then(|()| out.flush());
        written.map_err(|cause| io_error("cannot write the report", &cause))
    }

    fn lookup(&self, path: Key, wait: Wait) -> Lookup {
        let lookup = Lookup::new(&self.set, &path, wait);
        *self.shared.gets.lock().entry(path).or_default() += 1;
        lookup
    }

    fn counted<T>(&self, value: Option<T>) -> Option<T> {
        if value.is_none() {
            self.shared.misses.fetch_add(1, Relaxed);
        }
        value
    }

    fn forget_gets(&self) {
        *self.shared.gets.lock() = HashMap::default();
        self.shared.misses.store(0, Relaxed);
    }
}

fn checked(path: impl Into<Key>) -> Result<Key, Error> {
    let path = path.into();
    path.check().map(|()| path)
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("name", &self.set.table.identity.unique)
            .finish_non_exhaustive()
    }
}
