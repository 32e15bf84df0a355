//! The invalidation log: when it is created, grown, trimmed, synced and given up for a new epoch.
//!
//! A sync for each invalidation would be too slow. So the file first says, durably, that it is good
//! in this boot only, and takes that back once it is quiet and synced. A power loss in between costs
//! the epoch, and with it all results, but revives none.

mod quiet;
mod table;

use std::{
    io,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak},
};

use cache_core::backend::{Changes, Mark, Position, Stamps};
use cache_signal::{Lock, PerProcess};

use self::{
    quiet::{Settle, settle_later},
    table::{MIN_SLOTS, Shape, State, Table, file_len},
};
use crate::{
    checksum::{damage, is_damage},
    folder::{self, DRAFT, Folder, LOG, LOG_LOCK, SIGNAL},
    usage::Usage,
};

/// A full table keeps the latest half of this many marks.
const MAX_SLOTS: u64 = 1 << 22;

#[derive(Debug)]
pub(crate) struct Log {
    pub(crate) path: PathBuf,
    folder: Arc<Folder>,
    usage: Arc<Usage>,
    max_slots: u64,
    boot: OnceLock<Option<u64>>,
    table: PerProcess<Mutex<Option<Arc<Table>>>>,
    this: Weak<Self>,
}

/// The log as it is now, for many questions.
#[derive(Debug)]
pub(crate) struct Invalidations(Arc<Table>);

impl Invalidations {
    /// Whether one of `marks` was invalidated after `since`, or the log doesn't go back so far.
    pub(crate) fn rule_out(&self, since: Position, marks: &[Mark]) -> bool {
        let Shape { epoch, floor, .. } = self.0.shape;
        let is_later = |mark: &Mark| self.0.find(*mark).is_ok_and(|(_, at)| at > since.sequence);
        epoch != since.epoch || floor > since.sequence || marks.iter().any(is_later)
    }
}

impl Log {
    pub(crate) fn new(folder: Arc<Folder>, usage: Arc<Usage>, max_len: u64) -> Arc<Self> {
        let mut max_slots = MAX_SLOTS;
        while max_slots > MIN_SLOTS && file_len(max_slots) > max_len {
            max_slots /= 2;
        }
        Arc::new_cyclic(|this| Self {
            path: folder.root.join(LOG),
            folder,
            usage,
            max_slots,
            boot: OnceLock::new(),
            table: PerProcess::new(),
            this: this.clone(),
        })
    }

    pub(crate) fn lock(&self) -> io::Result<Lock> {
        self.folder.locks.follow_path();
        self.folder.lock(LOG_LOCK)
    }

    pub(crate) fn create(&self) -> io::Result<()> {
        if self.read(Table::position)?.is_none() {
            self.repairing(&self.lock()?, Table::position)?;
        }
        Ok(())
    }

    pub(crate) fn changes(&self, since: Option<Position>) -> io::Result<Changes> {
        let changes = self.read(|table| changes(table, since))?;
        Ok(changes.unwrap_or_else(|| absent(since)))
    }

    pub(crate) fn stamps(&self, marks: &[Mark]) -> io::Result<Stamps> {
        let stamps = |table: &Table| {
            let (position, floor) = (table.position()?, table.shape.floor);
            // A higher number is from a writer that hasn't finished, and perhaps never will.
            let latest = |mark: &Mark| Ok(table.find(*mark)?.1.min(position.sequence));
            let latest = marks.iter().map(latest).collect::<io::Result<_>>()?;
            Ok(Stamps {
                position,
                floor,
                latest,
            })
        };
        // Every hit in the store asks this, so a run of them shares one look at the file.
        let recent = self.cached().clone().filter(|table| table.is_recent());
        if let Some(Ok(stamps)) = recent.as_deref().map(stamps) {
            return Ok(stamps);
        }
        Ok(self.read(stamps)?.unwrap_or_else(|| Stamps {
            position: Position::ABSENT,
            floor: 0,
            latest: vec![0; marks.len()],
        }))
    }

    /// `None` if the log is missing or unreadable. It takes no lock.
    pub(crate) fn invalidations(&self) -> Option<Invalidations> {
        self.current().ok()?.map(Invalidations)
    }

    pub(crate) fn invalidate(
        &self,
        lock: &Lock,
        since: Option<Position>,
        marks: &[Mark],
    ) -> io::Result<Changes> {
        let changes = self.repairing(lock, |table| {
            let changes = changes(table, since)?;
            let grown = self.make_room(table, marks.len() as u64)?;
            let table = grown.as_deref().unwrap_or(table);
            self.unsettle(table)?;
            let position = table.append(marks)?;
            if self.boot().is_none() {
                self.settle_table(table)?;
            }
            Ok(Changes {
                position,
                ..changes
            })
        });
        if self.boot().is_some() {
            settle_later(self.this.clone());
        }
        changes
    }

    /// The end and the floor. Unlike the rest, this reports damage and doesn't repair it.
    pub(crate) fn examine(&self, in_full: bool) -> io::Result<(Position, u64)> {
        *self.cached() = None;
        let Some(table) = self.current()? else {
            return Ok((Position::ABSENT, 0));
        };
        if in_full {
            table.filled()?;
            table.marks_after(0)?;
            table.each(|_, _| Ok(()))?;
        }
        Ok((table.position()?, table.shape.floor))
    }

    /// Replaces the log if any of it is damaged, and removes the draft of a writer that died.
    pub(crate) fn collect(&self) -> io::Result<()> {
        if folder::kind(&self.path)?.is_some() {
            self.repairing(&self.lock()?, |_| {
                self.folder.remove(&self.path.with_file_name(DRAFT))?;
                self.examine(true)
            })?;
        }
        Ok(())
    }

    /// Runs `read` under no lock, unless it meets damage. `None` if there is no log.
    fn read<T>(&self, read: impl Fn(&Table) -> io::Result<T>) -> io::Result<Option<T>> {
        match self.attempt(&read) {
            Err(error) if is_damage(&error) => self.repairing(&self.lock()?, read).map(Some),
            other => other,
        }
    }

    /// Runs `action`, on a new log if there is none or it meets damage.
    fn repairing<T>(&self, _: &Lock, action: impl Fn(&Table) -> io::Result<T>) -> io::Result<T> {
        let was_lost = match self.attempt(&action) {
            Ok(Some(done)) => return Ok(done),
            // The signal is made after the log.
            Ok(None) => folder::kind(&self.path.with_file_name(SIGNAL))?.is_some(),
            Err(error) if is_damage(&error) => true,
            Err(error) => return Err(error),
        };
        // A floor tells those who come from `Position::ABSENT` that this is not the whole story.
        let (epoch, floor) = (getrandom::u64()?.max(1), u64::from(was_lost));
        let shape = Shape {
            epoch,
            slots: MIN_SLOTS,
            floor,
        };
        action(&*self.replace(shape, floor, State::Settled, |_| Ok(()))?)
    }

    fn attempt<T>(&self, action: impl Fn(&Table) -> io::Result<T>) -> io::Result<Option<T>> {
        let result = self.current()?.map(|table| action(&table)).transpose();
        // The file may have been overwritten with another log, so start again from its header.
        result.inspect_err(|_| *self.cached() = None)
    }

    fn current(&self) -> io::Result<Option<Arc<Table>>> {
        let cached = self.cached().clone();
        if let Some(table) = cached.filter(|table| table.is_current()) {
            return Ok(Some(table));
        }
        *self.cached() = None;
        let Some(file) = self.folder.open(&self.path)? else {
            return Ok(None);
        };
        let table = Arc::new(Table::open(file, self.boot_word())?);
        *self.cached() = Some(table.clone());
        // Its last writer may have been killed.
        if table.file.is_writable() && table.state()? != State::Settled && self.boot().is_some() {
            settle_later(self.this.clone());
        }
        Ok(Some(table))
    }

    fn cached(&self) -> MutexGuard<'_, Option<Arc<Table>>> {
        (self.table.get().lock()).unwrap_or_else(PoisonError::into_inner)
    }

    fn replace(
        &self,
        shape: Shape,
        sequence: u64,
        state: State,
        fill: impl FnOnce(&Table) -> io::Result<()>,
    ) -> io::Result<Arc<Table>> {
        self.folder.replace(&self.path, |file| {
            let state = (state, self.boot_word());
            let table = Table::create(file, &*self.folder.system, shape, sequence, state)?;
            fill(&table)?;
            table.state().map(drop)
        })?;
        (self.current()?).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    /// Moves to a new file if `incoming` marks may not fit, leaving old ones behind if need be.
    fn make_room(&self, table: &Table, incoming: u64) -> io::Result<Option<Arc<Table>>> {
        let Shape {
            epoch,
            slots,
            mut floor,
        } = table.shape;
        let mut count = table.filled()?;
        if count + incoming <= slots / 4 * 3 {
            return Ok(None);
        }
        let (keep, sequence) = (self.max_slots / 2, table.position()?.sequence);
        if count > keep {
            let mut numbers = Vec::new();
            table.each(|_, number| {
                numbers.push(number.min(sequence));
                Ok(())
            })?;
            if let Some(surplus) = numbers.len().checked_sub(keep as usize) {
                floor = floor.max(numbers.select_nth_unstable(surplus).1.saturating_sub(1));
            }
            count = numbers.iter().filter(|number| **number > floor).count() as u64;
        }
        let slots = ((count + incoming) * 3 / 2)
            .next_power_of_two()
            .max(MIN_SLOTS);
        let shape = Shape {
            epoch,
            slots,
            floor,
        };
        let grown = self.replace(shape, sequence, State::Unsettling, |grown| {
            table.each(|mark, number| {
                if number > floor {
                    grown.stamp(mark, number)
                } else {
                    Ok(())
                }
            })
        })?;
        self.usage
            .resized(file_len(table.shape.slots), file_len(slots));
        Ok(Some(grown))
    }

    fn unsettle(&self, table: &Table) -> io::Result<()> {
        if !table.file.is_writable() {
            return Err(io::ErrorKind::PermissionDenied.into());
        } else if table.state()? != State::Unsettled {
            table.set_state(State::Unsettling);
            self.sync(table)?;
            // Or a power loss could bring back the file that this one replaced.
            self.folder.sync()?;
            table.set_state(State::Unsettled);
        }
        Ok(())
    }

    fn settle_table(&self, table: &Table) -> io::Result<()> {
        if table.state()? != State::Settled {
            self.sync(table)?;
            table.set_state(State::Settled);
            self.sync(table)?;
        }
        Ok(())
    }

    fn sync(&self, table: &Table) -> io::Result<()> {
        let synced = (table.map.flush()).and_then(|()| self.folder.system.sync(&table.file));
        // The system drops pages that it failed to write, and the next sync would succeed.
        synced.inspect_err(|_| table.condemn())
    }

    /// Settles the log now, if this process has it open.
    pub(crate) fn close(&self) {
        self.settle();
    }

    fn boot(&self) -> Option<u64> {
        *self.boot.get_or_init(|| self.folder.system.boot())
    }

    /// Where boots can't be told apart, the log is settled whenever its lock is free, and a state
    /// that another process left counts as one from another boot.
    fn boot_word(&self) -> u64 {
        static OWN: OnceLock<u64> = OnceLock::new();
        let own = || getrandom::u64().unwrap_or_else(|_| self.folder.system.now());
        self.boot().unwrap_or_else(|| *OWN.get_or_init(own))
    }

    fn unsettled(&self) -> Option<Arc<Table>> {
        let table = self.cached().clone()?;
        let is_unsettled = table.state().is_ok_and(|state| state != State::Settled);
        (is_unsettled && table.file.is_writable() && table.is_current()).then_some(table)
    }
}

impl Settle for Log {
    fn unsettled_at(&self) -> Option<u64> {
        Some(self.unsettled()?.position().ok()?.sequence)
    }

    fn settle(&self) -> bool {
        let settle = |_lock| {
            self.unsettled()
                .map_or(Ok(()), |table| self.settle_table(&table))
        };
        self.unsettled().is_none() || self.lock().and_then(settle).is_ok()
    }
}

/// The news from a log that doesn't exist.
pub(crate) fn absent(since: Option<Position>) -> Changes {
    Changes {
        position: Position::ABSENT,
        marks: (since == Some(Position::ABSENT)).then(Vec::new),
        signal: None,
    }
}

fn changes(table: &Table, since: Option<Position>) -> io::Result<Changes> {
    let position = table.position()?;
    let since = since.filter(|since| *since == Position::ABSENT || since.epoch == position.epoch);
    let marks = match since.map(|since| since.sequence) {
        Some(since) if since > position.sequence => return Err(damage("it has gone back in time")),
        Some(since) if since < table.shape.floor => None,
        Some(since) if since == position.sequence => Some(Vec::new()),
        Some(since) => table.marks_after(since)?,
        None => None,
    };
    let signal = None;
    Ok(Changes {
        position,
        marks,
        signal,
    })
}
