//! Judges an item of a named cache, which may have been given dependencies and timeouts since.
//!
//! Giving an item further terms invalidates its `Terms` tag, which fails the check of all its
//! dependents. A cached function then simply runs again. An inserted item can't, so if nothing else
//! was invalidated, it takes in the present terms of those items and holds again.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::{
    Key,
    base::{
        cause::{Cause, Reason},
        clock::{self, NEVER, Time},
    },
    format::tag::{Aspect, Tag},
    graph::{
        Dependencies, Dependency, Edge, EntryHeader, Identity, ItemState, ReadSet, VersionList,
        VersionListBuilder,
    },
    persist::{Examined, StoredRead},
    revision::{self, Revision, Stamped},
};

/// What an item from memory or from the store depends on.
pub(crate) struct ItemTerms {
    pub(crate) path: Key,
    pub(crate) deadline: Time,
    /// Versions from records, which have yet to be compared.
    pub(crate) reads: Vec<StoredRead>,
    /// Its own dependency is the first edge of the first of these.
    nodes: Vec<Arc<Dependencies>>,
    /// The tags that the store says were invalidated, as the invalidation table would name them.
    invalidated: HashSet<Tag>,
}

/// The invalidation that the writer of an item has just made, which doesn't count against it.
#[derive(Clone, Copy)]
pub(crate) struct OwnWrite<'a> {
    pub(crate) aspects: &'a [Aspect],
    pub(crate) stamped: Stamped,
}

/// How an item's terms came to hold.
#[derive(PartialEq, Eq)]
pub(crate) enum Revalidated {
    Unchanged,
    Rebuilt,
}

impl ItemTerms {
    fn new(path: &Key, deadline: Time, node: Option<Arc<Dependencies>>) -> Self {
        let (path, nodes) = (path.clone(), Vec::from_iter(node));
        Self {
            path,
            deadline,
            reads: Vec::new(),
            nodes,
            invalidated: HashSet::default(),
        }
    }

    /// Those of an item that depends on nothing else, as of `revision`.
    pub(crate) fn none(
        set: &Arc<Identity>,
        path: &Key,
        state: ItemState,
        revision: Revision,
    ) -> Self {
        let own = Dependency::Item(set.clone(), path.clone(), state);
        let node = Dependencies::new(revision, Box::new([own.into()]), None);
        Self::new(path, NEVER, Some(Arc::new(node)))
    }

    pub(crate) fn of_header(path: &Key, header: &EntryHeader) -> Self {
        Self::new(path, header.deadline, header.dependencies.clone())
    }

    pub(crate) fn of_record(
        path: &Key,
        Examined {
            meta,
            invalidated,
            verified_at,
        }: Examined,
    ) -> Self {
        let edges = meta.dependencies.into_iter().map(Edge::from).collect();
        let node = Arc::new(Dependencies::new(verified_at, edges, None));
        let tags = invalidated
            .iter()
            .map(|(dependency, tag)| tag ^ dependency.log().salt);
        Self {
            reads: meta.reads,
            invalidated: tags.collect(),
            ..Self::new(path, meta.deadline, Some(node))
        }
    }

    pub(crate) fn depend_on(&mut self, header: &EntryHeader) {
        self.nodes.extend(header.dependencies.clone());
        self.deadline = self.deadline.min(header.deadline);
    }

    pub(crate) fn are_none(&self) -> bool {
        self.deadline == NEVER && self.edges().count() == 1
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
    pub(crate) fn is_latest(&self, set: &Identity) -> bool {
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

    /// The header for terms that have been revalidated. `restored` are the versions of its `reads`.
    pub(crate) fn header(&self, hash: u64, restored: Option<Arc<VersionList>>) -> EntryHeader {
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

    /// Makes the terms hold as of now, or says why they can't. `fetch` gives the latest of another item.
    pub(crate) fn revalidate(
        &mut self,
        set: &Identity,
        own: Option<OwnWrite<'_>>,
        fetch: &dyn Fn(&Key) -> Option<Self>,
    ) -> Result<Revalidated, Reason> {
        let is_whole = own.is_none()
            && self.invalidated.is_empty()
            && matches!(&self.nodes[..], [node] if node.is_valid(revision::now()));
        if !is_whole {
            self.rebuild(set, own, fetch)?;
        }
        // An expired item is worth no room. A writer keeps it, so that its dependents find that out.
        if own.is_none() && self.deadline <= clock::now() {
            return Err(Cause::Expired.into());
        }
        Ok(if is_whole {
            Revalidated::Unchanged
        } else {
            Revalidated::Rebuilt
        })
    }

    fn rebuild(
        &mut self,
        set: &Identity,
        own: Option<OwnWrite<'_>>,
        fetch: &dyn Fn(&Key) -> Option<Self>,
    ) -> Result<(), Reason> {
        let read_set = ReadSet::new();
        let is_latest = match own {
            Some(own) => self
                .nodes
                .first()
                .is_some_and(|node| own.stamped.previous <= node.validity.verified_at()),
            None => self.is_latest(set),
        };
        if !is_latest {
            return Err(Cause::Invalidated.into());
        }
        let own = own.iter().flat_map(|own| {
            own.aspects
                .iter()
                .map(|&aspect| (aspect, own.stamped.revision))
        });
        let own =
            own.map(|(aspect, revision)| (set.item(aspect, &self.path) ^ set.log.salt, revision));
        let mut revalidation = Revalidation {
            set,
            own: own.collect(),
            read_set,
            wanted: Vec::new(),
        };
        let mut births = HashMap::from_iter([(self.path.clone(), self.births(set))]);
        revalidation.take_in(self)?;
        while let Some((path, birth)) = revalidation.wanted.pop() {
            let gone = || Cause::Invalidated.about(format_args!("item {path}"));
            if !births.contains_key(&path) {
                let mut other = fetch(&path).ok_or_else(gone)?;
                revalidation.take_in(&other)?;
                births.insert(path.clone(), other.births(set));
                self.deadline = self.deadline.min(other.deadline);
                self.reads.append(&mut other.reads);
            }
            // An item that was made anew since says nothing of how the old one fared.
            if !births[&path].contains(&birth) {
                return Err(gone());
            }
        }
        self.nodes = revalidation
            .read_set
            .build(usize::MAX)
            .map(Arc::new)
            .into_iter()
            .collect();
        self.invalidated.clear();
        Ok(())
    }
}

struct Revalidation<'a> {
    set: &'a Identity,
    /// Tags that count only after these revisions.
    own: HashMap<Tag, Revision>,
    read_set: ReadSet,
    /// The items whose terms have to be fetched.
    wanted: Vec<(Key, u64)>,
}

impl Revalidation<'_> {
    /// Adds what `terms` depends on. Nodes that still hold are shared, and the others are taken apart.
    fn take_in(&mut self, terms: &ItemTerms) -> Result<(), Reason> {
        let Self {
            set,
            own,
            read_set,
            wanted,
        } = self;
        let mut visited = HashSet::default();
        let mut nodes: Vec<_> = terms.nodes.iter().rev().collect();
        while let Some(node) = nodes.pop() {
            let since = node.validity.verified_at();
            read_set.add_versions_of(node);
            for edge @ Edge {
                dependency, below, ..
            } in &node.edges
            {
                let invalidated = |tag| {
                    let since = own.get(&tag).copied().unwrap_or(since).max(edge.since);
                    terms.invalidated.contains(&tag) || revision::invalidated_since(tag, since)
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
