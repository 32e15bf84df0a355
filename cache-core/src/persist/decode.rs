//! Reads a record's meta. Serde would take longer over these few numbers than the rest of a hit does.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{
    RecordMeta, StoredArguments, StoredRead,
    meta::{ABSENT, AWAITED, BRANCH, FORMAT, MARK, PATH, PRESENT, VersionDetail},
};
use crate::{
    Key,
    base::{
        cause::{Cause, Reason},
        clock::{self, NEVER},
    },
    format::{
        backend::Position,
        codec::{Digest, Extra},
    },
    graph::{Dependency, Identity, ItemState, Owner},
    revision::{LogFollower, primary},
    table::{Table, site},
};

/// A record from further in the future than this shows that the clock was set back since.
const CLOCK_TOLERANCE: u64 = 1_000_000_000;

/// The logs that a record is dated by, each with its position then.
pub(super) type Dates = SmallVec<[(Arc<LogFollower>, Position); 1]>;

/// Bytes in postcard's encoding.
struct Fields<'a>(&'a [u8]);

/// The start of a meta, which can be read without asking any log.
pub(super) struct Start<'a> {
    emitted: u64,
    began: u64,
    deadline: u64,
    pub(super) logs: SmallVec<[Position; 2]>,
    rest: Fields<'a>,
}

#[cold]
fn unknown() -> Reason {
    Cause::CodeChanged.about("the record has another format")
}

impl<'a> Fields<'a> {
    #[inline]
    fn byte(&mut self) -> Result<u8, Reason> {
        self.0.split_off_first().copied().ok_or_else(unknown)
    }

    /// Seven bits to a byte, lowest first. The top bit says that more follow.
    #[inline(always)]
    fn number(&mut self) -> Result<u64, Reason> {
        let mut number = 0;
        if let Some(&word) = self.0.first_chunk()
            && let word = u64::from_le_bytes(word)
            && !word & 0x8080_8080_8080_8080 == 0
        {
            // Hashes and times are most of a meta. Their first eight bytes are packed at once.
            number = word & 0x007f_007f_007f_007f | word >> 1 & 0x3f80_3f80_3f80_3f80;
            number = number & 0x0000_3fff_0000_3fff | number >> 2 & 0x0fff_c000_0fff_c000;
            number = number & 0x0fff_ffff | number >> 4 & 0x00ff_ffff_f000_0000;
            self.0 = &self.0[8..];
            return self.rest_of(number, 56);
        }
        self.rest_of(number, 0)
    }

    #[inline(always)]
    fn rest_of(&mut self, mut number: u64, mut shift: u32) -> Result<u64, Reason> {
        while shift < u64::BITS {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
            shift += 7;
        }
        Err(unknown())
    }

    #[inline]
    fn size(&mut self) -> Result<usize, Reason> {
        usize::try_from(self.number()?).map_err(|_| unknown())
    }

    /// The length of a list, whose items each take a byte at least.
    #[inline]
    fn count(&mut self) -> Result<usize, Reason> {
        Some(self.size()?)
            .filter(|&count| count <= self.0.len())
            .ok_or_else(unknown)
    }

    #[inline]
    fn bytes(&mut self) -> Result<&'a [u8], Reason> {
        let len = self.size()?;
        self.0.split_off(..len).ok_or_else(unknown)
    }

    fn version(&mut self) -> Result<StoredRead, Reason> {
        Ok(StoredRead {
            owner: text(self.bytes()?)?.into(),
            function: text(self.bytes()?)?.into(),
            args: self.bytes()?.into(),
            version: self.bytes()?.into(),
            element: 0,
            object: 0,
            arguments: StoredArguments::Plain,
        })
    }
}

fn text(bytes: &[u8]) -> Result<&str, Reason> {
    str::from_utf8(bytes).map_err(|_| unknown())
}

impl<'a> Start<'a> {
    #[inline]
    pub(super) fn read(bytes: &'a [u8]) -> Result<Self, Reason> {
        let mut rest = Fields(bytes);
        if rest.byte()? != FORMAT {
            return Err(unknown());
        }
        let (emitted, began, deadline) = (rest.number()?, rest.number()?, rest.number()?);
        let mut logs = SmallVec::new();
        for _ in 0..rest.count()? {
            let (epoch, sequence) = (rest.number()?, rest.number()?);
            logs.push(Position { epoch, sequence });
        }
        Ok(Self {
            emitted,
            began,
            deadline,
            logs,
            rest,
        })
    }

    /// Reads the rest for a record of `table`, and adds the logs that it is dated by to `dates`.
    #[inline]
    pub(super) fn finish(self, table: &Table, dates: &mut Dates) -> Result<RecordMeta, Reason> {
        let Self {
            emitted,
            logs,
            rest: mut fields,
            ..
        } = self;
        let (began, deadline) = (
            clock::from_wall(self.began),
            clock::from_wall(self.deadline),
        );
        if deadline != NEVER && began > clock::coarse() + CLOCK_TOLERANCE {
            return Err(Cause::Unproven.about("the clock was set back"));
        }
        let mut date = |log: usize, of_set: bool| {
            let since = *logs.get(log).ok_or_else(unknown)?;
            date_by(dates, since, of_set.then_some(&table.log))
        };

        let mut owners = SmallVec::<[_; 2]>::new();
        for _ in 0..fields.count()? {
            let (is_set, name, code) = (fields.byte()? != 0, fields.bytes()?, fields.number()?);
            let follower = date(fields.size()?, is_set)?;
            owners.push(match follower {
                Some(follower) => Identity::of_set(text(name)?, follower),
                None => function(table, name, code)?,
            });
        }

        let count = fields.count()?;
        let mut dependencies = Vec::with_capacity(count);
        for _ in 0..count {
            let (kind, index, tag) = (fields.byte()?, fields.size()?, fields.number()?);
            let path = fields.bytes()?;
            let path = || Key::from_bytes(path).ok_or_else(unknown);
            let owner = || owners.get(index).cloned().ok_or_else(unknown);
            dependencies.push(match kind {
                PATH => date(index, false).and(path()).map(Dependency::Path)?,
                BRANCH => date(index, false).and(path()).map(Dependency::Branch)?,
                MARK => Dependency::Tag(owner()?, tag),
                PRESENT => Dependency::Item(owner()?, path()?, ItemState::Present(tag)),
                AWAITED => Dependency::Item(owner()?, path()?, ItemState::Awaited(tag)),
                ABSENT => Dependency::Item(owner()?, path()?, ItemState::Absent),
                _ => return Err(unknown()),
            });
        }

        let mut reads = Vec::new();
        for _ in 0..fields.count()? {
            reads.push(fields.version()?);
        }
        // A record of the first release ends here.
        let extra = Extra::from_bytes(fields.0);
        if let Some(details @ [1..=u8::MAX, ..]) = fields.0.get(extra.to_bytes().len()..) {
            let details = postcard::from_bytes::<Vec<VersionDetail<'_>>>(details);
            for detail in details.map_err(|_| unknown())? {
                reads
                    .get_mut(detail.0)
                    .ok_or_else(unknown)?
                    .add_detail(detail);
            }
        }
        let digest = Digest { emitted, extra };
        Ok(RecordMeta {
            digest,
            began,
            deadline,
            dependencies,
            reads,
        })
    }
}

/// Adds a date. Functions and global paths are the primary store's. A named cache may be in any,
/// most likely in the store `of_set`, and its log is returned.
#[inline]
fn date_by(
    dates: &mut Dates,
    since: Position,
    of_set: Option<&Arc<LogFollower>>,
) -> Result<Option<Arc<LogFollower>>, Reason> {
    let log_of_set = of_set.map(|own| match own.position() {
        Some(at) if at.epoch == since.epoch => Ok(own.clone()),
        _ => LogFollower::with_epoch(since.epoch)
            .ok_or_else(|| Cause::Unproven.about("a log is gone")),
    });
    let log_of_set = log_of_set.transpose()?;
    let log = log_of_set.as_ref().unwrap_or_else(|| primary());
    if !dates
        .iter()
        .any(|(known, at)| Arc::ptr_eq(known, log) && *at == since)
    {
        dates.push((log.clone(), since));
    }
    Ok(log_of_set)
}

/// The function that records know by `name`, if it still has this code.
#[inline]
fn function(table: &Table, name: &[u8], code: u64) -> Result<Arc<Identity>, Reason> {
    let own = &table.identity;
    if (own.unique.as_bytes(), own.code) == (name, code) && own.owner != Owner::Set {
        return Ok(own.clone());
    }
    let name = text(name)?;
    let identity = site::find(name).map(|site| &site.known().identity);
    let changed = || Cause::CodeChanged.about(format_args!("function {name}"));
    identity
        .filter(|it| it.code == code)
        .cloned()
        .ok_or_else(changed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_length_read_as_postcard_writes_them() {
        let patterns = [
            u64::MAX,
            1 << 63,
            0x9e37_79b9_7f4a_7c15,
            0xaaaa_5555_0f0f_00ff,
        ];
        for number in (0..64).flat_map(|shift| patterns.map(|it| it >> shift)) {
            let bytes = postcard::to_allocvec(&(number, u64::MAX)).unwrap();
            let mut fields = Fields(&bytes);
            assert_eq!(
                [(); 2].map(|()| fields.number().ok()),
                [Some(number), Some(u64::MAX)]
            );
            assert!(Fields(&bytes[..bytes.len() - 11]).number().is_err());
        }
        assert!(Fields(&[0xff; 20]).number().is_err());
    }
}
