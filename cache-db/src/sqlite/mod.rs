//! The store in an SQLite file, shared by the processes of one machine.

mod connection;
mod fault;
mod file;
mod journal;
mod log;
mod marks;
mod records;

use std::{
    fmt, fs,
    path::{self, Path, PathBuf},
    sync::Arc,
};

use cache_core::{
    Error, ErrorKind,
    backend::{
        Address, Backend, Changes, Found, Lease, Mark, Pace, Position, Put, Record, Stamps, Tables,
        error,
    },
};
use cache_signal::{Locks, PACE, is_absent};

use self::{connection::Commit, file::File, journal::Journal, records::Effect};
use crate::{
    address::{check_record, put_one},
    shards::{self, MAX_VALUE, Shards, Sweeper},
};

const MAX_LINKS: usize = 40;

/// Records and the invalidation log in an SQLite file, with a signal and leases beside it.
pub struct Sqlite {
    file: Arc<File>,
    journal: Journal,
    leases: Locks,
    sweeper: Sweeper,
}

impl Sqlite {
    /// Touches no file. The first write creates the database, its folder and the schema.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let path = resolve(path)?;
        let beside = |suffix| {
            let mut name = path.clone().into_os_string();
            name.push(suffix);
            PathBuf::from(name)
        };
        let file = Arc::new(File::new(path.clone()));
        Ok(Self {
            journal: Journal::new(Arc::clone(&file), beside("-vcache-signal")),
            leases: Locks::new(beside("-vcache-leases")),
            file,
            sweeper: Sweeper::default(),
        })
    }
}

/// The file itself, so that all names of one database lead to one signal.
fn resolve(given: &Path) -> Result<PathBuf, Error> {
    let refuse = |cause: &dyn fmt::Display| {
        let message = format!("cannot use {given:?} as an SQLite file: {cause}");
        error(ErrorKind::InvalidInput, message)
    };
    if given == ":memory:" {
        return Err(refuse(&"a store has to outlive the process"));
    }
    let mut path = path::absolute(given).map_err(|cause| refuse(&cause))?;
    for _ in 0..MAX_LINKS {
        match fs::read_link(&path) {
            Ok(target) => path = path.with_file_name("").join(target),
            Err(_) if path.is_dir() => return Err(refuse(&"it is a folder")),
            Err(_) => return Ok(path),
        }
    }
    Err(refuse(&"its links go round in a circle"))
}

impl fmt::Debug for Sqlite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SQLite file {}", self.file.path().display())
    }
}

impl Backend for Sqlite {
    fn get(&self, at: &Address<'_>) -> Result<Found, Error> {
        at.check()?;
        let found = self.file.read(|database| records::get(database, at))?;
        Ok(found.unwrap_or(Found::Nothing))
    }

    fn put(&self, at: &Address<'_>, record: &Record, replaces: u64) -> Result<bool, Error> {
        put_one(self, at, record, replaces)
    }

    fn get_many(&self, at: &[Address<'_>]) -> Result<Vec<Found>, Error> {
        at.iter().try_for_each(Address::check)?;
        let found = (self.file)
            .read(|database| at.iter().map(|at| records::get(database, at)).collect())?;
        Ok(found.unwrap_or_else(|| at.iter().map(|_| Found::Nothing).collect()))
    }

    fn put_many(&self, puts: &[Put<'_>]) -> Result<Vec<bool>, Error> {
        if puts.is_empty() {
            return Ok(Vec::new());
        }
        for put in puts {
            check_record(&put.at, put.record, MAX_VALUE)?;
        }
        let effects: Vec<_> = self.file.write(Commit::Unsynced, |database| {
            let write = |put: &Put<'_>| records::put(database, &put.at, put.record, put.replaces);
            puts.iter().map(write).collect()
        })?;
        let retired = effects.contains(&Effect::Superseded);
        for _ in 0..self.sweeper.owed_by(puts.len()).max(retired.into()) {
            // The records are stored, and a later sweep finds whatever this one leaves.
            let _ = self.file.sweep();
        }
        Ok(effects.iter().map(|&it| it != Effect::Refused).collect())
    }

    fn remove(&self, at: &Address<'_>) -> Result<(), Error> {
        at.check()?;
        if !self.file.exists()? {
            return Ok(());
        }
        (self.file).write(Commit::Unsynced, |database| records::remove(database, at))
    }

    fn clear(&self, tables: Tables<'_>) -> Result<(), Error> {
        shards::clear(&*self.file, tables)
    }

    fn scan(
        &self,
        tables: Tables<'_>,
        visit: &mut dyn FnMut(&Address<'_>, Record),
    ) -> Result<(), Error> {
        shards::scan(&*self.file, tables, visit)
    }

    fn create(&self) -> Result<(), Error> {
        self.journal.create()
    }

    fn changes(&self, since: Option<Position>) -> Result<Changes, Error> {
        self.journal.changes(since)
    }

    fn prepare_to_invalidate(&self) -> Result<(), Error> {
        self.journal.establish()
    }

    fn invalidate(&self, since: Option<Position>, marks: &[Mark]) -> Result<Changes, Error> {
        self.journal.invalidate(since, marks)
    }

    fn stamps(&self, marks: &[Mark]) -> Result<Stamps, Error> {
        self.journal.stamps(marks)
    }

    fn lease(&self, name: u128) -> Result<Option<Box<dyn Lease>>, Error> {
        let mut lock = self.leases.try_lock(name);
        if lock.as_ref().is_err_and(is_absent) {
            self.file.create_folder()?;
            lock = self.leases.try_lock(name);
        }
        let lock = lock.map_err(|cause| self.file.io_error("take a lease beside", &cause))?;
        Ok(lock.map(|lock| Box::new(lock) as _))
    }

    fn pace(&self) -> Pace {
        PACE
    }
}
