//! Changes a shard, under its tenant's lock: in place while there is room, else in a new file.

use std::{cmp::Reverse, io, path::Path};

use super::{
    dead::{Cutoff, MIN_DEAD},
    header::{DEAD, FILLED, Header, INDEX, READ_AT, USED_AT},
    index::{self, Entry, SLOT, slots_for},
    view::{Lookup, View},
};
use crate::{folder::Folder, settings::Limits, system::System};

const BUFFER: usize = 1 << 20;

/// An encoded record on its way into a shard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Incoming<'a> {
    pub(crate) hash: u32,
    pub(crate) bytes: &'a [u8],
}

/// The length of a new file with so many records of so many bytes in all.
pub(crate) fn file_len(header: u64, records: u64, bytes: u64) -> u64 {
    header + roomy_slots(records) * SLOT + bytes
}

/// Enough slots that the next few writes need no larger index.
fn roomy_slots(records: u64) -> u64 {
    slots_for(records + records / 8)
}

impl View<'_> {
    /// Appends a record and returns the file's length, or `None` if a new file is due.
    pub(crate) fn append(
        &self,
        system: &dyn System,
        max_size: u64,
        lookup: &Lookup,
        incoming: Incoming<'_>,
    ) -> io::Result<Option<u64>> {
        let (shard, hash) = (self.shard, incoming.hash);
        let offset = self.len.next_multiple_of(8);
        let mut end = offset + incoming.bytes.len() as u64;
        let dead = shard.map.load(DEAD);
        if end > max_size || dead > MIN_DEAD.max(self.len / 2) {
            return Ok(None);
        }
        let filled = shard.map.load(FILLED);
        let slot = match *lookup {
            Lookup::Found(slot, _) | Lookup::Vacated(slot) => Some(slot),
            Lookup::Empty(slot) if filled < self.index.slots / 4 * 3 => Some(slot),
            Lookup::Empty(_) | Lookup::Full => None,
        };
        let entry = Entry {
            hash,
            offset,
            used: shard.tick(),
        };

        if let Some(slot) = slot {
            system.write(&shard.file, incoming.bytes, offset)?;
            match lookup {
                Lookup::Found(_, old) => _ = shard.map.add(DEAD, old.head.len()),
                Lookup::Empty(_) => shard.map.store(FILLED, filled + 1),
                Lookup::Vacated(_) | Lookup::Full => {}
            }
            self.index.set(slot, entry);
        } else {
            // A larger index follows the record. Readers of the old one just see the past.
            let plausible = self.index.entries().filter(|entry| self.may_hold(entry));
            let entries: Vec<_> = plausible.chain([entry]).collect();
            let count = entries.len() as u64;
            let (start, slots) = (end.next_multiple_of(SLOT), slots_for(count + count / 2));
            end = start + slots * SLOT;
            if end > max_size {
                return Ok(None);
            }
            system.write(&shard.file, incoming.bytes, offset)?;
            system.write(&shard.file, &index::build(&entries, start, slots), start)?;
            shard.map.add(DEAD, self.index.slots * SLOT);
            shard.map.store(INDEX, index::locator(start, slots));
            shard.map.store(FILLED, count);
        }
        self.check_map().map(|()| Some(end))
    }

    pub(crate) fn remove(&self, key: &[u8]) -> io::Result<()> {
        let slot = match self.find(key) {
            Lookup::Found(slot, old) => {
                self.shard.map.add(DEAD, old.head.len());
                slot
            }
            // It may be this key's record, and readable again later.
            Lookup::Vacated(slot) => slot,
            Lookup::Empty(_) | Lookup::Full => return Ok(()),
        };
        let removed = Entry {
            hash: self.hash(key),
            offset: 0,
            used: 0,
        };
        self.index.set(slot, removed);
        self.check_map()
    }

    fn may_hold(&self, entry: &Entry) -> bool {
        (self.shard.header.len()..self.len).contains(&entry.offset)
    }

    fn check_map(&self) -> io::Result<()> {
        if self.shard.map.is_torn() {
            return Err(io::Error::other(
                "the shard was truncated, or the disk failed",
            ));
        }
        Ok(())
    }
}

/// The plan for a new shard file.
#[derive(Debug)]
pub(crate) struct Rewrite<'a> {
    header: Header,
    source: Option<View<'a>>,
    /// The records to copy with their lengths, the most recently used first.
    kept: Vec<(Entry, u64)>,
    incoming: Option<Incoming<'a>>,
    /// Of `kept` and `incoming` together.
    bytes: u64,
}

impl<'a> Rewrite<'a> {
    pub(crate) fn empty(header: Header) -> Self {
        let (source, kept, incoming, bytes) = (None, Vec::new(), None, 0);
        Self {
            header,
            source,
            kept,
            incoming,
            bytes,
        }
    }

    /// All records of `view` that aren't dead, but for the one in the slot `except`.
    pub(crate) fn of(view: View<'a>, cutoff: &Cutoff, except: Option<u64>) -> Self {
        let except = except.and_then(|slot| view.index.get(slot));
        let live = view.index.entries().filter_map(|entry| {
            let head = view.head(entry.offset)?;
            let stays = !view.is_dead(entry, &head, cutoff)
                && except.is_none_or(|except| except.offset != entry.offset)
                && entry.offset + head.len() <= view.len;
            stays.then_some((entry, head.len()))
        });
        let mut kept: Vec<_> = live.collect();
        kept.sort_unstable_by_key(|(entry, _)| Reverse((entry.used, entry.offset)));
        let header = Header {
            read_at: view.shard.map.load(READ_AT),
            used_at: view.shard.map.load(USED_AT),
            ..view.shard.header.clone()
        };
        let bytes = kept.iter().map(|(_, len)| len).sum();
        Self {
            header,
            source: Some(view),
            kept,
            incoming: None,
            bytes,
        }
    }

    /// Adds a record, and drops the least recently used ones if the shard is full.
    pub(crate) fn add(&mut self, incoming: Incoming<'a>, limits: &Limits) {
        let len = incoming.bytes.len() as u64;
        self.incoming = Some(incoming);
        self.bytes += len;
        // Dropping the dead is enough if that frees an eighth. Less would be a rewrite per write.
        let is_mostly_dead = (self.source).is_some_and(|view| self.len() <= view.len / 2);
        if !is_mostly_dead && self.len() > limits.shard / 8 * 7 {
            // The product of 100 and 0.29 falls just short of 29.
            let stay = (self.kept.len() as f64 * limits.cap + 1e-6) as usize;
            self.drop_while(|plan| plan.kept.len() > stay);
        }
        self.shrink_to(limits.shard);
    }

    pub(crate) fn shrink_to(&mut self, len: u64) {
        self.drop_while(|plan| plan.len() > len);
    }

    fn drop_while(&mut self, condition: impl Fn(&Self) -> bool) {
        while condition(self)
            && let Some((_, len)) = self.kept.pop()
        {
            self.bytes -= len;
        }
    }

    pub(crate) fn records(&self) -> u64 {
        self.kept.len() as u64 + u64::from(self.incoming.is_some())
    }

    pub(crate) fn len(&self) -> u64 {
        file_len(self.header.len(), self.records(), self.bytes)
    }

    /// Puts the new file at `path`, and returns its length. Readers of the old one go on unharmed.
    pub(crate) fn write(&self, folder: &Folder, path: &Path) -> io::Result<u64> {
        let (start, slots) = (self.header.len(), roomy_slots(self.records()));
        folder.replace(path, |file| {
            let mut entries = Vec::with_capacity(self.records() as usize);
            let mut note = |hash, offset| {
                let used = entries.len() as u64;
                entries.push(Entry { hash, offset, used });
            };
            let (mut buffer, mut written) = (Vec::new(), start + slots * SLOT);
            for &(entry, _) in self.kept.iter().rev() {
                if let Some(stored) = self.source.and_then(|view| view.record(entry)) {
                    note(entry.hash, written + buffer.len() as u64);
                    stored.append_to(&mut buffer, self.header.salt);
                }
                if buffer.len() >= BUFFER {
                    folder.system.write(&file, &buffer, written)?;
                    written += buffer.len() as u64;
                    buffer.clear();
                }
            }
            if let Some(incoming) = self.incoming {
                note(incoming.hash, written + buffer.len() as u64);
                buffer.extend_from_slice(incoming.bytes);
            }
            folder.system.write(&file, &buffer, written)?;

            let locator = index::locator(start, slots);
            let mut front = self.header.encode(locator, entries.len() as u64);
            front.append(&mut index::build(&entries, start, slots));
            folder.system.write(&file, &front, 0)?;
            Ok(written + buffer.len() as u64)
        })
    }
}
