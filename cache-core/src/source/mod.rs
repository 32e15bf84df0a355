//! A cache in front of a slow keyed source. To the engine it is a `persist` function whose version
//! is the source's uid and data version.

mod settings;

use std::{
    any::{Any, TypeId},
    collections::HashSet,
    fmt,
    path::PathBuf,
    sync::{Arc, OnceLock},
    thread,
    time::Duration,
};

use serde::{Serialize, de::DeserializeOwned};

pub use self::settings::{CachedSourceBuilder, Format, Source};
use crate::{
    Error, ErrorKind,
    backend::{Encoding, MAX_KEY, Tables, error},
    call::{Call, Codec, Outcome},
    cause::Cause,
    clock::{self, Time},
    codec::{self, COMPACT, Encoded},
    datum::Datum,
    entry::{Entry, Head},
    graph::{Identity, Part, Reading, Seen, Slot, SlotId},
    hashing, invalidation, ledger, persist,
    session::scope::{self, Intent},
    stats,
    store::{self, VERSIONED_CACHE_DEFAULT_STORE},
    sync::{Mutex, Wait, complete},
    table::{Settings, Table},
};

const TABLE: &str = "source";
const MEMORY: usize = 64 << 20;

/// The uid, the data version and whether the format is JSON.
type Edition = (String, u64, bool);

/// A cache in a folder, in front of a [`Source`]. Each source needs a folder of its own.
///
/// Everything cached is dropped when the source's uid or data version changes, or the format does.
///
/// ```
/// # use cache_core as versioned_cache;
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
/// # fn open(dir: &std::path::Path) -> Result<(), versioned_cache::Error> {
/// let cached = CachedSource::builder(Lengths, dir).build()?;
/// assert_eq!(cached.get("three"), Some(5));
/// # Ok(()) }
/// ```
pub struct CachedSource<S> {
    settings: CachedSourceBuilder<S>,
    table: Arc<Table>,
    slot: Arc<Slot>,
    known: Mutex<Option<Arc<Known>>>,
}

/// What the source said last, or else what the folder says.
struct Known {
    edition: Arc<Edition>,
    /// `None` if the source hasn't been in reach.
    listed: Option<HashSet<String>>,
    listed_at: Time,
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

/// The slot of one source's edition. It has no reader, since the source may be borrowed or not `Send`.
fn slot(tag: u64) -> Slot {
    Slot {
        id: SlotId {
            types: TypeId::of::<Edition>(),
            tag,
        },
        hash: tag,
        name: "Source::data_version",
        owner: TABLE,
        restorable: false,
        args: Box::new(()),
        reader: None,
        encode_args: Some(|_| Some(Vec::new())),
        encode_version: Some(|edition| codec::identify(edition.get::<Edition>()?)),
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

    fn edition(&self) -> Option<Edition> {
        let CachedSourceBuilder { source, format, .. } = &self.settings;
        Some((
            source.uid()?,
            source.data_version(),
            *format == Format::Json,
        ))
    }

    /// What holds for the source's edition, which is read now: no earlier than `read_at`.
    fn in_reach(&self, read_at: Time, list_again: bool) -> Result<Arc<Known>, Error> {
        let away = || {
            error(
                ErrorKind::Store,
                "the source is out of reach: its uid is None",
            )
        };
        let live = self.edition().ok_or_else(away)?;
        self.known(Some(live), read_at, list_again).ok_or_else(away)
    }

    /// What holds for the `live` edition, or with none for the last that was seen.
    fn known(&self, live: Option<Edition>, read_at: Time, list_again: bool) -> Option<Arc<Known>> {
        let last = self.known.lock().clone();
        let listed_at = clock::now();
        let known = match (live, last) {
            (None, Some(last)) => return Some(last),
            (None, None) => {
                let (_, edition, _) = self.stored().pop()?;
                (edition.2 == (self.settings.format == Format::Json)).then_some(())?;
                Known {
                    edition: Arc::new(edition),
                    listed: None,
                    listed_at,
                }
            }
            (Some(live), last) => {
                let same = last.filter(|last| *last.edition == live);
                let is_young =
                    |it: &&Arc<Known>| it.listed.is_some() && self.is_young(it.listed_at);
                match &same {
                    Some(_) if !list_again && same.iter().any(|it| is_young(&it)) => return same,
                    Some(_) => {}
                    None => self.drop_all_but(&live, read_at),
                }
                let listed = Some(self.settings.source.keys().into_iter().collect());
                Known {
                    edition: Arc::new(live),
                    listed,
                    listed_at,
                }
            }
        };
        Some(self.known.lock().insert(Arc::new(known)).clone())
    }

    fn is_young(&self, since: Time) -> bool {
        self.settings
            .max_age
            .is_none_or(|age| clock::now() < clock::after(since, age))
    }

    fn drop_all_but(&self, edition: &Edition, read_at: Time) {
        self.table.memory.sweep(|_| Some(Cause::VersionChanged));
        if let Some(version) = codec::identify(edition).filter(|_| self.settings.store_on_get) {
            let (tenant, freshness) = (persist::NO_TENANT.into(), codec::freshness(&version));
            // Any get under a new freshness removes the old shard.
            let _ = persist::get(
                &self.table,
                &persist::Place {
                    tenant,
                    freshness,
                    read_at,
                    key: vec![0],
                },
            );
        }
    }

    /// Each valid record's key and edition, and whether it is within `max_age`.
    fn stored(&self) -> Vec<(String, Edition, bool)> {
        let mut stored = Vec::new();
        self.table.link.catch_up_now();
        let scanned = self.table.link.backend().map(|backend| {
            backend.scan(Tables::Named(&self.table.name), &mut |at, mut record| {
                let fetched = persist::examine(&self.table, &mut record)
                    .ok()
                    .filter(|it| it.moved.is_empty());
                stored.extend(fetched.and_then(|fetched| {
                    let edition = codec::recover(&fetched.notes.readings.first()?.version)?;
                    let key = str::from_utf8(at.key)
                        .ok()
                        .filter(|key| !key.contains('\0'))?;
                    Some((key.to_owned(), edition, self.is_young(fetched.notes.began)))
                }));
            })
        });
        if let Some(Err(error)) = scanned {
            self.table.note_fault(&error);
        }
        stored
    }

    /// The call for `key` under an edition that was read no earlier than `at`.
    fn call(&self, key: &str, edition: &Arc<Edition>, at: Time, writes: bool) -> Box<Call> {
        let (context, salt) =
            scope::with(|scope| (scope.context(), scope.sandbox.map_or(0, |it| it.salt)));
        let hash = hashing::quick(self.table.seed, &key) ^ salt;
        let mut call = Call::new(self.table.clone(), Arc::new(key.to_owned()), hash, context);
        let slot = self.slot.clone();
        let seen = Seen {
            reading: Arc::new(Reading {
                slot,
                value: edition.clone(),
                read_at: at,
            }),
            at,
        };
        let earlier = call
            .session
            .release(call.session.generation(), None, Some(&seen));
        call.version = Some(earlier.unwrap_or(seen));
        call.ttl = self.settings.max_age;
        if store::is_off() {
            call.intent = Intent::Bypass;
        }
        let identity = &self.table.identity;
        call.declared.push(Part::Mark(
            identity.clone(),
            identity.key(hashing::stable(&key)),
        ));
        let codec = Codec {
            encode: |value| Ok(encoded(value).clone()),
            decode: |value, head, key| {
                codec::decode::<S::Value>(value)?;
                Some(Entry::new(
                    head,
                    key.get::<String>()?.clone(),
                    value.clone(),
                ))
            },
        };
        // The engine's own records beside a key have a NUL in theirs.
        let bytes = (key.len() < MAX_KEY - 16 && !key.contains('\0')).then(|| key.into());
        call.persist(codec, bytes, None, true);
        if !writes {
            call.only_read_store();
        }
        call
    }

    /// Asks the source, and tells whether the value went into the store.
    fn fetch(&self, key: &str, mut call: Box<Call>) -> (Option<S::Value>, Result<bool, Error>) {
        let value = call.inside().enter(|| self.settings.source.get(key));
        let encodings = if self.settings.format == Format::Json {
            &[Encoding::Json]
        } else {
            COMPACT
        };
        let encoded = value
            .as_ref()
            .map(|value| codec::encode(value, encodings))
            .transpose();
        let kept = encoded
            .as_ref()
            .inspect_err(|error| self.table.note_unencodable(error))
            .ok()
            .and_then(Option::as_ref);
        if kept.is_none() {
            call.frame().spoil();
        }
        let make =
            |head: Head, _: &dyn Datum| Some(Entry::new(head, key.to_owned(), kept?.clone()));
        let receipt = call.receipt.insert(Arc::new(OnceLock::new())).clone();
        call.finish(Outcome {
            entry: kept.map(|_| &make as _),
            is_error: false,
        });
        (
            value,
            encoded.and_then(|_| receipt.get().cloned().unwrap_or(Ok(false))),
        )
    }
}

fn encoded(value: &dyn Any) -> &Encoded {
    value
        .downcast_ref()
        .expect("a source's table holds encoded values")
}

fn decode<V: Serialize + DeserializeOwned>(value: &dyn Any) -> Option<V> {
    codec::decode(encoded(value))
}

impl<S> fmt::Debug for CachedSource<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedSource")
            .field("dir", &self.settings.dir)
            .finish_non_exhaustive()
    }
}
