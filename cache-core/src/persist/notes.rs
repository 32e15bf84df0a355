//! What a record says of its value: the bytes of `Record::basis`. `docs/records.md` has the layout.

use std::sync::Arc;

use crate::{
    Error, ErrorKind,
    backend::{Position, error},
    cause::{Cause, Reason},
    clock::{self, NEVER, Time},
    codec::{Digest, Extra},
    graph::{Distinct, Identity, Kind, Part, Reading, Role, Versions},
    hashing,
    key::Key,
    site,
    store::{Link, primary},
};

const FORMAT: u8 = 1;
/// Versions can't be widened as paths can, so a long chain of different ones isn't persisted.
const MAX_VERSION_DEPTH: u32 = 64;
/// A record from further in the future than this shows that the clock was set back since.
const CLOCK_TOLERANCE: u64 = 1_000_000_000;

/// The logs that a record is dated by, each with its position then.
type Dates = Vec<(Arc<Link>, Position)>;

/// Epoch and sequence number.
type Log = (u64, u64);
/// Whether it is a named cache, its name, its code, and its log.
type Owner<'a> = (bool, &'a str, u64, usize);
/// A tag, the owner or else the log, a mark, and a path.
type StoredPart<'a> = (u8, usize, u64, &'a [u8]);
/// Owner, function, arguments and version.
type Version<'a> = (&'a str, &'a str, &'a [u8], &'a [u8]);
type Layout<'a> = (
    u8,
    u64,
    u64,
    u64,
    Vec<Log>,
    Vec<Owner<'a>>,
    Vec<StoredPart<'a>>,
    Vec<Version<'a>>,
);

const PATH: u8 = 0;
const BRANCH: u8 = 1;
const MARK: u8 = 2;
const PRESENT: u8 = 3;
const AWAITED: u8 = 4;
const ABSENT: u8 = 5;

pub(crate) struct Notes {
    pub(crate) digest: Digest,
    pub(crate) began: Time,
    pub(crate) deadline: Time,
    pub(crate) parts: Arc<[Part]>,
    pub(crate) readings: Vec<StoredReading>,
}

/// A reading as bytes. It can be compared with a live one, but not be turned back into one.
#[derive(Hash)]
pub(crate) struct StoredReading {
    pub(crate) owner: Box<str>,
    pub(crate) function: Box<str>,
    pub(crate) args: Vec<u8>,
    pub(crate) version: Vec<u8>,
}

impl StoredReading {
    pub(crate) fn of(reading: &Reading) -> Option<Self> {
        let slot = &reading.slot;
        let (args, version) = (
            slot.encode_args?(&*slot.args)?,
            slot.encode_version?(&*reading.value)?,
        );
        Some(Self {
            owner: slot.owner.into(),
            function: slot.name.into(),
            args,
            version,
        })
    }

    pub(super) fn all(versions: &Versions) -> Option<Vec<Self>> {
        let readings = (versions.depth <= MAX_VERSION_DEPTH).then(|| versions.readings())?;
        readings.iter().map(|reading| Self::of(reading)).collect()
    }
}

/// The number of `item` in `list`, to which it is added if it is new.
fn number<T>(
    list: &mut Distinct<(usize, T)>,
    hash: u64,
    item: T,
    same: fn(&T, &T) -> bool,
) -> usize {
    let next = list.len();
    list.add(hash, (next, item), |a, b| same(&a.1, &b.1))
        .map_or(next, |(known, _)| known.0)
}

impl Notes {
    /// Dates the notes with the present position of each log that they rest on. It may block.
    pub(super) fn encode(&self) -> Result<Vec<u8>, Error> {
        let (mut links, mut owners) = (Distinct::default(), Distinct::default());
        let parts = self.parts.iter().map(|part| {
            let log = number(&mut links, part.link().salt, part.link(), |a, b| {
                Arc::ptr_eq(a, b)
            });
            let index = part.identity().map_or(log, |of| {
                let owner = (of.kind == Kind::Set, &*of.unique, of.code, log);
                number(&mut owners, hashing::quick(0, &owner), owner, Owner::eq)
            });
            match part {
                Part::Path(path) => (PATH, index, 0, path.bytes()),
                Part::Branch(path) => (BRANCH, index, 0, path.bytes()),
                Part::Call(_, mark) | Part::Mark(_, mark) => (MARK, index, *mark, &[][..]),
                Part::Item(_, path, Role::Present(birth)) => (PRESENT, index, *birth, path.bytes()),
                Part::Item(_, path, Role::Awaited(birth)) => (AWAITED, index, *birth, path.bytes()),
                Part::Item(_, path, Role::Absent) => (ABSENT, index, 0, path.bytes()),
            }
        });
        let parts = parts.collect();
        let logs = links
            .into_items()
            .map(|(_, link)| link.position_for_record());
        let logs = logs
            .map(|at| at.map(|at| (at.epoch, at.sequence)))
            .collect::<Result<_, _>>()?;
        let owners = owners.into_items().map(|(_, owner)| owner).collect();
        let versions = self
            .readings
            .iter()
            .map(|it| (&*it.owner, &*it.function, &*it.args, &*it.version));
        let (began, deadline) = (clock::to_wall(self.began), clock::to_wall(self.deadline));
        let layout: Layout<'_> = (
            FORMAT,
            self.digest.emitted,
            began,
            deadline,
            logs,
            owners,
            parts,
            versions.collect(),
        );
        postcard::to_allocvec(&(layout, self.digest.extra.to_bytes()))
            .map_err(|cause| error(ErrorKind::Encoding, cause))
    }

    /// Reads the notes of a record in the store `own`, with the logs that they are dated by.
    pub(super) fn decode(bytes: &[u8], own: &Arc<Link>) -> Result<(Self, Dates), Reason> {
        let layout =
            (bytes.first() == Some(&FORMAT)).then(|| postcard::take_from_bytes(bytes).ok());
        let unknown = || Cause::CodeChanged.about("the record has another format");
        let (layout, rest): (Layout<'_>, _) = layout.flatten().ok_or_else(unknown)?;
        let (_, emitted, began, deadline, logs, owners, parts, versions) = layout;
        let extra = Extra::from_bytes(rest);
        let digest = Digest { emitted, extra };

        let (began, deadline) = (clock::from_wall(began), clock::from_wall(deadline));
        if deadline != NEVER && began > clock::now() + CLOCK_TOLERANCE {
            return Err(Cause::Unproven.about("the clock was set back"));
        }
        let mut dated: Dates = Vec::new();
        // Functions and global paths are the primary store's; a named cache may be in any.
        let mut link_of = |log: usize, of_set: bool| {
            let &(epoch, sequence) = logs.get(log).ok_or_else(unknown)?;
            let link = match own.position() {
                _ if !of_set => primary().clone(),
                Some(at) if at.epoch == epoch => own.clone(),
                _ => {
                    Link::with_epoch(epoch).ok_or_else(|| Cause::Unproven.about("a log is gone"))?
                }
            };
            let since = Position { epoch, sequence };
            if !dated
                .iter()
                .any(|(known, at)| Arc::ptr_eq(known, &link) && *at == since)
            {
                dated.push((link.clone(), since));
            }
            Ok::<_, Reason>(link)
        };

        let owners = owners.into_iter().map(|(is_set, name, code, log)| {
            let link = link_of(log, is_set)?;
            if is_set {
                return Ok(Identity::of_set(name, link));
            }
            let identity = site::find(name).map(|site| site.known().identity.clone());
            let changed = || Cause::CodeChanged.about(format_args!("function {name}"));
            identity
                .filter(|identity| identity.code == code)
                .ok_or_else(changed)
        });
        let owners = owners.collect::<Result<Vec<_>, Reason>>()?;
        let parts = parts.into_iter().map(|(tag, index, mark, path)| {
            let path = || Key::from_bytes(path).ok_or_else(unknown);
            let owner = || owners.get(index).cloned().ok_or_else(unknown);
            match tag {
                PATH => link_of(index, false).and(path()).map(Part::Path),
                BRANCH => link_of(index, false).and(path()).map(Part::Branch),
                MARK => Ok(Part::Mark(owner()?, mark)),
                PRESENT => Ok(Part::Item(owner()?, path()?, Role::Present(mark))),
                AWAITED => Ok(Part::Item(owner()?, path()?, Role::Awaited(mark))),
                ABSENT => Ok(Part::Item(owner()?, path()?, Role::Absent)),
                _ => Err(unknown()),
            }
        });
        let parts = parts.collect::<Result<_, Reason>>()?;
        let readings = versions
            .into_iter()
            .map(|(owner, function, args, version)| StoredReading {
                owner: owner.into(),
                function: function.into(),
                args: args.into(),
                version: version.into(),
            });
        Ok((
            Self {
                digest,
                began,
                deadline,
                parts,
                readings: readings.collect(),
            },
            dated,
        ))
    }
}
