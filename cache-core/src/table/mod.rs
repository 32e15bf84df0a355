//! All that the engine keeps for one cached function or named cache, and the registries of those.

mod counters;
pub(crate) mod flights;
pub(crate) mod janitor;
pub(crate) mod refreshes;
mod settings;
pub(crate) mod site;
pub(crate) mod stats;
pub(crate) mod waits;

use std::{
    sync::{
        Arc, Once, OnceLock, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::*},
    },
    time::Duration,
};

use smallvec::{SmallVec, smallvec};

pub use self::settings::Settings;
use self::{counters::Counters, flights::Flights, janitor::Holder, refreshes::Refreshes};
use crate::{
    Error,
    base::{
        cause::Cause,
        clock::{self, NEVER, Time},
        dyn_key::{Describe, Matcher},
        sync::Mutex,
        wait::{POOL_LIMIT, Wait, Waiter},
    },
    graph::{Dependencies, Entry, EntryHeader, EntryType, Identity, ListItem, Owner, SessionRead},
    memory::{Bounds, Insertion, Memory, Pin},
    revision::{self, LogFollower},
    session::{CallKey, Frame},
};

/// After a sweep, the next waits this many nanoseconds per entry.
const REST_PER_ENTRY: u64 = 2_000;
/// Invalidated results are looked for this often at most. Each is freed by the second sweep that sees it.
const INVALID_SWEEP: Duration = Duration::from_millis(700);
/// Up to about this many slots, such as tenants, the results of each share one node.
const SHARED_NODES: usize = 256;
/// A pool's thread waits at least this long for another caller's run.
const MIN_POOL_LIMIT: Duration = Duration::from_millis(30);

pub(crate) struct Table {
    pub(crate) memory: Memory<Flights>,
    pub(crate) seed: u64,
    pub(crate) log: Arc<LogFollower>,
    pub(crate) has_store: bool,
    /// The share of hits that are audited.
    pub(crate) audit_share: f32,
    pub(crate) counters: Counters,
    pub(crate) identity: Arc<Identity>,
    /// Its name in stores.
    pub(crate) name: Box<str>,
    pub(crate) settings: Settings,
    pub(crate) refreshes: Refreshes,
    pub(crate) describe_key: OnceLock<Describe>,
    /// The `ttl` of a function whose calls can be plain, once its first miss has shown that.
    pub(crate) plain_ttl: OnceLock<Option<Duration>>,
    /// The function has been called with another handle than before, and so has shown whether its
    /// routes follow its parameters.
    pub(crate) has_seen_other_handle: AtomicBool,
    warn_of_short_ttl: Once,
    /// Recent nodes, by the hash of their first version, for later results to share.
    version_nodes: Mutex<Vec<Weak<Dependencies>>>,
    sweeps: Sweeps,
}

/// When the janitor has reason to sweep.
#[derive(Default)]
struct Sweeps {
    not_before: AtomicU64,
    /// When the earliest entry can be freed.
    next_expiry: AtomicU64,
    /// The revision of the last sweep, or 0 if that left invalid entries.
    revision: AtomicU64,
    /// When invalidations are next a reason.
    next_for_invalid: AtomicU64,
}

impl Table {
    pub(crate) fn new(
        entry_type: EntryType,
        name: &str,
        identity: Arc<Identity>,
        seed: u64,
        settings: Settings,
    ) -> Self {
        let bounds = Bounds {
            entries: settings.capacity(),
            bytes: settings.max_memory,
            is_exact_lru: settings.lru,
        };
        let is_audited = identity.owner != Owner::Set && identity.is_audited;
        Self {
            memory: Memory::new(entry_type, bounds),
            seed,
            log: identity.log.clone(),
            has_store: identity.log.backend().is_some(),
            audit_share: if is_audited {
                revision::program().audit.share as f32
            } else {
                0.0
            },
            counters: Counters::new(),
            identity,
            name: name.into(),
            settings,
            refreshes: Refreshes::default(),
            describe_key: OnceLock::new(),
            plain_ttl: OnceLock::new(),
            has_seen_other_handle: AtomicBool::new(false),
            warn_of_short_ttl: Once::new(),
            version_nodes: Mutex::default(),
            sweeps: Sweeps {
                next_expiry: AtomicU64::new(NEVER),
                ..Sweeps::default()
            },
        }
    }

    /// Its name in statistics.
    pub(crate) fn label(&self) -> &str {
        if self.identity.owner == Owner::Set {
            &self.identity.unique
        } else {
            &self.name
        }
    }

    #[inline]
    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub(crate) fn call_key<'a>(&'a self, hash: u64, key: Matcher<'a>) -> CallKey<'a> {
        CallKey {
            owner: &self.identity,
            table: self.address(),
            hash,
            key,
        }
    }

    /// Begins a wait for another caller. A pool's thread may be what a run needs, so it waits no
    /// longer than a few usual runs take.
    pub(crate) fn waiter(&self, wait: Wait) -> Waiter<'_> {
        let usual = self
            .counters
            .mean_run_time()
            .map_or(POOL_LIMIT, |mean| mean.saturating_mul(4));
        let max_wait = if revision::is_off() {
            Duration::ZERO
        } else {
            self.settings.max_wait
        };
        Waiter::new(
            wait,
            self.label(),
            max_wait,
            usual.clamp(MIN_POOL_LIMIT, POOL_LIMIT),
        )
    }

    #[inline(always)]
    pub(crate) fn note_hit(&self, header: &EntryHeader, pin: &Pin) {
        self.counters.hit(pin);
        self.memory.note_use(header);
    }

    #[inline]
    pub(crate) fn note_miss(&self, cause: Cause) {
        self.counters.rare.misses[cause as usize].add(1);
        tracing::debug!(target: "versioned_cache", function = self.label(), cause = cause.text(), "miss");
    }

    /// Counts a miss under the cause that came to light while the body ran.
    pub(crate) fn recount_miss(&self, from: Cause, to: Cause) {
        self.counters.rare.misses[to as usize].add(1);
        self.counters.rare.misses[from as usize].add(1_u64.wrapping_neg());
    }

    pub(crate) fn note_takeover(&self) {
        self.counters.rare.takeovers.add(1);
        tracing::info!(target: "versioned_cache", function = self.label(), "taking over a run");
    }

    pub(crate) fn note_slower_than_ttl(&self, hash: u64) {
        self.memory.note_absent(hash, Cause::SlowerThanTtl);
        self.warn_of_short_ttl.call_once(|| {
            tracing::warn!(target: "versioned_cache", function = self.label(), "the body takes longer than its ttl, so its result is not cached");
        });
    }

    pub(crate) fn note_unencodable(&self, error: &Error) {
        self.counters.rare.not_persisted.add(1);
        self.log.warn(error);
    }

    pub(crate) fn note_fault(&self, error: &Error) {
        self.counters.rare.store_errors.add(1);
        self.log.warn(error);
    }

    /// When an entry with this deadline is of no use even to `grace` or `stale_if_error`.
    #[inline]
    pub(crate) fn hard_expiry(&self, deadline: Time) -> Time {
        clock::after(
            deadline,
            self.settings.grace.max(self.settings.stale_if_error),
        )
    }

    /// When an entry can be freed, by all of its times.
    fn free_at(&self, header: &EntryHeader) -> Time {
        let view = header
            .extras()
            .and_then(|extras| extras.cutoff_view.as_ref());
        let idle_at = header
            .timers()
            .map_or(NEVER, |timers| timers.idle_at.load(Relaxed));
        self.hard_expiry(view.map_or(header.deadline, |view| view.deadline))
            .min(idle_at)
    }

    /// Puts a result into memory, and tells whether it did. It doesn't displace one whose version
    /// was read after `oldest_read`.
    #[inline]
    pub(crate) fn remember(
        &self,
        entry: &Entry,
        (weight, is_pinned): (usize, bool),
        oldest_read: Time,
        evicted: Option<&mut Vec<Entry>>,
    ) -> bool {
        let header = &entry.header;
        clock::note_read(header.newest_read());
        let may_replace = &|old: &EntryHeader| self.may_replace(old, oldest_read);
        let is_in = self.memory.insert(
            entry,
            Insertion {
                weight,
                is_pinned,
                may_replace,
                evicted,
            },
        );
        if header.deadline != NEVER || header.timers().is_some() {
            self.note_expiry(self.free_at(header));
        }
        is_in
    }

    /// Call it once an entry that can be freed at `time` is in memory. A sweep that raises the next
    /// expiry after this look will then find the entry, by memory's lock.
    #[inline]
    pub(crate) fn note_expiry(&self, time: Time) {
        if time < self.sweeps.next_expiry.load(SeqCst) {
            self.sweeps.next_expiry.fetch_min(time, SeqCst);
        }
    }

    /// [`Self::remember`] for the result of a call. In a recursion it is pinned until the outermost call returns.
    #[inline]
    pub(crate) fn remember_for(
        &self,
        call: &Arc<Frame>,
        entry: &Entry,
        weight: usize,
        oldest_read: Time,
    ) -> bool {
        let is_pinned = call.is_recursive && self.settings.pins_recursion();
        let is_in = self.remember(entry, (weight, is_pinned), oldest_read, None);
        if is_in && is_pinned {
            self.keep_pinned(call, smallvec![entry.clone()]);
        }
        is_in
    }

    /// Leaves pinned entries with the outermost call of this function above `call`, if that still runs.
    pub(crate) fn keep_pinned(&self, call: &Arc<Frame>, mut entries: SmallVec<[Entry; 1]>) {
        let outermost = call.outermost_call_of(self.address());
        if !outermost.is_some_and(|it| it.keep_pinned(&mut entries)) {
            self.memory.unpin(entries.into_vec());
        }
    }

    fn may_replace(&self, old: &EntryHeader, oldest_read: Time) -> bool {
        old.newest_read() <= oldest_read
            || old.deadline <= clock::now()
            || !old.is_valid(&self.identity)
    }

    /// Whether [`Self::remember`] would put it in.
    pub(crate) fn may_remember(&self, entry: &Entry, oldest_read: Time) -> bool {
        let old = self.memory.get(entry.header.hash, entry.payload.key());
        old.map_or(true, |old| self.may_replace(&old.header, oldest_read))
    }

    /// `node`, with as much in common with earlier ones as can be: all of it if it is nothing but
    /// versions, and else its list if that has only the function's `own` versions. The result then
    /// counts as read when the earlier one was. After a version has returned, that can cost a miss.
    pub(crate) fn share(&self, mut node: Dependencies, own: &[SessionRead]) -> Arc<Dependencies> {
        let (items, is_only_versions) = (node.version_items(), node.is_only_versions());
        let is_own = |it: &ListItem| {
            it.as_read()
                .is_some_and(|it| own.iter().any(|own| Arc::ptr_eq(it, &own.read)))
        };
        let is_only_own = items.iter().all(is_own);
        let first = items.first().and_then(ListItem::as_read);
        let Some(first) = first.filter(|_| is_only_versions || is_only_own) else {
            return Arc::new(node);
        };
        let at = first.slot.hash as usize % SHARED_NODES;
        let latest = self.version_nodes.lock().get(at).and_then(Weak::upgrade);
        if let Some(latest) = latest.filter(|latest| latest.has_same_versions(&node)) {
            if is_only_versions && latest.is_only_versions() {
                return latest;
            }
            node.versions.clone_from(&latest.versions);
        }
        let (node, mut nodes) = (Arc::new(node), self.version_nodes.lock());
        nodes.resize(SHARED_NODES, Weak::new());
        nodes[at] = Arc::downgrade(&node);
        node
    }

    /// The janitor's round: it calls `sweep` if there is reason to, and frees what has been removed.
    fn tidy(&self, sweep: impl FnOnce()) {
        let (sweeps, now, revision) = (&self.sweeps, clock::now(), revision::now());
        let may_have_invalid = sweeps.revision.load(Relaxed) != revision
            && now >= sweeps.next_for_invalid.load(Relaxed);
        if now >= sweeps.not_before.load(Relaxed)
            && (may_have_invalid || now >= sweeps.next_expiry.load(Relaxed))
        {
            sweeps.revision.store(revision, Relaxed);
            sweeps.next_expiry.store(NEVER, SeqCst);
            sweep();
            let rest = self.memory.usage().entries as u64 * REST_PER_ENTRY;
            sweeps.not_before.store(now + rest, Relaxed);
            sweeps
                .next_for_invalid
                .store(clock::after(now, INVALID_SWEEP), Relaxed);
        }
        self.memory.collect();
    }

    /// Takes out what has expired, and what `if_invalid` gives a cause for among the invalid entries.
    pub(crate) fn sweep_with(&self, mut if_invalid: impl FnMut(&Entry) -> Option<Cause>) {
        let (now, mut next_expiry) = (clock::now(), NEVER);
        self.memory.sweep(|entry| {
            let free_at = self.free_at(&entry.header);
            if free_at <= now {
                return Some(Cause::Expired);
            }
            next_expiry = next_expiry.min(free_at);
            if_invalid(entry)
        });
        self.sweeps.next_expiry.fetch_min(next_expiry, SeqCst);
    }
}

impl Holder for Table {
    fn table(&self) -> &Table {
        self
    }

    fn sweep(&self, is_urgent: bool) {
        self.sweep_with(|entry| {
            let (header, owner) = (&entry.header, &self.identity);
            let was_invalid = header.validity.is_invalid();
            if header.is_valid(owner) || header.valid_cutoff_view(owner).is_some() {
                return None;
            }
            // Until the next sweep, `explain` can still tell what invalidated it.
            if !was_invalid && !is_urgent {
                self.sweeps.revision.store(0, Relaxed);
                return None;
            }
            Some(Cause::Invalidated)
        });
    }
}
