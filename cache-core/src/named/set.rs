//! The items of one named cache, between memory and the store. All of this may block.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{
    item::{Item, birth},
    mend::{Draft, Own, mend},
    unspilled::Unspilled,
};
use crate::{
    Error, ErrorKind,
    backend::{Record, Tables},
    cause::{Cause, Reason},
    clock::{self, NEVER, Time},
    codec::Encoded,
    entry::Entry,
    graph::{Identity, Part, Role},
    hashing, invalidation,
    key::Key,
    ledger::{self, Holder, Tick},
    mark::{ALL_SETS, Aspect, Mark},
    persist::{self, CONSTANT, NO_TENANT, Order, Place},
    stats,
    store::{Link, Published},
    sync::{Mutex, MutexGuard, Wait, complete},
    table::{Settings, Table},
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
    moving: Mutex<()>,
    unspilled: Mutex<Unspilled>,
    /// Whether a computed item must look for a stand-in, whose dependents then become its own.
    has_stand_ins: AtomicBool,
    /// Terms for the next values of items that have none. A stand-in has them too, but may be lost.
    pub(super) early_terms: Mutex<HashMap<Key, Vec<Term>>>,
}

impl Set {
    pub(super) fn new(
        name: &str,
        link: Arc<Link>,
        max_memory: usize,
        write_through: bool,
    ) -> Arc<Self> {
        let settings = Settings {
            capacity: usize::MAX,
            max_memory,
            lru: true,
            ..Settings::DEFAULT
        };
        let identity = Identity::of_set(name, link);
        let table = Table::new::<Key, Item>(
            &Identity::table_of_set(name),
            identity,
            hashing::random(),
            settings,
        );
        stats::register(&table);
        let (moving, has_stand_ins, early_terms) = Default::default();
        let set = Arc::new(Self {
            table,
            write_through,
            moving,
            unspilled: Mutex::new(Unspilled::new(max_memory)),
            has_stand_ins,
            early_terms,
        });
        ledger::register(Arc::<Self>::downgrade(&set));
        set
    }

    pub(super) fn hash(&self, path: &Key) -> u64 {
        hashing::quick(self.table.seed, path)
    }

    pub(super) fn part(&self, path: &Key, role: Role) -> Part {
        Part::Item(self.table.identity.clone(), path.clone(), role)
    }

    /// Stops items from moving, and reads the store's news.
    pub(super) fn lock(&self) -> MutexGuard<'_, ()> {
        let guard = self.moving.lock();
        self.table.link.catch_up_now();
        guard
    }

    /// The item as it stands, but for its versions, which the caller must compare.
    pub(super) fn current(&self, path: &Key) -> Result<Draft, Reason> {
        let in_memory = self
            .in_memory(path)
            .map_err(Reason::from)
            .and_then(|it| self.mended(it, &[]));
        in_memory.or_else(|reason| {
            let stored = self.in_store(path).and_then(|it| self.mended(it, &[]));
            stored.map_err(|stored| {
                if stored.cause == Cause::NeverComputed {
                    reason
                } else {
                    stored
                }
            })
        })
    }

    fn in_memory(&self, path: &Key) -> Result<Draft, Cause> {
        let hash = self.hash(path);
        let entry = self.table.memory.get(hash, path).or_else(|cause| {
            let held = self.unspilled.lock().get(hash);
            held.filter(|it| it.data.key().same(path)).ok_or(cause)
        });
        entry.map(|entry| Draft::of_entry(&entry))
    }

    fn in_store(&self, path: &Key) -> Result<Draft, Reason> {
        self.read(path, persist::get(&self.table, &place(path))?)
    }

    pub(super) fn read(&self, path: &Key, mut record: Record) -> Result<Draft, Reason> {
        Ok(Draft::of_record(
            path,
            persist::examine(&self.table, &mut record)?,
        ))
    }

    /// `draft` with the terms that items below it have been given since. `nearby` are entries that
    /// have left memory and are not in the store yet.
    pub(super) fn mended(&self, draft: Draft, nearby: &[Arc<Entry>]) -> Result<Draft, Reason> {
        self.mend(draft, None, nearby)
    }

    fn mend(
        &self,
        draft: Draft,
        own: Option<Own<'_>>,
        nearby: &[Arc<Entry>],
    ) -> Result<Draft, Reason> {
        let identity = &self.table.identity;
        let fetch = |path: &Key| {
            let near = || {
                nearby
                    .iter()
                    .find(|entry| entry.data.key().same(path))
                    .map(Draft::of_entry)
            };
            let is_latest = |draft: &Draft| draft.is_latest(identity);
            let known = self.in_memory(path).ok().filter(is_latest).or_else(near);
            known.or_else(|| self.in_store(path).ok()).filter(is_latest)
        };
        mend(identity, draft, own, &fetch)
    }

    /// Puts an item into memory and, with `write_through`, into the store. What has to make room
    /// spills to the store.
    pub(super) fn admit(&self, entry: &Arc<Entry>, oldest_read: Time) -> Result<(), Error> {
        if !entry.head.holds(&self.table.identity) {
            return Ok(());
        }
        self.has_stand_ins
            .fetch_or(Item::of(entry).value.is_none(), Relaxed);
        let removed = self
            .table
            .remember(entry, Item::of(entry).weight(), oldest_read);
        self.unspilled.lock().remove(entry.head.hash);
        self.spill_again(&removed.evicted);
        let written = removed
            .evicted
            .iter()
            .chain(self.write_through.then_some(entry));
        let results = written.map(|written| {
            self.save(written, &removed.evicted).inspect_err(|error| {
                if !Arc::ptr_eq(written, entry) && error.kind() != ErrorKind::InvalidInput {
                    self.unspilled.lock().add(written);
                }
            })
        });
        results.fold(Ok(()), Result::and)
    }

    /// Writes what the store refused earlier, up to its next refusal.
    fn spill_again(&self, nearby: &[Arc<Entry>]) {
        let first = || self.unspilled.lock().first();
        while let Some(entry) = first().filter(|entry| self.save(entry, nearby).is_ok()) {
            self.unspilled.lock().remove(entry.head.hash);
        }
    }

    fn save(&self, entry: &Arc<Entry>, nearby: &[Arc<Entry>]) -> Result<(), Error> {
        let item = Item::of(entry);
        if item.is_stored.load(Relaxed) || self.table.link.backend().is_none() {
            return Ok(());
        }
        let Ok(draft) = self.mended(Draft::of_entry(entry), nearby) else {
            return Ok(());
        };
        // Versions that were only ever bytes can't be written again.
        if !draft.readings.is_empty() {
            return Ok(());
        }
        let (place, now) = (place(&draft.path), clock::now());
        let value = item.value.as_deref().cloned().unwrap_or_default();
        let head = draft.head(entry.head.hash, None);
        // A mere stand-in was announced to nobody, so it must not displace another process's value.
        let (moment, replaces) = match draft.is_bare() {
            true => (0, self.dead_record(&draft.path).unwrap_or(0)),
            false => (now, now),
        };
        let saved = persist::save(
            &self.table,
            &place,
            &head,
            value,
            now,
            Order { moment, replaces },
        );
        saved.inspect_err(|error| self.table.note_fault(error))?;
        item.is_stored.store(true, Relaxed);
        Ok(())
    }

    /// The moment of the record under `path`, if there is one that no longer holds.
    fn dead_record(&self, path: &Key) -> Option<Time> {
        let record = persist::get(&self.table, &place(path)).ok()?;
        let moment = clock::from_wall(record.moment);
        self.read(path, record)
            .and_then(|draft| self.mended(draft, &[]))
            .is_err()
            .then_some(moment)
    }

    /// What stands in for an item that has no value.
    fn awaited(&self, path: &Key) -> Option<Draft> {
        let draft = self
            .has_stand_ins
            .load(Relaxed)
            .then(|| self.current(path).ok())??;
        (draft.value.is_none() && draft.readings.is_empty()).then_some(draft)
    }

    fn empty(&self, path: &Key, role: fn(u64) -> Role, tick: Tick) -> Draft {
        Draft::empty(&self.table.identity, path, role(birth()), tick)
    }

    /// The item as it stands, or else a new stand-in for it.
    fn current_or_empty(&self, path: &Key) -> Draft {
        let since = ledger::now();
        let current = self
            .current(path)
            .ok()
            .filter(|draft| draft.readings.is_empty());
        current.unwrap_or_else(|| self.empty(path, Role::Awaited, since))
    }

    /// Invalidates some aspects of an item, and then admits `draft` as its new state. With an error
    /// of the store it has still taken effect here.
    fn rewrite(
        &self,
        mut draft: Draft,
        aspects: &[Aspect],
    ) -> (Option<Arc<Entry>>, Result<(), Error>) {
        draft.is_stored = false;
        let Published { stamped, result } = self.announce(aspects, &draft.path);
        // This fails if what it now rests on is gone already, and then so is the item.
        let draft = self.mend(draft, Some(Own { aspects, stamped }), &[]).ok();
        let entry = draft
            .filter(|it| it.readings.is_empty())
            .map(|it| it.entry(self.hash(&it.path), None));
        let admitted = entry
            .as_ref()
            .map_or(Ok(()), |entry| self.admit(entry, NEVER));
        (entry, result.and(admitted))
    }

    pub(super) fn insert(&self, path: &Key, value: Encoded) -> Result<(), Error> {
        let _moving = self.lock();
        let value = Some(Arc::new(value));
        let Published { stamped, result } = self.announce(&[Aspect::Value], path);
        let mut draft = self.empty(path, Role::Present, stamped.tick);
        draft.value = value;
        result.and(self.admit(&draft.entry(self.hash(path), None), NEVER))
    }

    /// Keeps a computed item if it still holds, and returns its entry. The caller has the lock.
    pub(super) fn keep(&self, computed: Arc<Entry>, oldest_read: Time) -> Arc<Entry> {
        let draft = Draft::of_entry(&computed);
        let path = draft.path.clone();
        if let Some(mut terms) = self.awaited(&path) {
            terms.rest_on(&computed.head);
            terms.value = draft.value;
            return self
                .rewrite(terms, &[Aspect::Terms, Aspect::Presence])
                .0
                .unwrap_or(computed);
        }
        let Some(draft) = self
            .mended(draft, &[])
            .ok()
            .filter(|it| it.readings.is_empty())
        else {
            return computed;
        };
        let entry = draft.into_entry(computed.head.hash);
        let _ = self.admit(&entry, oldest_read);
        let _ = self.announce(&[Aspect::Presence], &path);
        entry
    }

    /// The entry for a path that is depended on, which is made if there is none. The caller has the lock.
    pub(super) fn stand_in(&self, path: &Key) -> Arc<Entry> {
        let entry = self.current_or_empty(path).into_entry(self.hash(path));
        let _ = self.admit(&entry, 0);
        entry
    }

    /// Gives an item a further term. `on` is the entry of the path that it names.
    pub(super) fn amend(&self, path: &Key, term: Term, on: Option<&Entry>) -> Result<(), Error> {
        let _moving = self.lock();
        let mut draft = self.current_or_empty(path);
        on.inspect(|on| draft.rest_on(&on.head));
        if let Term::Until(deadline) = term {
            draft.deadline = draft.deadline.min(deadline);
        }
        if draft.value.is_none() {
            let mut early_terms = self.early_terms.lock();
            let terms = early_terms.entry(path.clone()).or_default();
            terms.extend((!terms.contains(&term)).then_some(term));
        }
        self.rewrite(draft, &[Aspect::Terms]).1
    }

    /// Takes out an item, and invalidates its value or its whole path.
    pub(super) fn remove(&self, path: &Key, aspect: Aspect) -> Result<(), Error> {
        let _moving = self.lock();
        if let Ok(entry) = self.table.memory.get(self.hash(path), path) {
            self.table
                .memory
                .remove(&[(&entry.head, Cause::Invalidated)]);
        }
        // The record goes first, since afterwards it might be another process's new one.
        let backend = self.table.link.backend();
        let removed = backend.map_or(Ok(()), |backend| {
            backend.remove(&place(path).address(&self.table))
        });
        self.announce(&[aspect], path).result.and(removed)
    }

    pub(super) fn clear(&self, all_sets: bool) -> Result<(), Error> {
        let _moving = self.lock();
        let (tables, mark) = match all_sets {
            true => (Tables::Prefixed(""), ALL_SETS),
            false => (Tables::Named(&self.table.name), self.table.identity.table),
        };
        self.table.memory.sweep(|_| Some(Cause::Invalidated));
        self.early_terms.lock().clear();
        let cleared = self.table.link.clear(tables);
        self.publish(&[mark]).result.and(cleared)
    }

    pub(super) fn announce(&self, aspects: &[Aspect], path: &Key) -> Published {
        let identity = &self.table.identity;
        let marks = aspects.iter().map(|&aspect| identity.item(aspect, path));
        self.publish(
            &marks
                .chain([identity.any_key])
                .collect::<SmallVec<[_; 3]>>(),
        )
    }

    fn publish(&self, marks: &[Mark]) -> Published {
        let published = complete(invalidation::publish(
            &self.table.link,
            marks,
            marks,
            Wait::Block,
        ));
        self.table
            .counters
            .rare
            .store_errors
            .add(u64::from(published.result.is_err()));
        published
    }
}

fn place(path: &Key) -> Place {
    Place {
        tenant: NO_TENANT.into(),
        freshness: CONSTANT.into(),
        read_at: clock::now(),
        key: path.bytes().into(),
    }
}

/// It takes no lock, since it may be called from within a write of this very set.
impl Holder for Set {
    fn check_all(&self) -> usize {
        let (memory, identity) = (&self.table.memory, &self.table.identity);
        memory.sweep(|entry| {
            if entry.head.holds(identity) {
                return None;
            }
            let draft = self.mended(Draft::of_entry(entry), &[]).ok();
            if let Some(draft) = draft.filter(|draft| draft.readings.is_empty()) {
                let _ = self.admit(&draft.entry(entry.head.hash, None), NEVER);
            }
            Some(Cause::Invalidated)
        });
        memory.usage().entries
    }
}

/// What only memory has goes to the store, for the next program. Faults have been reported.
impl Drop for Set {
    fn drop(&mut self) {
        self.spill_again(&[]);
        let mut failed = self.table.link.backend().is_none();
        self.table.memory.sweep(|entry| {
            failed = failed || self.save(entry, &[]).is_err();
            None
        });
    }
}
