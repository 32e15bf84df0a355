//! Brings an item up to date with dependencies and timeouts that were added below it later.
//!
//! Giving an item further terms invalidates its `Terms` tag, which fails the check of all its
//! dependents. A cached function then simply runs again. An inserted item can't, so if nothing else
//! has invalidated, it takes in the present terms of those items and holds again.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use foldhash::{HashMap, HashSet};

use super::item::Item;
use crate::{
    Key,
    base::{
        cause::{Cause, Reason},
        clock::{self, NEVER, Time},
    },
    format::{
        backend::{Encoding, Record},
        codec::Encoded,
        tag::{Aspect, Tag},
    },
    graph::{
        Dependencies, Dependency, Edge, Entry, EntryHeader, Identity, ItemState, ReadSet,
        VersionList, VersionListBuilder,
    },
    persist::{Examined, StoredRead},
    revision::{self, Revision, Stamped},
};

/// An item from memory or from the store, on its way to being an entry.
pub(super) struct PendingItem {
    pub(super) path: Key,
    pub(super) value: Option<Arc<Encoded>>,
    pub(super) is_stored: bool,
    pub(super) deadline: Time,
    /// VersionList from records, which have yet to be compared.
    pub(super) reads: Vec<StoredRead>,
    /// Its own dependency is the first edge of the first of these.
    nodes: Vec<Arc<Dependencies>>,
    /// The tags that the store says have invalidated, as the invalidation table would name them.
    invalidated: HashSet<Tag>,
    /// The entry that it was made of, while it still says the same.
    unchanged: Option<Entry>,
}

/// The invalidation that the writer of a pending item has just made, which doesn't count against it.
#[derive(Clone, Copy)]
pub(super) struct Own<'a> {
    pub(super) aspects: &'a [Aspect],
    pub(super) stamped: Stamped,
}

impl PendingItem {
    fn new(
        path: &Key,
        value: Option<Arc<Encoded>>,
        deadline: Time,
        nodes: Vec<Arc<Dependencies>>,
    ) -> Self {
        let (path, reads, invalidated) = (path.clone(), Vec::new(), HashSet::default());
        Self {
            path,
            value,
            is_stored: false,
            deadline,
            reads,
            nodes,
            invalidated,
            unchanged: None,
        }
    }

    /// An item with no value and no terms, as of `revision`.
    pub(super) fn empty(
        set: &Arc<Identity>,
        path: &Key,
        state: ItemState,
        revision: Revision,
    ) -> Self {
        let own = Dependency::Item(set.clone(), path.clone(), state);
        Self::new(
            path,
            None,
            NEVER,
            vec![Arc::new(Dependencies::new(
                revision,
                Box::new([own.into()]),
                None,
            ))],
        )
    }

    pub(super) fn of_entry(entry: &Entry) -> Self {
        let (item, path) = (
            Item::of(entry),
            entry.payload.key().get().expect("a set's keys are paths"),
        );
        let pending = Self::new(
            path,
            item.value.clone(),
            entry.header.deadline,
            entry.header.dependencies.iter().cloned().collect(),
        );
        Self {
            is_stored: item.is_stored.load(Relaxed),
            unchanged: Some(entry.clone()),
            ..pending
        }
    }

    pub(super) fn of_record(path: &Key, record: Record, examined: Examined) -> Self {
        let Examined {
            meta,
            invalidated,
            verified_at,
        } = examined;
        let value = Encoded {
            bytes: record.value,
            encoding: record.encoding,
            digest: meta.digest,
        };
        let value = (value.encoding != Encoding::Bytes).then(|| Arc::new(value));
        let node = Dependencies::new(
            verified_at,
            meta.dependencies.iter().cloned().map(Edge::from).collect(),
            None,
        );
        let invalidated = invalidated
            .iter()
            .map(|(dependency, tag)| tag ^ dependency.log().salt)
            .collect();
        Self {
            is_stored: true,
            reads: meta.reads,
            invalidated,
            ..Self::new(path, value, meta.deadline, vec![Arc::new(node)])
        }
    }

    pub(super) fn depend_on(&mut self, header: &EntryHeader) {
        self.nodes.extend(header.dependencies.clone());
        self.deadline = self.deadline.min(header.deadline);
        self.unchanged = None;
    }

    /// Whether it has neither a value nor terms, and only stands for a path that others depend on.
    pub(super) fn is_bare(&self) -> bool {
        self.value.is_none() && self.deadline == NEVER && self.edges().count() == 1
    }

    fn edges(&self) -> impl Iterator<Item = &Edge> {
        self.nodes.iter().flat_map(|node| &node.edges)
    }

    fn births(&self, set: &Identity) -> Vec<u64> {
        let items = self
            .edges()
            .filter_map(|edge| item_of(set, &edge.dependency));
        items
            .filter(|(path, _)| **path == self.path)
            .map(|(_, birth)| birth)
            .collect()
    }

    /// Whether this is the item's last word, rather than a copy from before it was written again.
    pub(super) fn is_latest(&self, set: &Identity) -> bool {
        let tags = [Aspect::Value, Aspect::Terms]
            .map(|aspect| set.item(aspect, &self.path) ^ set.log.salt);
        let since = self
            .nodes
            .first()
            .map_or(0, |node| node.validity.verified_at());
        !tags
            .iter()
            .any(|tag| self.invalidated.contains(tag) || revision::invalidated_since(*tag, since))
    }

    /// The terms of a pending item that has been revalidated. `restored` are the versions of its `reads`.
    pub(super) fn header(&self, hash: u64, restored: Option<Arc<VersionList>>) -> EntryHeader {
        let mut node = self.nodes[0].clone();
        if let Some(restored) = restored {
            let mut versions = VersionListBuilder::default();
            node.versions
                .iter()
                .chain([&restored])
                .for_each(|list| versions.add_all(list));
            node = Arc::new(Dependencies::new(
                node.validity.verified_at(),
                node.edges.clone(),
                versions.build(),
            ));
        }
        EntryHeader::new(hash, node.validity.verified_at(), self.deadline, Some(node))
    }

    pub(super) fn into_entry(mut self, hash: u64) -> Entry {
        self.unchanged
            .take()
            .unwrap_or_else(|| self.entry(hash, None))
    }

    pub(super) fn entry(&self, hash: u64, restored: Option<Arc<VersionList>>) -> Entry {
        let item = Item {
            value: self.value.clone(),
            is_stored: AtomicBool::new(self.is_stored),
        };
        Entry::new(self.header(hash, restored), self.path.clone(), item)
    }
}

/// Makes a pending item hold as of now, or says why it can't. `fetch` gives the latest state of another item.
pub(super) fn revalidate(
    set: &Identity,
    mut pending: PendingItem,
    own: Option<Own<'_>>,
    fetch: &dyn Fn(&Key) -> Option<PendingItem>,
) -> Result<PendingItem, Reason> {
    let read_set = ReadSet::new();
    let is_whole = own.is_none()
        && pending.invalidated.is_empty()
        && matches!(&pending.nodes[..], [node] if node.is_valid(read_set.started));
    if !is_whole {
        let is_latest = match own {
            Some(own) => pending
                .nodes
                .first()
                .is_some_and(|node| own.stamped.previous <= node.validity.verified_at()),
            None => pending.is_latest(set),
        };
        if !is_latest {
            return Err(Cause::Invalidated.into());
        }
        let own = own.iter().flat_map(|own| {
            own.aspects
                .iter()
                .map(|&aspect| (aspect, own.stamped.revision))
        });
        let own = own
            .map(|(aspect, revision)| (set.item(aspect, &pending.path) ^ set.log.salt, revision));
        let mut revalidation = Revalidation {
            set,
            own: own.collect(),
            read_set,
            wanted: Vec::new(),
        };
        let mut births = HashMap::from_iter([(pending.path.clone(), pending.births(set))]);
        revalidation.take_in(&pending)?;
        while let Some((path, birth)) = revalidation.wanted.pop() {
            let gone = || Cause::Invalidated.about(format_args!("item {path}"));
            if !births.contains_key(&path) {
                let mut other = fetch(&path).ok_or_else(gone)?;
                revalidation.take_in(&other)?;
                births.insert(path.clone(), other.births(set));
                pending.deadline = pending.deadline.min(other.deadline);
                pending.reads.append(&mut other.reads);
            }
            // An item that was made anew since says nothing of how the old one fared.
            if !births[&path].contains(&birth) {
                return Err(gone());
            }
        }
        pending.nodes = revalidation
            .read_set
            .build(usize::MAX)
            .map(Arc::new)
            .into_iter()
            .collect();
        (pending.invalidated, pending.unchanged) = (HashSet::default(), None);
    }
    // An expired item is worth no room. A writer keeps it, so that its dependents find that out.
    if own.is_none() && pending.deadline <= clock::now() {
        return Err(Cause::Expired.into());
    }
    Ok(pending)
}

struct Revalidation<'a> {
    set: &'a Identity,
    /// Marks that count only from these ticks on.
    own: HashMap<Tag, Revision>,
    read_set: ReadSet,
    /// The items whose terms have to be fetched.
    wanted: Vec<(Key, u64)>,
}

impl Revalidation<'_> {
    /// Adds what `pending` depends on. Nodes that still hold are shared, and the others are taken apart.
    fn take_in(&mut self, pending: &PendingItem) -> Result<(), Reason> {
        let Self {
            set,
            own,
            read_set,
            wanted,
        } = self;
        let mut visited = HashSet::default();
        let mut nodes: Vec<_> = pending.nodes.iter().rev().collect();
        while let Some(node) = nodes.pop() {
            let since = node.validity.verified_at();
            read_set.add_versions_of(node);
            for edge @ Edge {
                dependency, below, ..
            } in &node.edges
            {
                let invalidated = |tag| {
                    let since = own.get(&tag).copied().unwrap_or(since).max(edge.since);
                    pending.invalidated.contains(&tag) || revision::invalidated_since(tag, since)
                };
                if dependency.any_tag(invalidated) {
                    wanted.push(
                        revalidatable(set, dependency, invalidated)
                            .ok_or_else(|| Cause::Invalidated.about(dependency))?,
                    );
                }
                let whole = below
                    .clone()
                    .filter(|below| below.is_valid(read_set.started));
                nodes.extend(
                    below
                        .iter()
                        .filter(|below| whole.is_none() && visited.insert(Arc::as_ptr(below))),
                );
                read_set.add(Edge {
                    dependency: dependency.clone(),
                    below: whole,
                    since: 0,
                });
            }
            if !revision::remembers(since) {
                return Err(Cause::Invalidated.into());
            }
        }
        Ok(())
    }
}

/// The path and birth of `dependency`, if it is an item of this set.
fn item_of<'a>(set: &Identity, dependency: &'a Dependency) -> Option<(&'a Key, u64)> {
    let Dependency::Item(of, path, ItemState::Present(birth) | ItemState::Awaited(birth)) =
        dependency
    else {
        return None;
    };
    (of.table == set.table && Arc::ptr_eq(&of.log, &set.log)).then_some((path, *birth))
}

/// The same, if it has only been given terms or the value that it waited for.
fn revalidatable(
    set: &Identity,
    dependency: &Dependency,
    invalidated: impl Fn(Tag) -> bool,
) -> Option<(Key, u64)> {
    let (path, birth) = item_of(set, dependency)?;
    let soft =
        [Aspect::Terms, Aspect::Presence].map(|aspect| set.item(aspect, path) ^ set.log.salt);
    (!dependency.any_tag(|tag| invalidated(tag) && !soft.contains(&tag)))
        .then(|| (path.clone(), birth))
}
