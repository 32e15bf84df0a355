//! What the engine asks of a store: records, an invalidation log and leases.
//!
//! A store keeps bytes and judges nothing. The engine writes into each record the log's
//! [`Position`] and the [`Mark`]s that the result depends on, and serves the record only while
//! [`Backend::stamps`] shows that none of them was invalidated after that position. So a store may
//! lose any record at any time, but must never forget an invalidation without saying so, by raising
//! its floor or starting a new epoch.
//!
//! Times are nanoseconds since 1970. Every method may block, for a bounded time, and may be called
//! from any thread, also one that drives an async runtime.

use std::{
    fmt::Debug,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

pub use super::codec::fatal_marks;
pub use crate::base::error::{error, io_error};
use crate::{Error, ErrorKind};

/// The longest table, tenant, freshness or path segment, in bytes.
pub const MAX_NAME: usize = 4 << 10;
/// The longest key of a record, in bytes.
pub const MAX_KEY: usize = 16 << 20;

/// A place that keeps results beyond the process.
pub trait Backend: Debug + Send + Sync + 'static {
    /// Reads a record.
    ///
    /// Like `put`, this may remove what the tenant holds under another freshness, but only if that
    /// was read before `at.read_at`.
    fn get(&self, at: &Address<'_>) -> Result<Found, Error>;

    /// The record, if it is there and small, and both it and [`Self::stamps`] can be read without
    /// waiting for a lock or a server. An async caller then needs no other thread.
    fn get_at_once(&self, _at: &Address<'_>) -> Option<Record> {
        None
    }

    /// Writes a record, which is in the store on return. Returns `false`, and writes nothing, if it
    /// would displace something later: another freshness that was read after `at.read_at`, or a
    /// record whose `moment` is above `replaces`.
    ///
    /// A stored time that lies in the future comes from a clock that has been stepped since, and
    /// protects nothing.
    fn put(&self, at: &Address<'_>, record: &Record, replaces: u64) -> Result<bool, Error>;

    /// Reads records as `get` does, and answers in the order asked.
    fn get_many(&self, at: &[Address<'_>]) -> Result<Vec<Found>, Error> {
        at.iter().map(|at| self.get(at)).collect()
    }

    /// Writes records as `put` does, and answers in the order asked. After an error any of them
    /// may have been written, or none.
    fn put_many(&self, puts: &[Put<'_>]) -> Result<Vec<bool>, Error> {
        let put = |put: &Put<'_>| self.put(&put.at, put.record, put.replaces);
        puts.iter().map(put).collect()
    }

    /// Removes a record, if it is there.
    fn remove(&self, at: &Address<'_>) -> Result<(), Error>;

    /// Removes all records of some tables.
    fn clear(&self, tables: Tables<'_>) -> Result<(), Error>;

    /// Visits each record of some tables once, in bounded memory, without counting as use.
    /// `visit` runs under no lock, and may call the store.
    fn scan(
        &self,
        tables: Tables<'_>,
        visit: &mut dyn FnMut(&Address<'_>, Record),
    ) -> Result<(), Error>;

    /// Creates the log unless it exists, so that `changes` reports a real epoch from now on.
    fn create(&self) -> Result<(), Error>;

    /// What was invalidated after `since`. It creates no file or folder. A store that doesn't exist
    /// yet is at [`Position::ABSENT`], and from there the changes are all that its log has ever
    /// held. With no `since`, only the position is wanted and the marks are `None`.
    fn changes(&self, since: Option<Position>) -> Result<Changes, Error>;

    /// Makes any wait that the next [`Backend::invalidate`] would have to make, as for other processes
    /// to notice a new store. The engine calls it under no lock, so that the wait holds up no hit.
    fn prepare_to_invalidate(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Logs `marks`, all under one new sequence number, such that no crash or power loss can bring
    /// back a record that depends on them. In the same atomic step it reports what `changes(since)`
    /// would have: the marks are those of others only, and the position is that of this entry.
    ///
    /// On return, every process that follows the [`Signal`] will see it at its next look.
    fn invalidate(&self, since: Option<Position>, marks: &[Mark]) -> Result<Changes, Error>;

    /// When each of `marks` was last invalidated, as of this call.
    fn stamps(&self, marks: &[Mark]) -> Result<Stamps, Error>;

    /// Tries to become the one process that runs the computation `name`, without waiting. `None`
    /// means that someone else holds it, be it another thread of this process. The lease lasts until
    /// it is dropped, and ends by itself soon after its holder dies.
    fn lease(&self, name: u128) -> Result<Option<Box<dyn Lease>>, Error>;

    /// How the engine is to follow the log.
    fn pace(&self) -> Pace;
}

/// Where a record lives. Names are any text up to [`MAX_NAME`] bytes, the empty one included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    /// The function or named cache.
    pub table: &'a str,
    /// Whose data it is.
    pub tenant: &'a str,
    /// The version that all of the tenant's records share.
    pub freshness: &'a str,
    /// When `freshness` was read. With 0, a `get` only looks: it removes nothing and is no use.
    pub read_at: u64,
    /// Compared in full, never by hash alone.
    pub key: &'a [u8],
}

impl Address<'_> {
    /// Refuses names and keys past their limits.
    pub fn check(&self) -> Result<(), Error> {
        check_size("a table's name", self.table.len(), MAX_NAME)?;
        check_size("a tenant", self.tenant.len(), MAX_NAME)?;
        check_size("a freshness", self.freshness.len(), MAX_NAME)?;
        check_size("a key", self.key.len(), MAX_KEY)
    }
}

/// Refuses `what` if it has more bytes than `limit`.
pub fn check_size(what: &str, bytes: usize, limit: usize) -> Result<(), Error> {
    if bytes <= limit {
        return Ok(());
    }
    let problem = format_args!("{what} has {bytes} bytes, and the limit is {limit}");
    Err(error(ErrorKind::InvalidInput, problem))
}

/// A stored value with the engine's notes on it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// The value alone, as other languages read it.
    pub value: Vec<u8>,
    /// How `value` is encoded.
    pub encoding: Encoding,
    /// What the value depends on. Opaque to the store, and empty for plain bytes.
    pub basis: Vec<u8>,
    /// When the latest version behind the value was read: see [`Backend::put`].
    pub moment: u64,
    /// From this time on the record is of no use, and its room may be reclaimed.
    pub expires_at: Option<u64>,
}

/// One write of [`Backend::put_many`], with the arguments of [`Backend::put`].
#[derive(Clone, Copy, Debug)]
pub struct Put<'a> {
    /// Where to write.
    pub at: Address<'a>,
    /// What to write.
    pub record: &'a Record,
    /// The latest `moment` that it may displace.
    pub replaces: u64,
}

/// The encoding of a value. The numbers are part of every stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Encoding {
    /// Bytes from the command line or the C library.
    #[default]
    Bytes = 0,
    /// postcard.
    Postcard = 1,
    /// MessagePack, with field names.
    MessagePack = 2,
    /// JSON.
    Json = 3,
}

impl Encoding {
    /// The encoding with this number.
    pub fn from_number(number: u8) -> Option<Self> {
        let all = [Self::Bytes, Self::Postcard, Self::MessagePack, Self::Json];
        all.get(usize::from(number)).copied()
    }
}

/// The answer to [`Backend::get`].
#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    /// The record.
    Record(Record),
    /// No such record.
    Nothing,
    /// No such record, and the tenant had records under another freshness.
    OtherFreshness,
}

/// A choice of tables.
#[derive(Clone, Copy, Debug)]
pub enum Tables<'a> {
    /// The table of this name.
    Named(&'a str),
    /// Every table whose name begins so. The empty prefix takes all.
    Prefixed(&'a str),
}

impl Tables<'_> {
    /// Whether `table` is one of them.
    pub fn include(self, table: &str) -> bool {
        match self {
            Self::Named(name) => table == name,
            Self::Prefixed(prefix) => table.starts_with(prefix),
        }
    }
}

/// A tag, under the name that stores' schemas have for it: the hash of something that can be
/// invalidated. A collision costs a miss and nothing else.
pub type Mark = u64;

/// A point in a store's invalidation log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// Random and not 0. Drawn anew whenever the log may have lost entries or gone back in time.
    pub epoch: u64,
    /// The number of the latest invalidation. It only rises within an epoch, from 0 for none.
    pub sequence: u64,
}

impl Position {
    /// The position of a store that doesn't exist yet.
    pub const ABSENT: Self = Self {
        epoch: 0,
        sequence: 0,
    };
}

/// News from the log.
#[derive(Debug)]
pub struct Changes {
    /// The end of the log.
    pub position: Position,
    /// The marks invalidated up to there. `None` if they can't be told (another epoch, a trimmed
    /// log, or too many), which makes the engine drop all that it holds in memory.
    pub marks: Option<Vec<Mark>>,
    /// How to notice the next change without asking, for a store on this machine.
    pub signal: Option<Signal>,
}

/// A word of shared memory that changes with each invalidation. Every hit reads it.
#[derive(Clone, Debug)]
pub struct Signal {
    /// The word. It is the same `Arc` for as long as it is the same memory.
    pub word: Arc<dyn SharedWord>,
    /// Its value, read before the log was.
    pub seen: u64,
}

/// Memory that several processes see.
pub trait SharedWord: Debug + Send + Sync {
    /// The word, at an address that never changes. A relaxed load of it never faults.
    fn get(&self) -> &AtomicU64;
}

/// The answer to [`Backend::stamps`].
#[derive(Debug, PartialEq, Eq)]
pub struct Stamps {
    /// The end of the log.
    pub position: Position,
    /// Invalidations up to this sequence number may have been forgotten.
    pub floor: u64,
    /// For each mark in order, the sequence number of its latest invalidation, or 0.
    pub latest: Vec<u64>,
}

/// The right to run one computation. Dropping it gives it up, without blocking.
pub trait Lease: Send + Sync {}

/// How the engine follows a store's log.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// A background thread calls [`Backend::changes`] this often.
    pub poll: Duration,
    /// Memory is trusted for this long from the start of the last such call that succeeded. Past
    /// it, the caller asks by itself, and misses if that fails. `None` trusts it for good.
    pub trust: Option<Duration>,
}
