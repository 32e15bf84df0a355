//! What a record says of its value: the bytes of `Record::basis`. `docs/records.md` has the layout.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::{
    Error, ErrorKind, Key,
    base::{
        cause::{Cause, Reason},
        clock::{self, NEVER, Time},
        hashing,
    },
    format::{
        backend::{Position, error},
        codec::{Digest, Extra},
    },
    graph::{
        Arguments, Dependency, Distinct, Identity, ItemState, Owner, VersionList, VersionRead,
    },
    revision::{LogFollower, primary},
    table::site,
};

const FORMAT: u8 = 1;
/// Versions can't be widened as paths can, so a long chain of different ones isn't persisted.
const MAX_VERSION_DEPTH: u32 = 64;
/// A record from further in the future than this shows that the clock was set back since.
const CLOCK_TOLERANCE: u64 = 1_000_000_000;

/// The logs that a record is dated by, each with its position then.
pub(super) type Dates = SmallVec<[(Arc<LogFollower>, Position); 1]>;

/// Epoch and sequence number.
type Log = (u64, u64);
/// Whether it is a named cache, its name, its code, and its log.
type StoredOwner<'a> = (bool, &'a str, u64, usize);
/// Its kind, the owner or else the log, a tag, and a path.
type StoredDependency<'a> = (u8, usize, u64, &'a [u8]);
/// Owner, function, arguments and version.
type Version<'a> = (&'a str, &'a str, &'a [u8], &'a [u8]);
type Layout<'a> = (
    u8,
    u64,
    u64,
    u64,
    Few<Log>,
    Few<StoredOwner<'a>>,
    Few<StoredDependency<'a>>,
    Few<Version<'a>>,
);
type Few<T> = SmallVec<[T; 2]>;
/// What the first layout can't say of a version: its place in the list and in its owner's tuple,
/// how its arguments came about, its object, and the parameters of computed arguments.
type VersionDetail<'a> = (usize, u8, u8, u64, &'a [u8]);

const PATH: u8 = 0;
const BRANCH: u8 = 1;
const MARK: u8 = 2;
const PRESENT: u8 = 3;
const AWAITED: u8 = 4;
const ABSENT: u8 = 5;

pub(crate) struct RecordMeta {
    pub(crate) digest: Digest,
    pub(crate) began: Time,
    pub(crate) deadline: Time,
    pub(crate) dependencies: Arc<[Dependency]>,
    pub(crate) reads: Vec<StoredRead>,
}

/// A read as bytes. It can be compared with a live one, but not be turned back into one.
pub(crate) struct StoredRead {
    pub(crate) owner: Box<str>,
    pub(crate) function: Box<str>,
    pub(crate) args: Vec<u8>,
    pub(crate) version: Vec<u8>,
    pub(crate) element: u8,
    pub(crate) object: u64,
    pub(crate) arguments: StoredArguments,
}

/// [`Arguments`], as far as a record can keep them.
#[derive(PartialEq, Eq)]
pub(crate) enum StoredArguments {
    Plain,
    Computed(Vec<u8>),
    Unrepeatable,
    Cutoff,
}

impl StoredRead {
    pub(crate) fn of(read: &VersionRead) -> Option<Self> {
        let (slot, (args, version)) = (&read.slot, Self::bytes_of(read)?);
        Some(Self {
            owner: slot.owner.into(),
            function: slot.name.into(),
            args,
            version,
            element: slot.element,
            object: slot.id.object,
            arguments: match &slot.arguments {
                Arguments::Plain => StoredArguments::Plain,
                Arguments::Computed {
                    parameters, encode, ..
                } => encode
                    .and_then(|encode| encode(&**parameters))
                    .map_or(StoredArguments::Unrepeatable, StoredArguments::Computed),
                Arguments::Unrepeatable => StoredArguments::Unrepeatable,
                Arguments::Cutoff => StoredArguments::Cutoff,
            },
        })
    }

    /// The arguments and the version.
    pub(crate) fn bytes_of(
        VersionRead { slot, value, .. }: &VersionRead,
    ) -> Option<(Vec<u8>, Vec<u8>)> {
        Some((
            slot.encode_args?(&*slot.args)?,
            slot.encode_version?(&**value)?,
        ))
    }

    fn detail(&self, place: usize) -> Option<VersionDetail<'_>> {
        let (kind, parameters): (_, &[_]) = match &self.arguments {
            StoredArguments::Plain if (self.element, self.object) == (0, 0) => return None,
            StoredArguments::Plain => (0, &[]),
            StoredArguments::Computed(parameters) => (1, parameters),
            StoredArguments::Unrepeatable => (2, &[]),
            StoredArguments::Cutoff => (3, &[]),
        };
        Some((place, self.element, kind, self.object, parameters))
    }

    fn add_detail(&mut self, (_, element, kind, object, parameters): VersionDetail<'_>) {
        (self.element, self.object) = (element, object);
        self.arguments = match kind {
            0 => StoredArguments::Plain,
            1 => StoredArguments::Computed(parameters.into()),
            3 => StoredArguments::Cutoff,
            _ => StoredArguments::Unrepeatable,
        };
    }

    pub(super) fn all(versions: &VersionList) -> Option<Vec<Self>> {
        let reads = (versions.depth <= MAX_VERSION_DEPTH).then(|| versions.reads())?;
        reads.iter().map(|read| Self::of(read)).collect()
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

impl RecordMeta {
    /// Dates the meta with the present position of each log that it depends on. It may block.
    pub(super) fn encode(&self) -> Result<Vec<u8>, Error> {
        let (mut followers, mut owners) = (Distinct::default(), Distinct::default());
        let dependencies = self.dependencies.iter().map(|dependency| {
            let log = number(
                &mut followers,
                dependency.log().salt,
                dependency.log(),
                |a, b| Arc::ptr_eq(a, b),
            );
            let index = dependency.identity().map_or(log, |of| {
                let owner = (of.owner == Owner::Set, &*of.unique, of.code, log);
                number(
                    &mut owners,
                    hashing::quick(0, &owner),
                    owner,
                    StoredOwner::eq,
                )
            });
            match dependency {
                Dependency::Path(path) => (PATH, index, 0, path.bytes()),
                Dependency::Branch(path) => (BRANCH, index, 0, path.bytes()),
                Dependency::Call(_, tag) | Dependency::Tag(_, tag) => (MARK, index, *tag, &[][..]),
                Dependency::Item(_, path, ItemState::Present(birth)) => {
                    (PRESENT, index, *birth, path.bytes())
                }
                Dependency::Item(_, path, ItemState::Awaited(birth)) => {
                    (AWAITED, index, *birth, path.bytes())
                }
                Dependency::Item(_, path, ItemState::Absent) => (ABSENT, index, 0, path.bytes()),
            }
        });
        let dependencies = dependencies.collect();
        let logs = followers
            .into_items()
            .map(|(_, follower)| follower.position_for_record());
        let logs = logs
            .map(|at| at.map(|at| (at.epoch, at.sequence)))
            .collect::<Result<_, _>>()?;
        let owners = owners.into_items().map(|(_, owner)| owner).collect();
        let versions = self
            .reads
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
            dependencies,
            versions.collect(),
        );
        let details = self
            .reads
            .iter()
            .enumerate()
            .filter_map(|(place, it)| it.detail(place));
        postcard::to_allocvec(&(
            layout,
            self.digest.extra.to_bytes(),
            details.collect::<Vec<_>>(),
        ))
        .map_err(|cause| error(ErrorKind::Encoding, cause))
    }

    /// The position that a record is dated by, if it has exactly one log.
    pub(super) fn only_date(bytes: &[u8]) -> Option<Position> {
        let start = postcard::take_from_bytes::<(u8, u64, u64, u64, usize, Log)>(bytes);
        let (format, .., logs, (epoch, sequence)) = start.ok()?.0;
        ((format, logs) == (FORMAT, 1)).then_some(Position { epoch, sequence })
    }

    /// Reads the meta of a record in the store `own`, with the logs that it is dated by.
    pub(super) fn decode(bytes: &[u8], own: &Arc<LogFollower>) -> Result<(Self, Dates), Reason> {
        let layout =
            (bytes.first() == Some(&FORMAT)).then(|| postcard::take_from_bytes(bytes).ok());
        let unknown = || Cause::CodeChanged.about("the record has another format");
        let (layout, rest): (Layout<'_>, _) = layout.flatten().ok_or_else(unknown)?;
        let (_, emitted, began, deadline, logs, owners, dependencies, versions) = layout;
        let extra = Extra::from_bytes(rest);
        let digest = Digest { emitted, extra };

        let (began, deadline) = (clock::from_wall(began), clock::from_wall(deadline));
        if deadline != NEVER && began > clock::now() + CLOCK_TOLERANCE {
            return Err(Cause::Unproven.about("the clock was set back"));
        }
        let mut dated = Dates::new();
        // Functions and global paths are the primary store's; a named cache may be in any.
        let mut follower_of = |log: usize, of_set: bool| {
            let &(epoch, sequence) = logs.get(log).ok_or_else(unknown)?;
            let follower = match own.position() {
                _ if !of_set => primary().clone(),
                Some(at) if at.epoch == epoch => own.clone(),
                _ => LogFollower::with_epoch(epoch)
                    .ok_or_else(|| Cause::Unproven.about("a log is gone"))?,
            };
            let since = Position { epoch, sequence };
            if !dated
                .iter()
                .any(|(known, at)| Arc::ptr_eq(known, &follower) && *at == since)
            {
                dated.push((follower.clone(), since));
            }
            Ok::<_, Reason>(follower)
        };

        let owners = owners.into_iter().map(|(is_set, name, code, log)| {
            let follower = follower_of(log, is_set)?;
            if is_set {
                return Ok(Identity::of_set(name, follower));
            }
            let identity = site::find(name).map(|site| site.known().identity.clone());
            let changed = || Cause::CodeChanged.about(format_args!("function {name}"));
            identity
                .filter(|identity| identity.code == code)
                .ok_or_else(changed)
        });
        let owners = owners.collect::<Result<Few<_>, Reason>>()?;
        let dependencies = dependencies.into_iter().map(|(kind, index, tag, path)| {
            let path = || Key::from_bytes(path).ok_or_else(unknown);
            let owner = || owners.get(index).cloned().ok_or_else(unknown);
            match kind {
                PATH => follower_of(index, false).and(path()).map(Dependency::Path),
                BRANCH => follower_of(index, false)
                    .and(path())
                    .map(Dependency::Branch),
                MARK => Ok(Dependency::Tag(owner()?, tag)),
                PRESENT => Ok(Dependency::Item(owner()?, path()?, ItemState::Present(tag))),
                AWAITED => Ok(Dependency::Item(owner()?, path()?, ItemState::Awaited(tag))),
                ABSENT => Ok(Dependency::Item(owner()?, path()?, ItemState::Absent)),
                _ => Err(unknown()),
            }
        });
        let dependencies = dependencies.collect::<Result<_, Reason>>()?;
        let reads = versions
            .into_iter()
            .map(|(owner, function, args, version)| StoredRead {
                owner: owner.into(),
                function: function.into(),
                args: args.into(),
                version: version.into(),
                element: 0,
                object: 0,
                arguments: StoredArguments::Plain,
            });
        let mut reads: Vec<_> = reads.collect();
        if let Some(details) = rest
            .get(extra.to_bytes().len()..)
            .filter(|rest| !rest.is_empty())
        {
            let details: Vec<VersionDetail<'_>> =
                postcard::from_bytes(details).map_err(|_| unknown())?;
            for detail in details {
                reads
                    .get_mut(detail.0)
                    .ok_or_else(unknown)?
                    .add_detail(detail);
            }
        }
        Ok((
            Self {
                digest,
                began,
                deadline,
                dependencies,
                reads,
            },
            dated,
        ))
    }
}
