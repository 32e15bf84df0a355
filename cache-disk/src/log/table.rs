//! The log's file: a hash table from each mark to its latest invalidation, and a ring of the most
//! recent marks.
//!
//! Every word that changes carries its own check, so damage shows to whoever depends on it, and each
//! step of a writer is one word, so a reader needs no lock and a killed writer leaves no mess.

use std::io;

use cache_core::backend::{Mark, Position};
use cache_signal::{Mapping, OpenFile};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    checksum::{agrees, checksum_words, damage, words},
    system::System,
};

const MAGIC: u64 = u64::from_le_bytes(*b"vcinval\n");
const FORMAT: u64 = 1;

// The offsets of the words that change. Magic, format, epoch, slots, floor and checksum come first.
const SEQUENCE: u64 = 48;
/// How many marks the ring has taken.
const RING_COUNT: u64 = 56;
/// How many slots are not empty.
const FILLED: u64 = 64;
const STATE: u64 = 72;
const HEADER: u64 = 128;

const ENTRY: u64 = 16;
pub(super) const MIN_SLOTS: u64 = 256;
/// The low bits of a sealed word are its value, and the rest its check.
const VALUE: u64 = (1 << 40) - 1;
/// Sets the places of ring entries apart from offsets.
const IN_RING: u64 = 1 << 63;
/// With more changed marks than this, a follower is better off starting over.
const MAX_CHANGES: usize = 1 << 18;

/// What stays the same for the life of a file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub(super) epoch: u64,
    pub(super) slots: u64,
    pub(super) floor: u64,
}

/// Whether the disk has all that the file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// It has, and the file may be used after a restart.
    Settled = 0,
    /// The file is good in this boot only, but the disk may not know that yet.
    Unsettling = 1,
    /// The disk knows it, so the file may be changed.
    Unsettled = 2,
}

#[derive(Debug)]
pub(super) struct Table {
    pub(super) file: OpenFile,
    pub(super) map: Mapping,
    pub(super) shape: Shape,
    boot: u64,
}

pub(super) fn file_len(slots: u64) -> u64 {
    HEADER + (slots / 16 + slots) * ENTRY
}

impl Shape {
    fn ring(&self) -> u64 {
        self.slots / 16
    }

    fn slot(&self, slot: u64) -> u64 {
        HEADER + (self.ring() + slot) * ENTRY
    }

    fn fixed_words(&self) -> [u64; 5] {
        [MAGIC, FORMAT, self.epoch, self.slots, self.floor]
    }

    /// `value` with a check that ties it to this log, to `place` and to `mark`. Never 0.
    fn seal(&self, place: u64, mark: Mark, value: u64) -> u64 {
        let check = checksum_words([place, mark, value], self.epoch);
        (check & !VALUE) | (VALUE + 1) | value
    }

    fn unseal(&self, place: u64, mark: Mark, word: u64) -> io::Result<u64> {
        let is_intact = agrees(word, self.seal(place, mark, word & VALUE));
        (is_intact.then_some(word & VALUE)).ok_or_else(|| damage("an entry is damaged"))
    }

    fn state_word(&self, state: State, boot: u64) -> u64 {
        let boot = if state == State::Settled {
            0
        } else {
            boot << 2
        };
        self.seal(STATE, 0, (boot | state as u64) & VALUE)
    }
}

impl Table {
    /// Writes a log with no marks. Every block is written, so no later change needs room.
    pub(super) fn create(
        file: OpenFile,
        system: &dyn System,
        shape: Shape,
        sequence: u64,
        (state, boot): (State, u64),
    ) -> io::Result<Self> {
        let mut words = shape.fixed_words().to_vec();
        words.push(checksum_words(shape.fixed_words(), 0));
        let counters = [(SEQUENCE, sequence), (RING_COUNT, 0), (FILLED, 0)];
        words.extend(counters.map(|(place, value)| shape.seal(place, 0, value)));
        words.push(shape.state_word(state, boot));
        let mut bytes: Vec<u8> = words.into_iter().flat_map(u64::to_le_bytes).collect();
        bytes.resize(shape.slot(0) as usize, 0);

        let mut written = 0;
        for slot in 0..shape.slots {
            let empty = u128::from(shape.seal(shape.slot(slot), 0, 0)) << 64;
            bytes.extend_from_slice(&empty.to_le_bytes());
            if bytes.len() >= 1 << 20 || slot + 1 == shape.slots {
                system.write(&file, &bytes, written)?;
                written += bytes.len() as u64;
                bytes.clear();
            }
        }
        let map = Mapping::new(&file, written)?;
        Ok(Self {
            file,
            map,
            shape,
            boot,
        })
    }

    pub(super) fn open(file: OpenFile, boot: u64) -> io::Result<Self> {
        let len = file.metadata().len();
        let mut bytes = [0; HEADER as usize];
        if len >= HEADER {
            file.read_at(&mut bytes, 0)?;
        }
        let [magic, format, epoch, slots, floor, sum] = words(&bytes);
        let shape = Shape {
            epoch,
            slots,
            floor,
        };
        if magic == MAGIC && format != FORMAT {
            return Err(damage("its format is unknown"));
        }
        let is_sound = magic == MAGIC
            && agrees(sum, checksum_words(shape.fixed_words(), 0))
            && epoch != 0
            && slots.is_power_of_two()
            && (MIN_SLOTS..VALUE).contains(&slots)
            && len == file_len(slots);
        if !is_sound {
            return Err(damage("its header is damaged, or its length is wrong"));
        }
        let map = Mapping::new(&file, len)?;
        Ok(Self {
            file,
            map,
            shape,
            boot,
        })
    }

    pub(super) fn is_current(&self) -> bool {
        !self.map.is_torn() && self.file.len_if_current() == Some(file_len(self.shape.slots))
    }

    /// A cheaper [`Self::is_current`]. Whoever replaces the log waits until this notices.
    pub(super) fn is_recent(&self) -> bool {
        !self.map.is_torn() && self.file.recent_len() == Some(file_len(self.shape.slots))
    }

    pub(super) fn state(&self) -> io::Result<State> {
        let word = self.map.load(STATE);
        let mut states = [State::Settled, State::Unsettled, State::Unsettling].into_iter();
        let state = states.find(|state| self.shape.state_word(*state, self.boot) == word);
        state.ok_or_else(|| damage("it was not fully on disk when the machine stopped"))
    }

    pub(super) fn set_state(&self, state: State) {
        (self.map).store(STATE, self.shape.state_word(state, self.boot));
    }

    /// Makes everyone see the file as damaged.
    pub(super) fn condemn(&self) {
        self.map.store(STATE, 0);
    }

    pub(super) fn position(&self) -> io::Result<Position> {
        self.state()?;
        let (epoch, sequence) = (self.shape.epoch, self.counter(SEQUENCE)?);
        Ok(Position { epoch, sequence })
    }

    pub(super) fn filled(&self) -> io::Result<u64> {
        self.counter(FILLED)
    }

    fn counter(&self, place: u64) -> io::Result<u64> {
        self.shape.unseal(place, 0, self.map.load(place))
    }

    fn set_counter(&self, place: u64, value: u64) -> io::Result<()> {
        if value > VALUE {
            return Err(damage("its numbers have run out"));
        }
        self.map.store(place, self.shape.seal(place, 0, value));
        Ok(())
    }

    /// The mark at `offset` and its sequence number. A sequence number of 0 is an empty slot.
    fn entry(&self, offset: u64, place: u64) -> io::Result<(Mark, u64)> {
        // In the opposite order of `set_entry`, so that a slot that is being taken reads as empty.
        let word = self.map.load(offset + 8);
        let mark = if word & VALUE == 0 {
            0
        } else {
            self.map.load(offset)
        };
        Ok((mark, self.shape.unseal(place, mark, word)?))
    }

    fn set_entry(&self, offset: u64, place: u64, mark: Mark, sequence: u64) {
        self.map.store(offset, mark);
        (self.map).store(offset + 8, self.shape.seal(place, mark, sequence));
    }

    /// The offset of the slot for `mark`, and the number of its latest invalidation or 0.
    pub(super) fn find(&self, mark: Mark) -> io::Result<(u64, u64)> {
        let Shape { epoch, slots, .. } = self.shape;
        let home = xxh3_64_with_seed(&mark.to_le_bytes(), epoch) >> (64 - slots.ilog2());
        for step in 0..slots {
            let offset = self.shape.slot((home + step) & (slots - 1));
            let (found, sequence) = self.entry(offset, offset)?;
            if sequence == 0 || found == mark {
                return Ok((offset, sequence));
            }
        }
        Err(damage("it has no empty slot"))
    }

    /// Visits every mark with the number of its latest invalidation.
    pub(super) fn each(
        &self,
        mut visit: impl FnMut(Mark, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        for offset in (0..self.shape.slots).map(|slot| self.shape.slot(slot)) {
            match self.entry(offset, offset)? {
                (_, 0) => {}
                (mark, sequence) => visit(mark, sequence)?,
            }
        }
        Ok(())
    }

    pub(super) fn stamp(&self, mark: Mark, sequence: u64) -> io::Result<()> {
        let (offset, earlier) = self.find(mark)?;
        if earlier == 0 {
            self.set_counter(FILLED, self.filled()? + 1)?;
        }
        self.set_entry(offset, offset, mark, sequence);
        Ok(())
    }

    /// Logs an invalidation. It counts from the last step on, which raises the sequence number.
    pub(super) fn append(&self, marks: &[Mark]) -> io::Result<Position> {
        let sequence = self.position()?.sequence + 1;
        let mut count = self.counter(RING_COUNT)?;
        for &mark in marks {
            self.stamp(mark, sequence)?;
            self.set_entry(self.in_ring(count), IN_RING | count, mark, sequence);
            count += 1;
        }
        self.set_counter(RING_COUNT, count)?;
        self.set_counter(SEQUENCE, sequence)?;
        self.position()
    }

    fn in_ring(&self, count: u64) -> u64 {
        HEADER + count % self.shape.ring() * ENTRY
    }

    /// The marks invalidated after `since`, which is not below the floor, unless they are too many.
    pub(super) fn marks_after(&self, since: u64) -> io::Result<Option<Vec<Mark>>> {
        let mut marks = Vec::new();
        for count in (0..self.counter(RING_COUNT)?)
            .rev()
            .take(self.shape.ring() as usize)
        {
            // An entry that fails its check has been overwritten, most likely.
            let Ok((mark, sequence)) = self.entry(self.in_ring(count), IN_RING | count) else {
                break;
            };
            if sequence <= since {
                marks.reverse();
                return Ok(Some(marks));
            }
            marks.push(mark);
        }
        let mut found = Vec::new();
        self.each(|mark, sequence| {
            if sequence > since && found.len() <= MAX_CHANGES {
                found.push((sequence, mark));
            }
            Ok(())
        })?;
        found.sort_unstable();
        let marks = found.iter().map(|&(_, mark)| mark);
        Ok((found.len() <= MAX_CHANGES).then(|| marks.collect()))
    }
}
