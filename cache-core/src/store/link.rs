//! Keeps the ledger in step with one store's invalidation log.

use std::{
    collections::HashSet,
    ptr,
    sync::{
        Arc, Weak,
        atomic::{AtomicPtr, AtomicU64, Ordering::*},
    },
    thread,
    time::Duration,
};

use crate::{
    Error, ErrorKind,
    backend::{Backend, Changes, Mark, Position, SharedWord, Tables, error},
    clock::{self, NEVER, Time},
    hashing,
    ledger::{self, Stamped},
    mark::EVERYTHING,
    sync::{self, Mutex, Wait},
};

/// Past this many undelivered marks, they are replaced by [`EVERYTHING`].
const MAX_UNDELIVERED: usize = 10_000;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// Taken off each period of trust, since hits measure it by the coarse clock.
const TIMER_TICK: Duration = Duration::from_millis(10);

/// The signal of a store that has none.
static SILENT: AtomicU64 = AtomicU64::new(0);
static LINKS: Mutex<Vec<Weak<Link>>> = Mutex::new(Vec::new());

/// The connection to a store. With no backend, it stands for this process alone.
pub(crate) struct Link {
    signal: AtomicPtr<AtomicU64>,
    /// The signal's value when the log was last read.
    seen: sync::AtomicU64,
    trusted_until: sync::AtomicU64,
    /// Keeps this store's marks apart from the same marks of other stores in the ledger.
    pub(crate) salt: Mark,
    backend: Option<Box<dyn Backend>>,
    /// Held while the log is read or written, so that news are applied in order.
    log: Mutex<Log>,
    /// How far the ledger has the log; `None` also while we owe the log an invalidation. It has a
    /// lock of its own, which is never held across I/O.
    position: Mutex<Option<Position>>,
    next_warning: AtomicU64,
}

#[derive(Default)]
struct Log {
    position: Option<Position>,
    undelivered: HashSet<Mark>,
    /// Every word that `signal` has pointed to: a hit may still be reading an old one.
    words: Vec<Arc<dyn SharedWord>>,
    followed: bool,
}

/// An invalidation, which has taken effect in this process even if `result` is an error.
pub(crate) struct Published {
    pub(crate) stamped: Stamped,
    pub(crate) result: Result<(), Error>,
}

impl Link {
    pub(crate) fn new(backend: Option<Box<dyn Backend>>) -> Arc<Self> {
        let link = Arc::new(Self {
            signal: AtomicPtr::new(ptr::from_ref(&SILENT).cast_mut()),
            seen: sync::AtomicU64::new(0),
            trusted_until: sync::AtomicU64::new(if backend.is_some() { 0 } else { NEVER }),
            salt: hashing::random() | 1,
            backend,
            log: Mutex::default(),
            position: Mutex::default(),
            next_warning: AtomicU64::new(0),
        });
        let mut links = LINKS.lock();
        if links.len() == links.capacity() {
            links.retain(|link| link.strong_count() > 0);
        }
        links.push(Arc::downgrade(&link));
        link
    }

    /// The link whose log has this epoch, for a record that rests on more than its own store.
    pub(crate) fn with_epoch(epoch: u64) -> Option<Arc<Self>> {
        let links: Vec<_> = LINKS.lock().iter().filter_map(Weak::upgrade).collect();
        let is_it = |link: &Arc<Self>| link.position().is_some_and(|at| at.epoch == epoch);
        let known = links.iter().find(|link| is_it(link));
        known
            .or_else(|| links.iter().find(|link| link.catch_up_now() && is_it(link)))
            .cloned()
    }

    #[inline]
    pub(crate) fn backend(&self) -> Option<&dyn Backend> {
        self.backend.as_deref()
    }

    /// Until when the ledger is known to have all of the log; 0 if the log has moved.
    #[inline]
    pub(crate) fn trusted_until(&self) -> Time {
        // SAFETY: it points to `SILENT` or into `Log::words`, which lets go of nothing.
        let signal = unsafe { &*self.signal.load(Acquire) };
        // The word may be mapped read-only, where only a relaxed load is sure to work. It guards no
        // data: `seen` does.
        if signal.load(Relaxed) == self.seen.load(Acquire) {
            self.trusted_until.load(Acquire)
        } else {
            0
        }
    }

    pub(crate) fn is_current(&self) -> bool {
        let until = self.trusted_until();
        until == NEVER || clock::coarse() < until
    }

    /// Brings the ledger up to date if it isn't, and tells whether memory can be trusted.
    pub(crate) async fn catch_up(self: &Arc<Self>, wait: Wait) -> bool {
        self.is_current() || {
            let link = self.clone();
            wait.on(move || link.catch_up_now()).await
        }
    }

    pub(crate) fn catch_up_now(self: &Arc<Self>) -> bool {
        if self.is_current() {
            return true;
        }
        let mut log = self.log.lock();
        // Whoever held the lock may have done the work.
        let caught_up = self.is_current() || self.exchange(&mut log, &[]).is_ok();
        drop(log);
        ledger::trim();
        caught_up || self.is_current()
    }

    /// Invalidates `marks` here and in the store.
    pub(crate) fn publish(self: &Arc<Self>, marks: &[Mark]) -> Published {
        self.publish_as(marks, marks)
    }

    /// Invalidates `here` in this process, and `elsewhere` in the store.
    pub(crate) fn publish_as(self: &Arc<Self>, here: &[Mark], elsewhere: &[Mark]) -> Published {
        let mut log = self.log.lock();
        if self.backend.is_some() {
            if log.undelivered.len() > MAX_UNDELIVERED {
                log.undelivered = HashSet::from([EVERYTHING]);
            }
            log.undelivered.extend(elsewhere);
        }
        let published = match self.exchange(&mut log, here) {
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
        };
        drop(log);
        ledger::trim();
        published
    }

    /// Delivers what we owe, applies the news, and then stamps `own` if there is any.
    fn exchange(self: &Arc<Self>, log: &mut Log, own: &[Mark]) -> Result<Option<Stamped>, Error> {
        let Some(backend) = self.backend() else {
            return Ok(None);
        };
        let pace = backend.pace();
        if !std::mem::replace(&mut log.followed, true) {
            follow(Arc::downgrade(self), pace.poll);
        }
        let asked = clock::now();
        let changes = if log.undelivered.is_empty() {
            backend.changes(log.position)
        } else {
            let marks = Vec::from_iter(log.undelivered.iter().copied());
            // A store that takes no writes can still tell what others have invalidated.
            match backend.invalidate(log.position, &marks) {
                Err(_) if own.is_empty() => backend.changes(log.position),
                delivery => delivery.inspect(|_| log.undelivered.clear()),
            }
        };
        let Changes {
            position,
            marks,
            signal,
        } = changes.inspect_err(|error| {
            self.warn(error);
            if pace.trust.is_none() {
                self.trusted_until.store(NEVER, Release);
            }
        })?;

        // The stamps come first, since the position and the signal claim that they are there.
        let marks = marks.unwrap_or_else(|| vec![EVERYTHING]);
        if !marks.is_empty() {
            self.stamp(&marks);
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
        self.trusted_until
            .store(pace.trust.map_or(NEVER, until), Release);
        Ok(stamped)
    }

    fn stamp(&self, marks: &[Mark]) -> Stamped {
        ledger::stamp(marks.iter().map(|mark| mark ^ self.salt))
    }

    /// The point in the log up to which the ledger has everything.
    pub(crate) fn position(&self) -> Option<Position> {
        match self.backend {
            Some(_) => *self.position.lock(),
            None => Some(Position {
                epoch: self.salt,
                sequence: ledger::now(),
            }),
        }
    }

    /// The position to date a record with. It creates the log if need be.
    pub(crate) fn position_for_record(self: &Arc<Self>) -> Result<Position, Error> {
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

    /// Which of `marks` were invalidated after `since`. `None` if the log can't tell.
    pub(crate) fn moved(
        &self,
        since: Position,
        marks: &[Mark],
    ) -> Result<Option<Vec<bool>>, Error> {
        let Some(backend) = self.backend() else {
            let moved = marks
                .iter()
                .map(|mark| ledger::moved(mark ^ self.salt, since.sequence));
            let moved = moved.collect();
            return Ok(
                (since.epoch == self.salt && ledger::remembers(since.sequence)).then_some(moved),
            );
        };
        if self.position().is_none() {
            return Ok(None);
        }
        let stamps = backend.stamps(marks)?;
        let covered = stamps.position.epoch == since.epoch
            && (stamps.floor..=stamps.position.sequence).contains(&since.sequence)
            && stamps.latest.len() == marks.len();
        Ok(covered.then(|| {
            stamps
                .latest
                .iter()
                .map(|&at| at > since.sequence)
                .collect()
        }))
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

/// Reads the log at the store's pace for as long as the link lives, so that callers needn't.
fn follow(link: Weak<Link>, poll: Duration) {
    sync::background("cache-follower", move || {
        loop {
            thread::sleep(poll);
            let Some(link) = link.upgrade() else { return };
            // A failure has been reported, and shows as a lapse of trust.
            let _ = link.exchange(&mut link.log.lock(), &[]);
            ledger::trim();
        }
    });
}
