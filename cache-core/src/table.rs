//! All that the engine keeps for one cached function or named cache.

use std::{
    any::Any,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::*},
    },
    time::Duration,
};

use crossbeam_utils::CachePadded;

use crate::{
    Error,
    cause::Cause,
    clock::{self, COARSE_LAG, NEVER, Time},
    counters::Counters,
    datum::{Datum, Matcher},
    entry::{Entry, Head},
    flight::Flights,
    graph::{Basis, Identity, Kind},
    ledger::{self, Holder},
    memory::{Bounds, Memory, Pin, Removed, janitor},
    session::state,
    store::Link,
    sync::Mutex,
};

/// After a sweep for expired entries, the next waits this many nanoseconds per entry.
const REST_PER_ENTRY: u64 = 2_000;

/// Up to about this many slots, such as tenants, the results of each share one basis.
const SHARED_BASES: usize = 256;

/// The options that hold for all calls of a function.
#[derive(Clone, Copy)]
pub struct Settings {
    /// `capacity`
    pub capacity: usize,
    /// `max_memory`
    pub max_memory: usize,
    /// `policy = lru`
    pub lru: bool,
    /// `grace`
    pub grace: Duration,
    /// `stale_if_error`
    pub stale_if_error: Duration,
    /// `max_wait`
    pub max_wait: Duration,
}

impl Settings {
    /// What holds where the attribute is silent.
    pub const DEFAULT: Self = Self {
        capacity: 10_000,
        max_memory: usize::MAX,
        lru: false,
        grace: Duration::ZERO,
        stale_if_error: Duration::ZERO,
        max_wait: Duration::from_secs(60),
    };

    /// The same, for the functions that share it.
    pub fn defaults() -> Self {
        Self::DEFAULT
    }
}

pub(crate) struct Table {
    pub(crate) memory: Memory,
    /// The same as the identity's, one step nearer for a hit.
    pub(crate) link: Arc<Link>,
    pub(crate) seed: u64,
    pub(crate) counters: Counters,
    pub(crate) identity: Arc<Identity>,
    /// Its name in stores.
    pub(crate) name: Box<str>,
    pub(crate) settings: Settings,
    pub(crate) flights: CachePadded<Flights>,
    /// Recent bases that are nothing but a version, by the hash of its slot, for later results of
    /// that version to share.
    plain_bases: Mutex<Vec<Weak<Basis>>>,
    /// When the earliest entry can be freed.
    next_expiry: AtomicU64,
    next_sweep: AtomicU64,
}

impl Table {
    pub(crate) fn new<K: Datum, V: Any + Send + Sync>(
        name: &str,
        identity: Arc<Identity>,
        seed: u64,
        settings: Settings,
    ) -> Arc<Self> {
        let Settings {
            capacity,
            max_memory,
            lru,
            ..
        } = settings;
        let bounds = Bounds {
            entries: capacity,
            bytes: max_memory,
            exact_lru: lru,
        };
        Self::with_memory(Memory::new::<K, V>(bounds), name, identity, seed, settings)
    }

    fn with_memory(
        memory: Memory,
        name: &str,
        identity: Arc<Identity>,
        seed: u64,
        settings: Settings,
    ) -> Arc<Self> {
        let table = Arc::new(Self {
            memory,
            link: identity.link.clone(),
            seed,
            counters: Counters::new(),
            identity,
            name: name.into(),
            settings,
            flights: CachePadded::default(),
            plain_bases: Mutex::default(),
            next_expiry: AtomicU64::new(NEVER),
            next_sweep: AtomicU64::new(0),
        });
        janitor::register(Arc::<Self>::downgrade(&table));
        table
    }

    /// Whether an entry can be served without asking anyone, its versions aside. A "no" may only
    /// mean that the store has news.
    #[inline]
    pub(crate) fn is_fresh(&self, head: &Head) -> bool {
        // The store is looked at first: what it had to say is in the ledger by then.
        let trusted_until = self.link.trusted_until();
        let limit = match head.deadline {
            NEVER => trusted_until,
            deadline => deadline.saturating_sub(COARSE_LAG).min(trusted_until),
        };
        let in_time = limit == NEVER || clock::coarse() < limit;
        in_time && head.checked() == ledger::now() || self.is_fresh_after_all(head)
    }

    #[cold]
    fn is_fresh_after_all(&self, head: &Head) -> bool {
        self.link.is_current()
            && (head.deadline == NEVER || clock::now() < head.deadline)
            && head.holds(&self.identity)
    }

    /// Its name in statistics.
    pub(crate) fn label(&self) -> &str {
        if self.identity.kind == Kind::Set {
            &self.identity.unique
        } else {
            &self.name
        }
    }

    /// A call of this table, as a session files it.
    #[inline]
    pub(crate) fn call<'a>(&'a self, hash: u64, key: Matcher<'a>) -> state::Call<'a> {
        state::Call {
            owner: &self.identity,
            table: std::ptr::from_ref(self).addr(),
            hash,
            key,
        }
    }

    #[inline]
    pub(crate) fn note_hit(&self, head: &Head, pin: &Pin) {
        self.counters.hit(pin);
        self.memory.note_use(head);
    }

    pub(crate) fn note_miss(&self, cause: Cause) {
        self.counters.rare.misses[cause as usize].add(1);
        tracing::debug!(target: "versioned_cache", function = self.label(), cause = cause.text(), "miss");
    }

    /// Moves a miss to the cause that came to light while the body ran.
    pub(crate) fn recount_miss(&self, from: Cause, to: Cause) {
        self.counters.rare.misses[to as usize].add(1);
        self.counters.rare.misses[from as usize].add(1_u64.wrapping_neg());
    }

    pub(crate) fn note_takeover(&self) {
        self.counters.rare.takeovers.add(1);
        tracing::info!(target: "versioned_cache", function = self.label(), "taking over a run");
    }

    pub(crate) fn note_unencodable(&self, error: &Error) {
        self.counters.rare.not_persisted.add(1);
        self.link.warn(error);
    }

    pub(crate) fn note_fault(&self, error: &Error) {
        self.counters.rare.store_errors.add(1);
        self.link.warn(error);
    }

    /// When an entry with this deadline is of no use even to `grace` or `stale_if_error`.
    pub(crate) fn useless_at(&self, deadline: Time) -> Time {
        clock::after(
            deadline,
            self.settings.grace.max(self.settings.stale_if_error),
        )
    }

    /// Puts a result into memory, unless that would displace one from a later version read than
    /// `oldest_read`.
    pub(crate) fn remember(&self, entry: &Arc<Entry>, weight: usize, oldest_read: Time) -> Removed {
        clock::note_read(entry.head.newest_read());
        let removed = self.memory.insert(entry, weight, |old| {
            old.newest_read() <= oldest_read
                || old.deadline <= clock::now()
                || !old.holds(&self.identity)
        });
        if entry.head.deadline != NEVER {
            self.next_expiry
                .fetch_min(self.useless_at(entry.head.deadline), SeqCst);
        }
        removed
    }

    /// An equal basis that other entries have already, if `basis` is just one version.
    pub(crate) fn share(&self, basis: Arc<Basis>) -> Arc<Basis> {
        let Some(reading) = basis.only_reading().filter(|_| basis.edges.is_empty()) else {
            return basis;
        };
        let at = reading.slot.hash as usize % SHARED_BASES;
        let latest = self.plain_bases.lock().get(at).and_then(Weak::upgrade);
        let is_equal = |other: &Arc<Basis>| other.only_reading().is_some_and(|it| it.same(reading));
        latest.filter(is_equal).unwrap_or_else(|| {
            let mut bases = self.plain_bases.lock();
            bases.resize(SHARED_BASES, Weak::new());
            bases[at] = Arc::downgrade(&basis);
            basis.clone()
        })
    }
}

impl Holder for Table {
    fn check_all(&self) -> usize {
        self.memory
            .sweep(|entry| (!entry.head.holds(&self.identity)).then_some(Cause::Invalidated));
        self.memory.usage().entries
    }
}

impl janitor::Chore for Table {
    fn run(&self) {
        let now = clock::now();
        if now
            < self
                .next_expiry
                .load(Relaxed)
                .max(self.next_sweep.load(Relaxed))
        {
            return;
        }
        self.next_expiry.store(NEVER, SeqCst);
        let (mut next, mut kept) = (NEVER, 0);
        self.memory
            .sweep(|entry| match self.useless_at(entry.head.deadline) {
                time if time <= now => Some(Cause::Expired),
                time => {
                    (next, kept) = (next.min(time), kept + 1);
                    None
                }
            });
        self.next_expiry.fetch_min(next, SeqCst);
        self.next_sweep.store(now + kept * REST_PER_ENTRY, Relaxed);
    }
}
