//! What a record says of its value, and how that becomes the bytes of `Record::basis`.
//! `docs/records.md` has the layout.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::{
    Error, ErrorKind,
    base::{
        clock::{self, Time},
        hashing,
    },
    format::{backend::error, codec::Digest},
    graph::{Arguments, Dependency, Distinct, ItemState, Owner, VersionList, VersionRead},
};

pub(super) const FORMAT: u8 = 1;
/// Versions can't be widened as paths can, so a long chain of different ones isn't persisted.
const MAX_VERSION_DEPTH: u32 = 64;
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
pub(super) type VersionDetail<'a> = (usize, u8, u8, u64, &'a [u8]);

pub(super) const PATH: u8 = 0;
pub(super) const BRANCH: u8 = 1;
pub(super) const MARK: u8 = 2;
pub(super) const PRESENT: u8 = 3;
pub(super) const AWAITED: u8 = 4;
pub(super) const ABSENT: u8 = 5;

pub(crate) struct RecordMeta<D = Vec<Dependency>> {
    pub(crate) digest: Digest,
    pub(crate) began: Time,
    pub(crate) deadline: Time,
    pub(crate) dependencies: D,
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

    pub(super) fn add_detail(&mut self, (_, element, kind, object, parameters): VersionDetail<'_>) {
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

impl RecordMeta<Arc<[Dependency]>> {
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
}
