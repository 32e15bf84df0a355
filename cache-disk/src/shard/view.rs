//! Reads an open shard. Records never change once an index points to them, so this takes no lock.

use std::{io, sync::atomic::AtomicU64};

use cache_signal::{Mapping, OpenFile};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    header::{Header, INDEX, READ_AT, SALT, TICK, USED_AT},
    index::{Entry, Index},
    record::{HEAD, Head, Stored},
};
use crate::{checksum::words, system::System};

/// A use within this many nanoseconds of the last one is not noted in the header.
const USE_RESOLUTION: u64 = 10_000;
const PREFETCH: u64 = 1024;

#[derive(Debug)]
pub(crate) struct Shard {
    pub(crate) file: OpenFile,
    pub(crate) header: Header,
    pub(super) map: Mapping,
    /// The length and the time when a writer last looked for dead records.
    pub(super) sampled_len: AtomicU64,
    pub(super) sampled_at: AtomicU64,
}

/// A shard with the index and the length that it had at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct View<'a> {
    pub(crate) shard: &'a Shard,
    pub(crate) index: Index<'a>,
    pub(crate) len: u64,
    /// Records up to here are read from memory, and others from the file.
    mapped: u64,
    /// A record with a longer body is passed over.
    longest: u64,
}

/// Where a key is in the index, or would go.
#[derive(Debug)]
pub(crate) enum Lookup {
    Found(u64, Stored),
    /// The slot of a record with the same hash that is removed or unreadable.
    Vacated(u64),
    Empty(u64),
    /// Only damage leaves no slot empty.
    Full,
}

pub(crate) fn hash(key: &[u8], salt: u64) -> u32 {
    xxh3_64_with_seed(key, salt) as u32
}

impl Shard {
    pub(crate) fn map(file: OpenFile, header: Header) -> io::Result<Self> {
        let mut len = file.metadata().len();
        // Room to grow, where addresses are plenty and a mapping may pass the end of its file.
        if cfg!(all(unix, target_pointer_width = "64")) {
            len = len * 2 + (4 << 20);
        }
        let map = Mapping::new(&file, len)?;
        Ok(Self {
            file,
            header,
            map,
            sampled_len: AtomicU64::new(0),
            sampled_at: AtomicU64::new(0),
        })
    }

    /// `None` if the file has to be opened again: it is replaced, damaged or has outgrown the map.
    pub(crate) fn view_if_current(&self) -> Option<View<'_>> {
        let view = self.view_with(|| self.file.len_if_linked());
        view.filter(|view| view.mapped == view.len)
    }

    /// The same for a reader. Whoever replaces or removes a shard waits until this notices.
    pub(crate) fn view_if_recent(&self) -> Option<View<'_>> {
        let view = self.view_with(|| self.file.recent_len());
        view.filter(|view| view.mapped == view.len)
    }

    /// The file as it is, wherever it is now. `None` if its index is lost.
    pub(crate) fn view(&self) -> Option<View<'_>> {
        self.view_with(|| self.len())
    }

    fn view_with(&self, len: impl FnOnce() -> Option<u64>) -> Option<View<'_>> {
        // The index first: it is in the file before the header points to it.
        let index = Index::locate(&self.map, self.map.load(INDEX))?;
        let len = len()?;
        let is_sound = index.start >= self.header.len()
            && index.end() <= len
            && self.map.reaches(index.end())
            && self.map.load(SALT) == self.header.salt
            && !self.map.is_torn();
        let mapped = if self.map.reaches(len) { len } else { 0 };
        is_sound.then_some(View {
            shard: self,
            index,
            len,
            mapped,
            longest: u64::MAX,
        })
    }

    fn len(&self) -> Option<u64> {
        Some(self.file.file().metadata().ok()?.len())
    }

    /// Notes a use by someone who read the freshness at `read_at`.
    pub(crate) fn note_use(&self, read_at: u64, system: &dyn System) {
        let (latest, used_at) = (self.map.load(READ_AT), self.map.load(USED_AT));
        // In a tight loop `read_at` is as good as the clock.
        let is_recent = read_at >= latest && read_at.abs_diff(used_at) <= USE_RESOLUTION;
        let now = if is_recent { read_at } else { system.now() };
        if read_at > latest || latest > now {
            self.map.raise(READ_AT, latest, read_at);
        }
        if now.abs_diff(used_at) > USE_RESOLUTION {
            self.map.store(USED_AT, now);
        }
    }

    pub(crate) fn tick(&self) -> u64 {
        self.map.add(TICK, 1)
    }
}

impl View<'_> {
    /// Reads records by system call, so that a pass over all of them doesn't swell the process.
    pub(crate) fn streaming(self) -> Self {
        Self { mapped: 0, ..self }
    }

    pub(crate) fn hash(&self, key: &[u8]) -> u32 {
        hash(key, self.shard.header.salt)
    }

    /// The same view for a reader that has no time for a longer record.
    pub(crate) fn for_records_up_to(self, longest: u64) -> Self {
        Self { longest, ..self }
    }

    pub(crate) fn find(&self, key: &[u8]) -> Lookup {
        let hash = self.hash(key);
        let mut vacated = None;
        for slot in self.index.probe(hash) {
            let Some(entry) = self.index.get(slot) else {
                return vacated.map_or(Lookup::Empty(slot), Lookup::Vacated);
            };
            if entry.hash == hash {
                match self.read(entry.offset) {
                    Some(stored) if stored.key() == key => return Lookup::Found(slot, stored),
                    Some(_) => {}
                    None => vacated = vacated.or(Some(slot)),
                }
            }
        }
        vacated.map_or(Lookup::Full, Lookup::Vacated)
    }

    /// The record of an entry, unless either is damaged.
    pub(crate) fn record(&self, entry: Entry) -> Option<Stored> {
        (self.read(entry.offset)).filter(|stored| self.hash(stored.key()) == entry.hash)
    }

    pub(crate) fn head(&self, offset: u64) -> Option<Head> {
        let words = if offset == 0 {
            return None;
        } else if offset + HEAD <= self.mapped {
            std::array::from_fn(|word| self.shard.map.load(offset + 8 * word as u64))
        } else {
            words(&self.bytes(offset, HEAD)?)
        };
        Head::decode(words, self.shard.header.salt)
    }

    /// The basis of the record at `offset`, which may be damaged.
    pub(super) fn basis(&self, offset: u64, head: &Head) -> Option<Vec<u8>> {
        self.bytes(offset + HEAD + head.value, head.basis)
    }

    fn read(&self, offset: u64) -> Option<Stored> {
        // The body's length is in the head, but its start can be on its way meanwhile.
        self.shard.map.prefetch(offset, PREFETCH);
        let head = self
            .head(offset)
            .filter(|head| head.body_len() <= self.longest)?;
        head.with_body(self.bytes(offset + HEAD, head.body_len())?)
    }

    fn bytes(&self, offset: u64, len: u64) -> Option<Vec<u8>> {
        let (end, len) = (offset + len, usize::try_from(len).ok()?);
        if end <= self.mapped {
            return self.shard.map.copy(offset, len);
        }
        // The record may have been appended since this view was taken.
        if end > self.len && end > self.shard.len()? {
            return None;
        }
        let mut bytes = vec![0; len];
        self.shard.file.read_at(&mut bytes, offset).ok()?;
        Some(bytes)
    }
}
