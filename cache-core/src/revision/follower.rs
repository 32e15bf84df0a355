//! Copies one store's log of invalidations into the invalidation table, and ours into the log.

use std::{
    collections::HashSet,
    ptr,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering::*},
    },
    thread,
    time::{Duration, Instant},
};

use super::table::{self as revision, Stamped};
use crate::{
    Error, ErrorKind,
    base::{
        clock::{self, NEVER, Time},
        hashing,
        registry::Registry,
        sync::{self, Mutex},
        threads,
        wait::{Wait, complete},
    },
    format::{
        backend::{Backend, Changes, Pace, Position, SharedWord, Stamps, Tables, error},
        tag::{EVERYTHING, Tag},
    },
};

/// Past this many undelivered tags, they are replaced by [`EVERYTHING`].
const MAX_UNDELIVERED: usize = 10_000;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// Taken off each period of trust, since hits measure it by the coarse clock.
const TIMER_TICK: Duration = Duration::from_millis(10);
/// A store on the network is no longer polled once no call has asked about it for this long.
const QUIET_AFTER: Duration = Duration::from_secs(1);

/// The signal of a store that has none.
static SILENT: AtomicU64 = AtomicU64::new(0);
static FOLLOWERS: Mutex<Registry<LogFollower>> = Mutex::new(Registry::new());

/// The connection to a store. With no backend, it stands for this process alone.
pub(crate) struct LogFollower {
    signal: AtomicPtr<AtomicU64>,
    /// The signal's value when the log was last read.
    seen: sync::AtomicU64,
    trusted_until: sync::AtomicU64,
    /// Keeps this store's tags apart from the same tags of other stores in the invalidation table.
    pub(crate) salt: Tag,
    backend: Option<Box<dyn Backend>>,
    /// Held while the log is read or written, so that changes are applied in order.
    log: Mutex<Log>,
    /// How far the invalidation table has the log; `None` also while we owe the log an invalidation. It has a
    /// lock of its own, which is never held across I/O.
    position: Mutex<Option<Position>>,
    /// Tags for the next exchange to deliver. While there are any, memory is not trusted.
    owed: Mutex<Vec<Tag>>,
    next_warning: AtomicU64,
    /// A call has relied on the period of trust since the polling thread last looked.
    is_in_use: AtomicBool,
    /// A result may have been computed before the log was first read, and so can't be trusted after.
    was_used_unread: AtomicBool,
    is_prepared: AtomicBool,
}

#[derive(Default)]
struct Log {
    position: Option<Position>,
    undelivered: HashSet<Tag>,
    /// Every word that `signal` has pointed to: a hit may still be reading an old one.
    words: Vec<Arc<dyn SharedWord>>,
    /// The process whose thread polls the log, if one does.
    polled_by: Option<u32>,
}

/// An invalidation, which has taken effect in this process even if `result` is an error.
pub(crate) struct Published {
    pub(crate) stamped: Stamped,
    pub(crate) result: Result<(), Error>,
}

impl LogFollower {
    pub(crate) fn new(backend: Option<Box<dyn Backend>>) -> Arc<Self> {
        let follower = Arc::new(Self {
            signal: AtomicPtr::new(ptr::from_ref(&SILENT).cast_mut()),
            seen: sync::AtomicU64::new(0),
            trusted_until: sync::AtomicU64::new(if backend.is_some() { 0 } else { NEVER }),
            salt: hashing::random() | 1,
            backend,
            log: Mutex::default(),
            position: Mutex::default(),
            owed: Mutex::default(),
            next_warning: AtomicU64::new(0),
            is_in_use: AtomicBool::new(false),
            was_used_unread: AtomicBool::new(false),
            is_prepared: AtomicBool::new(false),
        });
        FOLLOWERS.lock().add(Arc::downgrade(&follower));
        follower
    }

    /// The follower whose log has this epoch, for a record that depends on more than its own store.
    pub(crate) fn with_epoch(epoch: u64) -> Option<Arc<Self>> {
        let followers = FOLLOWERS.lock().live();
        let is_it = |follower: &Arc<Self>| follower.position().is_some_and(|at| at.epoch == epoch);
        let known = followers.iter().find(|follower| is_it(follower));
        known
            .or_else(|| {
                followers
                    .iter()
                    .find(|follower| follower.catch_up_now() && is_it(follower))
            })
            .cloned()
    }

    #[inline]
    pub(crate) fn backend(&self) -> Option<&dyn Backend> {
        self.backend.as_deref()
    }

    /// Until when the invalidation table is known to have all of the log; 0 if the log has moved.
    #[inline]
    pub(crate) fn trusted_until(&self) -> Time {
        // SAFETY: it points to `SILENT` or into `Log::words`, which lets go of nothing.
        let signal = unsafe { &*self.signal.load(Acquire) };
        // The word may be mapped read-only, where only a relaxed load is sure to work. It guards no
        // data: `seen` does.
        if signal.load(Relaxed) == self.seen.load(Acquire) {
            if !self.is_in_use.load(Relaxed) {
                self.is_in_use.store(true, Relaxed);
            }
            self.trusted_until.load(Acquire)
        } else {
            0
        }
    }

    /// Whether we have applied all of the store's invalidations, as far as its stated lag allows.
    #[inline]
    pub(crate) fn is_current(&self) -> bool {
        let until = self.trusted_until();
        until == NEVER || clock::coarse() < until
    }

    /// Brings the invalidation table up to date if it isn't, and tells whether memory can be trusted.
    pub(crate) async fn catch_up(self: &Arc<Self>, wait: Wait) -> bool {
        self.is_current() || {
            let follower = self.clone();
            wait.on(move || follower.catch_up_now()).await
        }
    }

    pub(crate) fn catch_up_now(self: &Arc<Self>) -> bool {
        if self.is_current() {
            return true;
        }
        let mut log = self.log.lock();
        // Whoever held the lock may have done the work.
        self.is_current() || self.exchange(&mut log, &[]).is_ok() || self.is_current()
    }

    /// Applies the log at least up to a record's position. News from before the record would
    /// otherwise be stamped later, and count against it.
    pub(crate) fn catch_up_to(self: &Arc<Self>, record: Position) {
        let is_behind = |at: Position| at.epoch == record.epoch && at.sequence < record.sequence;
        if self.catch_up_now() && self.position().is_some_and(is_behind) {
            let mut log = self.log.lock();
            if log.position.is_some_and(is_behind) {
                let _ = self.exchange(&mut log, &[]);
            }
        }
    }

    /// Invalidates `tags` here and in the store.
    pub(crate) fn publish(self: &Arc<Self>, tags: &[Tag]) -> Published {
        self.publish_as(tags, tags)
    }

    /// Makes the next call deliver `tags` to the store before it looks anywhere. It doesn't block.
    pub(crate) fn owe(&self, tags: &[Tag]) {
        let mut owed = self.owed.lock();
        owed.extend(tags);
        self.trusted_until.store(0, Release);
    }

    fn trust_until(&self, time: Time) {
        let owed = self.owed.lock();
        self.trusted_until
            .store(if owed.is_empty() { time } else { 0 }, Release);
    }

    /// Makes the wait that a store's first invalidation may need, outside the lock that hits need.
    pub(crate) async fn prepare_to_publish(self: &Arc<Self>, wait: Wait) {
        if self.backend.is_some() && !self.is_prepared.load(Relaxed) {
            let follower = self.clone();
            // The invalidation itself reports a fault.
            let prepare = move || {
                follower
                    .backend()
                    .is_some_and(|it| it.prepare_to_invalidate().is_ok())
            };
            self.is_prepared.store(wait.on(prepare).await, Relaxed);
        }
    }

    /// Invalidates `here` in this process, and `elsewhere` in the store.
    pub(crate) fn publish_as(self: &Arc<Self>, here: &[Tag], elsewhere: &[Tag]) -> Published {
        complete(self.prepare_to_publish(Wait::Block));
        let mut log = self.log.lock();
        if self.backend.is_some() {
            if log.undelivered.len() > MAX_UNDELIVERED {
                log.undelivered = HashSet::from([EVERYTHING]);
            }
            log.undelivered.extend(elsewhere);
        }
        match self.exchange(&mut log, here) {
            Ok(Some(stamped)) => Published {
                stamped,
                result: Ok(()),
            },
            // Stamped only now, so that nothing read from the store meanwhile counts as newer.
            other => {
                *self.position.lock() = None;
                Published {
                    stamped: self.stamp(here),
                    result: other.map(drop),
                }
            }
        }
    }

    /// Delivers our pending invalidations, applies those of others, and then applies `own`.
    fn exchange(self: &Arc<Self>, log: &mut Log, own: &[Tag]) -> Result<Option<Stamped>, Error> {
        let Some(backend) = self.backend() else {
            return Ok(None);
        };
        let pace = backend.pace();
        let process = Some(threads::process_id());
        if std::mem::replace(&mut log.polled_by, process) != process {
            let follower = Arc::downgrade(self);
            threads::spawn("cache-follower", move || poll(&follower, pace));
        }
        let owed = std::mem::take(&mut *self.owed.lock());
        if !owed.is_empty() {
            log.undelivered.extend(owed);
            *self.position.lock() = None;
        }
        let asked = clock::now();
        let changes = if log.undelivered.is_empty() {
            backend.changes(log.position)
        } else {
            let tags = Vec::from_iter(log.undelivered.iter().copied());
            // A store that takes no writes can still tell what others have invalidated.
            match backend.invalidate(log.position, &tags) {
                Err(_) if own.is_empty() => backend.changes(log.position),
                delivery => delivery.inspect(|_| log.undelivered.clear()),
            }
        };
        let Changes {
            position,
            marks: tags,
            signal,
        } = changes.inspect_err(|error| {
            self.warn(error);
            self.note_dependent();
            if pace.trust.is_none() {
                self.trust_until(NEVER);
            }
        })?;

        // The table is updated first, since the position and the signal tell callers that it was.
        let has_dependents = log.position.is_some() || self.was_used_unread.load(SeqCst);
        let tags = tags.unwrap_or_else(|| Vec::from_iter(has_dependents.then_some(EVERYTHING)));
        if !tags.is_empty() {
            self.stamp(&tags);
        }
        let stamped = (!own.is_empty()).then(|| self.stamp(own));
        log.position = Some(position);
        *self.position.lock() = log.position.filter(|_| log.undelivered.is_empty());
        let (word, seen) = signal
            .as_ref()
            .map_or((&SILENT, 0), |it| (it.word.get(), it.seen));
        if let Some(signal) = &signal
            && !log.words.iter().any(|word| Arc::ptr_eq(word, &signal.word))
        {
            log.words.push(signal.word.clone());
        }
        self.seen.store(seen, Release);
        self.signal.store(ptr::from_ref(word).cast_mut(), Release);
        let until = |trust: Duration| clock::after(asked, trust.saturating_sub(TIMER_TICK));
        self.trust_until(pace.trust.map_or(NEVER, until));
        Ok(stamped)
    }

    /// Notes that a result may depend on this log although its run didn't begin by reading it.
    pub(crate) fn note_dependent(&self) {
        if !self.was_used_unread.load(Relaxed) {
            self.was_used_unread.store(true, SeqCst);
        }
    }

    /// Invalidates `tags` in this process alone.
    pub(crate) fn stamp(&self, tags: &[Tag]) -> Stamped {
        revision::stamp(tags.iter().map(|tag| tag ^ self.salt))
    }

    /// The point in the log up to which the invalidation table has everything.
    #[inline]
    pub(crate) fn position(&self) -> Option<Position> {
        match self.backend {
            Some(_) => *self.position.lock(),
            None => Some(Position {
                epoch: self.salt,
                sequence: revision::now(),
            }),
        }
    }

    /// Whether the log is known to end at `position` right now, which only a signal can tell.
    pub(crate) fn ends_at(&self, position: Position) -> bool {
        let has_signal = !ptr::eq(self.signal.load(Acquire), &SILENT);
        has_signal && self.is_current() && self.position() == Some(position)
    }

    /// The position to date a record with. It creates the log if need be.
    pub(crate) fn position_for_record(self: &Arc<Self>) -> Result<Position, Error> {
        // A result that was invalidated during its run must not displace the record of a later one.
        self.catch_up_now();
        let real = || self.position().filter(|&at| at != Position::ABSENT);
        if let (None, Some(backend)) = (real(), self.backend()) {
            backend.create()?;
            self.exchange(&mut self.log.lock(), &[])?;
        }
        real().ok_or_else(|| {
            error(
                ErrorKind::Store,
                "an invalidation has yet to reach the store",
            )
        })
    }

    /// When each of `tags` was last invalidated, by the log's sequence numbers. It may block.
    /// `None` while we owe the log an invalidation, since its answer would lack that.
    pub(crate) fn stamps(&self, tags: &[Tag]) -> Result<Option<Stamps>, Error> {
        let Some(position) = self.position() else {
            return Ok(None);
        };
        let stamps = match self.backend() {
            Some(backend) => backend.stamps(tags)?,
            None => {
                let latest = tags
                    .iter()
                    .map(|tag| revision::latest(tag ^ self.salt))
                    .collect();
                Stamps {
                    position,
                    latest,
                    floor: revision::floor(),
                }
            }
        };
        Ok((stamps.latest.len() == tags.len()).then_some(stamps))
    }

    pub(crate) fn clear(&self, tables: Tables<'_>) -> Result<(), Error> {
        self.backend()
            .map_or(Ok(()), |backend| backend.clear(tables))
    }

    /// Reports a fault of the store, at most once a minute.
    pub(crate) fn warn(&self, error: &Error) {
        let now = clock::now();
        let due = |next| (next <= now).then(|| clock::after(now, WARNING_INTERVAL));
        if self
            .next_warning
            .fetch_update(Relaxed, Relaxed, due)
            .is_ok()
        {
            tracing::warn!(target: "versioned_cache", %error, "the store failed, so calls may miss");
        } else {
            tracing::debug!(target: "versioned_cache", %error, "the store failed");
        }
    }
}

/// Reads the log at the store's pace, so that callers needn't. It ends when the follower is dropped,
/// or when a store on the network is out of use. The next caller then reads the log and restarts it.
fn poll(follower: &Weak<LogFollower>, pace: Pace) {
    let mut last_used = Instant::now();
    loop {
        thread::sleep(pace.poll);
        let Some(follower) = follower.upgrade() else {
            return;
        };
        let mut log = follower.log.lock();
        let is_optional =
            pace.trust.is_some() && log.words.is_empty() && log.undelivered.is_empty();
        if !is_optional || follower.is_in_use.swap(false, Relaxed) {
            last_used = Instant::now();
        } else if last_used.elapsed() > QUIET_AFTER {
            log.polled_by = None;
            return;
        }
        // A failure has been reported, and callers see it when the period of trust ends.
        let _ = follower.exchange(&mut log, &[]);
    }
}
