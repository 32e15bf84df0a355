//! The items of one named cache, between memory and the store. All of this may block.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{
    item::{Item, birth},
    pending::PendingItem,
    unspilled::Unspilled,
};
use crate::{
    Error, ErrorKind, Key,
    base::{
        cause::{Cause, Reason},
        clock::{self, NEVER, Time},
        hashing,
        sync::{Mutex, MutexGuard},
        wait::{Wait, complete},
    },
    engine::{ItemTerms, OwnWrite, Tags},
    format::{
        backend::{Record, Tables},
        codec::Encoded,
        tag::{ALL_SETS, Aspect, Tag},
    },
    graph::{Dependency, Entry, EntryType, Identity, ItemState},
    persist::{self, Order, Place, Write},
    revision::{self, LogFollower, Published, Revision},
    table::{Settings, Table, janitor::Holder, stats},
};

/// What `add_dependency` or `set_timeout` asks for.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Term {
    On(Key),
    Until(Time),
}

pub(super) struct Set {
    pub(super) table: Arc<Table>,
    pub(super) write_through: bool,
    /// Held while an item is between its old value and its new one, or between memory and the store.
    /// Whoever misses in memory takes it, and so never overlooks such an item.
    items_lock: Mutex<()>,
    unspilled: Mutex<Unspilled>,
    /// Whether a computed item must look for a stand-in, whose dependents then become its own.
    has_stand_ins: AtomicBool,
    /// Terms for the next values of items that have none. A stand-in has them too, but may be lost.
    pub(super) early_terms: Mutex<HashMap<Key, Vec<Term>>>,
}

impl Set {
    pub(super) fn new(
        name: &str,
        log: Arc<LogFollower>,
        max_memory: usize,
        write_through: bool,
    ) -> Arc<Self> {
        let settings = Settings {
            capacity: Some(usize::MAX),
            max_memory,
            lru: true,
            ..Settings::DEFAULT
        };
        let identity = Identity::of_set(name, log);
        let table = Arc::new(Table::new(
            EntryType::of::<Key, Item>(),
            &Identity::table_of_set(name),
            identity,
            hashing::random(),
            settings,
        ));
        let (items_lock, has_stand_ins, early_terms) = Default::default();
        let set = Arc::new(Self {
            table,
            write_through,
            items_lock,
            unspilled: Mutex::new(Unspilled::new(max_memory)),
            has_stand_ins,
            early_terms,
        });
        stats::register(Arc::<Self>::downgrade(&set));
        set
    }

    pub(super) fn hash(&self, path: &Key) -> u64 {
        hashing::quick(self.table.seed, path)
    }

    pub(super) fn dependency(&self, path: &Key, state: ItemState) -> Dependency {
        Dependency::Item(self.table.identity.clone(), path.clone(), state)
    }

    /// Locks the items, and reads the store's news.
    pub(super) fn lock(&self) -> MutexGuard<'_, ()> {
        let guard = self.items_lock.lock();
        self.table.log.catch_up_now();
        guard
    }

    /// The item as it stands, but for its versions, which the caller must compare.
    pub(super) fn current(&self, path: &Key) -> Result<PendingItem, Reason> {
        let in_memory = self
            .in_memory(path)
            .map_err(Reason::from)
            .and_then(|it| self.revalidated(it, &[]));
        in_memory.or_else(|reason| {
            let stored = self.in_store(path).and_then(|it| self.revalidated(it, &[]));
            stored.map_err(|stored| {
                if stored.cause == Cause::NeverComputed {
                    reason
                } else {
                    stored
                }
            })
        })
    }

    fn in_memory(&self, path: &Key) -> Result<PendingItem, Cause> {
        let hash = self.hash(path);
        let entry = self.table.memory.get(hash, path).or_else(|cause| {
            let held = self.unspilled.lock().get(hash);
            held.filter(|it| it.payload.key().same(path)).ok_or(cause)
        });
        entry.map(|entry| PendingItem::of_entry(&entry))
    }

    fn in_store(&self, path: &Key) -> Result<PendingItem, Reason> {
        self.read(path, persist::get(&self.table, &place(path))?)
    }

    pub(super) fn read(&self, path: &Key, record: Record) -> Result<PendingItem, Reason> {
        let examined = persist::examine(&self.table, &record)?;
        Ok(PendingItem::of_record(path, record, examined))
    }

    /// `pending` with the terms that items below it have been given since. `nearby` are entries that
    /// have left memory and are not in the store yet.
    pub(super) fn revalidated(
        &self,
        pending: PendingItem,
        nearby: &[Entry],
    ) -> Result<PendingItem, Reason> {
        self.revalidate(pending, None, nearby)
    }

    fn revalidate(
        &self,
        pending: PendingItem,
        own: Option<OwnWrite<'_>>,
        nearby: &[Entry],
    ) -> Result<PendingItem, Reason> {
        let identity = &self.table.identity;
        let fetch = |path: &Key| {
            let near = || {
                nearby
                    .iter()
                    .find(|entry| entry.payload.key().same(path))
                    .map(PendingItem::of_entry)
            };
            let is_latest = |pending: &PendingItem| pending.terms.is_latest(identity);
            let known = self.in_memory(path).ok().filter(is_latest).or_else(near);
            let latest = known.or_else(|| self.in_store(path).ok()).filter(is_latest);
            latest.map(|it| it.terms)
        };
        pending.revalidate(identity, own, &fetch)
    }

    /// Puts an item into memory and, with `write_through`, into the store. What has to make room
    /// spills to the store.
    pub(super) fn admit(&self, entry: &Entry, oldest_read: Time) -> Result<(), Error> {
        if !entry.header.is_valid(&self.table.identity) {
            return Ok(());
        }
        self.has_stand_ins
            .fetch_or(Item::of(entry).value.is_none(), Relaxed);
        let mut evicted = Vec::new();
        self.table.remember(
            entry,
            (Item::of(entry).weight(), false),
            oldest_read,
            Some(&mut evicted),
        );
        self.unspilled.lock().remove(entry.header.hash);
        self.spill_again(&evicted);
        let written = evicted.iter().chain(self.write_through.then_some(entry));
        let results = written.map(|written| {
            self.save(written, &evicted).inspect_err(|error| {
                if !written.is(entry) && error.kind() != ErrorKind::InvalidInput {
                    self.unspilled.lock().add(written);
                }
            })
        });
        results.fold(Ok(()), Result::and)
    }

    /// Writes what the store refused earlier, up to its next refusal.
    fn spill_again(&self, nearby: &[Entry]) {
        let first = || self.unspilled.lock().first();
        while let Some(entry) = first().filter(|entry| self.save(entry, nearby).is_ok()) {
            self.unspilled.lock().remove(entry.header.hash);
        }
    }

    fn save(&self, entry: &Entry, nearby: &[Entry]) -> Result<(), Error> {
        let item = Item::of(entry);
        if item.is_stored.load(Relaxed) || self.table.log.backend().is_none() {
            return Ok(());
        }
        let Ok(pending) = self.revalidated(PendingItem::of_entry(entry), nearby) else {
            return Ok(());
        };
        // Versions that were only ever bytes can't be written again.
        if !pending.terms.reads.is_empty() {
            return Ok(());
        }
        let (place, now) = (place(&pending.terms.path), clock::now());
        let value = item.value.as_deref().cloned().unwrap_or_default();
        let header = pending.terms.header(entry.header.hash, None);
        // A mere stand-in was announced to nobody, so it must not displace another process's value.
        let (moment, replaces) = match pending.is_bare() {
            true => (0, self.dead_record(&pending.terms.path).unwrap_or(0)),
            false => (now, now),
        };
        let write = Write {
            place: &place,
            header: &header,
            value,
            began: now,
            order: Order { moment, replaces },
        };
        let saved = persist::save(&self.table, write);
        saved.inspect_err(|error| self.table.note_fault(error))?;
        item.is_stored.store(true, Relaxed);
        Ok(())
    }

    /// The moment of the record under `path`, if there is one that no longer holds.
    fn dead_record(&self, path: &Key) -> Option<Time> {
        let record = persist::get(&self.table, &place(path)).ok()?;
        let moment = clock::from_wall(record.moment);
        self.read(path, record)
            .and_then(|pending| self.revalidated(pending, &[]))
            .is_err()
            .then_some(moment)
    }

    /// What stands in for an item that has no value.
    fn awaited(&self, path: &Key) -> Option<PendingItem> {
        let pending = self
            .has_stand_ins
            .load(Relaxed)
            .then(|| self.current(path).ok())??;
        (pending.value.is_none() && pending.terms.reads.is_empty()).then_some(pending)
    }

    fn empty(&self, path: &Key, state: fn(u64) -> ItemState, revision: Revision) -> PendingItem {
        PendingItem::without_value(ItemTerms::none(
            &self.table.identity,
            path,
            state(birth()),
            revision,
        ))
    }

    /// The item as it stands, or else a new stand-in for it.
    fn current_or_empty(&self, path: &Key) -> PendingItem {
        let since = revision::now();
        let current = self
            .current(path)
            .ok()
            .filter(|pending| pending.terms.reads.is_empty());
        current.unwrap_or_else(|| self.empty(path, ItemState::Awaited, since))
    }

    /// Invalidates some aspects of an item, and then admits `pending` as its new state. With an error
    /// of the store it has still taken effect here.
    fn rewrite(
        &self,
        mut pending: PendingItem,
        aspects: &[Aspect],
    ) -> (Option<Entry>, Result<(), Error>) {
        pending.is_stored = false;
        let Published { stamped, result } = self.announce(aspects, &pending.terms.path);
        // This fails if what it now depends on is gone already, and then so is the item.
        let pending = self
            .revalidate(pending, Some(OwnWrite { aspects, stamped }), &[])
            .ok();
        let entry = pending
            .filter(|it| it.terms.reads.is_empty())
            .map(|it| it.entry(self.hash(&it.terms.path), None));
        let admitted = entry
            .as_ref()
            .map_or(Ok(()), |entry| self.admit(entry, NEVER));
        (entry, result.and(admitted))
    }

    pub(super) fn insert(&self, path: &Key, value: Encoded) -> Result<(), Error> {
        let _lock = self.lock();
        let value = Some(Arc::new(value));
        let Published { stamped, result } = self.announce(&[Aspect::Value], path);
        let mut pending = self.empty(path, ItemState::Present, stamped.revision);
        pending.value = value;
        result.and(self.admit(&pending.entry(self.hash(path), None), NEVER))
    }

    /// Keeps a computed item if it still holds, and returns its entry. The caller has the lock.
    pub(super) fn keep(&self, computed: Entry, oldest_read: Time) -> Entry {
        let pending = PendingItem::of_entry(&computed);
        let path = pending.terms.path.clone();
        if let Some(mut terms) = self.awaited(&path) {
            terms.depend_on(&computed.header);
            terms.value = pending.value;
            return self
                .rewrite(terms, &[Aspect::Terms, Aspect::Presence])
                .0
                .unwrap_or(computed);
        }
        let Some(pending) = self
            .revalidated(pending, &[])
            .ok()
            .filter(|it| it.terms.reads.is_empty())
        else {
            return computed;
        };
        let entry = pending.into_entry(computed.header.hash);
        let _ = self.admit(&entry, oldest_read);
        let _ = self.announce(&[Aspect::Presence], &path);
        entry
    }

    /// The entry for a path that is depended on, which is made if there is none. The caller has the lock.
    pub(super) fn stand_in(&self, path: &Key) -> Entry {
        let entry = self.current_or_empty(path).into_entry(self.hash(path));
        let _ = self.admit(&entry, 0);
        entry
    }

    /// Gives an item a further term. `on` is the entry of the path that it names.
    pub(super) fn amend(&self, path: &Key, term: Term, on: Option<&Entry>) -> Result<(), Error> {
        let _lock = self.lock();
        let mut pending = self.current_or_empty(path);
        on.inspect(|on| pending.depend_on(&on.header));
        if let Term::Until(deadline) = term {
            pending.terms.deadline = pending.terms.deadline.min(deadline);
        }
        if pending.value.is_none() {
            let mut early_terms = self.early_terms.lock();
            let terms = early_terms.entry(path.clone()).or_default();
            terms.extend((!terms.contains(&term)).then_some(term));
        }
        self.rewrite(pending, &[Aspect::Terms]).1
    }

    /// Takes out an item, and invalidates its value or its whole path.
    pub(super) fn remove(&self, path: &Key, aspect: Aspect) -> Result<(), Error> {
        let _lock = self.lock();
        if let Ok(entry) = self.table.memory.get(self.hash(path), path) {
            self.table
                .memory
                .remove(&[(&entry.header, Cause::Invalidated)]);
        }
        // The record goes first, since afterwards it might be another process's new one.
        let backend = self.table.log.backend();
        let removed = backend.map_or(Ok(()), |backend| {
            backend.remove(&place(path).address(&self.table))
        });
        self.announce(&[aspect], path).result.and(removed)
    }

    pub(super) fn clear(&self, all_sets: bool) -> Result<(), Error> {
        let _lock = self.lock();
        let (tables, tag) = match all_sets {
            true => (Tables::Prefixed(""), ALL_SETS),
            false => (Tables::Named(&self.table.name), self.table.identity.table),
        };
        self.table.memory.sweep(|_| Some(Cause::Invalidated));
        self.early_terms.lock().clear();
        let cleared = self.table.log.clear(tables);
        self.publish(&[tag]).result.and(cleared)
    }

    pub(super) fn announce(&self, aspects: &[Aspect], path: &Key) -> Published {
        let identity = &self.table.identity;
        let tags = aspects.iter().map(|&aspect| identity.item(aspect, path));
        self.publish(&tags.chain([identity.any_key]).collect::<SmallVec<[_; 3]>>())
    }

    fn publish(&self, tags: &[Tag]) -> Published {
        let published = complete(Tags::everywhere(tags).publish(&self.table.log, Wait::Block));
        self.table
            .counters
            .rare
            .store_errors
            .add(u64::from(published.result.is_err()));
        published
    }
}

fn place(path: &Key) -> Place {
    Place::new(path.bytes().into(), clock::now())
}

impl Set {
    /// Writes what only memory has to the store, for the next program. Faults have been reported.
    pub(super) fn close(&self) {
        let _lock = self.items_lock.lock();
        self.spill_again(&[]);
        let mut failed = self.table.log.backend().is_none();
        self.table.memory.sweep(|entry| {
            failed = failed || self.save(entry, &[]).is_err();
            None
        });
    }
}

impl Holder for Set {
    fn table(&self) -> &Table {
        &self.table
    }

    /// An invalid item may only lack what was added below it, and there is no body to make it again.
    fn sweep(&self, _: bool) {
        self.table.sweep_with(|entry| {
            if entry.header.is_valid(&self.table.identity) {
                return None;
            }
            let _lock = self.items_lock.lock();
            let is_in_memory = self
                .table
                .memory
                .get(entry.header.hash, entry.payload.key())
                .is_ok_and(|it| it.is(entry));
            let pending = is_in_memory
                .then(|| self.revalidated(PendingItem::of_entry(entry), &[]).ok())
                .flatten();
            if let Some(pending) = pending.filter(|pending| pending.terms.reads.is_empty()) {
                let _ = self.admit(&pending.entry(entry.header.hash, None), NEVER);
            }
            Some(Cause::Invalidated)
        });
    }
}
