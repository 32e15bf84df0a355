//! Brings an item up to date with dependencies and timeouts that were added below it later.
//!
//! Giving an item further terms invalidates its `Terms` mark, which fails the check of all its
//! dependents. A cached function then simply runs again. An inserted item can't, so if nothing else
//! has moved, it takes in the present terms of those items and holds again.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use foldhash::{HashMap, HashSet};

use super::item::Item;
use crate::{
    backend::Encoding,
    cause::{Cause, Reason},
    clock::{self, NEVER, Time},
    codec::Encoded,
    entry::{Entry, Head},
    graph::{Basis, Edge, Gathered, Identity, Part, Role, Versions, VersionsBuilder},
    key::Key,
    ledger::{self, Stamped, Tick},
    mark::{Aspect, Mark},
    persist::{Fetched, StoredReading},
};

/// An item from memory or from the store, on its way to being an entry.
pub(super) struct Draft {
    pub(super) path: Key,
    pub(super) value: Option<Arc<Encoded>>,
    pub(super) is_stored: bool,
    pub(super) deadline: Time,
    /// Versions from records, which have yet to be compared.
    pub(super) readings: Vec<StoredReading>,
    /// Its own part is the first edge of the first of these.
    bases: Vec<Arc<Basis>>,
    /// The marks that the store says have moved, as the ledger would name them.
    moved: HashSet<Mark>,
    /// The entry that it was made of, while it still says the same.
    unchanged: Option<Arc<Entry>>,
}

/// The invalidation that the writer of a draft has just made, which doesn't count against it.
#[derive(Clone, Copy)]
pub(super) struct Own<'a> {
    pub(super) aspects: &'a [Aspect],
    pub(super) stamped: Stamped,
}

impl Draft {
    fn new(
        path: &Key,
        value: Option<Arc<Encoded>>,
        deadline: Time,
        bases: Vec<Arc<Basis>>,
    ) -> Self {
        let (path, readings, moved) = (path.clone(), Vec::new(), HashSet::default());
        Self {
            path,
            value,
            is_stored: false,
            deadline,
            readings,
            bases,
            moved,
            unchanged: None,
        }
    }

    /// An item with no value and no terms, as of `tick`.
    pub(super) fn empty(set: &Arc<Identity>, path: &Key, role: Role, tick: Tick) -> Self {
        let own = Part::Item(set.clone(), path.clone(), role);
        Self::new(
            path,
            None,
            NEVER,
            vec![Basis::new(tick, Box::new([own.into()]), None)],
        )
    }

    pub(super) fn of_entry(entry: &Arc<Entry>) -> Self {
        let (item, path) = (
            Item::of(entry),
            entry.data.key().get().expect("a set's keys are paths"),
        );
        let draft = Self::new(
            path,
            item.value.clone(),
            entry.head.deadline,
            entry.head.basis.iter().cloned().collect(),
        );
        Self {
            is_stored: item.is_stored.load(Relaxed),
            unchanged: Some(entry.clone()),
            ..draft
        }
    }

    pub(super) fn of_record(
        path: &Key,
        Fetched {
            value,
            notes,
            moved,
            checked,
        }: Fetched,
    ) -> Self {
        let value = (value.encoding != Encoding::Bytes).then(|| Arc::new(value));
        let basis = Basis::new(
            checked,
            notes.parts.iter().cloned().map(Edge::from).collect(),
            None,
        );
        let moved = moved
            .iter()
            .map(|(part, mark)| mark ^ part.link().salt)
            .collect();
        Self {
            is_stored: true,
            readings: notes.readings,
            moved,
            ..Self::new(path, value, notes.deadline, vec![basis])
        }
    }

    pub(super) fn rest_on(&mut self, head: &Head) {
        self.bases.extend(head.basis.clone());
        self.deadline = self.deadline.min(head.deadline);
        self.unchanged = None;
    }

    /// Whether it has neither a value nor terms, and only stands for a path that others depend on.
    pub(super) fn is_bare(&self) -> bool {
        self.value.is_none() && self.deadline == NEVER && self.edges().count() == 1
    }

    fn edges(&self) -> impl Iterator<Item = &Edge> {
        self.bases.iter().flat_map(|basis| &basis.edges)
    }

    fn births(&self, set: &Identity) -> Vec<u64> {
        let items = self.edges().filter_map(|edge| item_of(set, &edge.part));
        items
            .filter(|(path, _)| **path == self.path)
            .map(|(_, birth)| birth)
            .collect()
    }

    /// Whether this is the item's last word, rather than a copy from before it was written again.
    pub(super) fn is_latest(&self, set: &Identity) -> bool {
        let marks = [Aspect::Value, Aspect::Terms]
            .map(|aspect| set.item(aspect, &self.path) ^ set.link.salt);
        let since = self.bases.first().map_or(0, |basis| basis.checked());
        !marks
            .iter()
            .any(|mark| self.moved.contains(mark) || ledger::moved(*mark, since))
    }

    /// The terms of a draft that has been mended. `restored` are the versions of its `readings`.
    pub(super) fn head(&self, hash: u64, restored: Option<Arc<Versions>>) -> Head {
        let mut basis = self.bases[0].clone();
        if let Some(restored) = restored {
            let mut versions = VersionsBuilder::default();
            basis
                .versions
                .iter()
                .chain([&restored])
                .for_each(|list| versions.add_all(list));
            basis = Basis::new(basis.checked(), basis.edges.clone(), versions.build());
        }
        Head::new(hash, basis.checked(), self.deadline, Some(basis))
    }

    pub(super) fn into_entry(mut self, hash: u64) -> Arc<Entry> {
        self.unchanged
            .take()
            .unwrap_or_else(|| self.entry(hash, None))
    }

    pub(super) fn entry(&self, hash: u64, restored: Option<Arc<Versions>>) -> Arc<Entry> {
        let item = Item {
            value: self.value.clone(),
            is_stored: AtomicBool::new(self.is_stored),
        };
        Entry::new(self.head(hash, restored), self.path.clone(), item)
    }
}

/// Makes a draft hold as of now, or says why it can't. `fetch` gives the latest state of another item.
pub(super) fn mend(
    set: &Identity,
    mut draft: Draft,
    own: Option<Own<'_>>,
    fetch: &dyn Fn(&Key) -> Option<Draft>,
) -> Result<Draft, Reason> {
    let gathered = Gathered::new();
    let is_whole = own.is_none()
        && draft.moved.is_empty()
        && matches!(&draft.bases[..], [basis] if basis.holds(gathered.started));
    if !is_whole {
        let is_latest = match own {
            Some(own) => draft
                .bases
                .first()
                .is_some_and(|basis| own.stamped.previous <= basis.checked()),
            None => draft.is_latest(set),
        };
        if !is_latest {
            return Err(Cause::Invalidated.into());
        }
        let own = own
            .iter()
            .flat_map(|own| own.aspects.iter().map(|&aspect| (aspect, own.stamped.tick)));
        let own = own.map(|(aspect, tick)| (set.item(aspect, &draft.path) ^ set.link.salt, tick));
        let mut mending = Mending {
            set,
            own: own.collect(),
            gathered,
            wanted: Vec::new(),
        };
        let mut births = HashMap::from_iter([(draft.path.clone(), draft.births(set))]);
        mending.take_in(&draft)?;
        while let Some((path, birth)) = mending.wanted.pop() {
            let gone = || Cause::Invalidated.about(format_args!("item {path}"));
            if !births.contains_key(&path) {
                let mut other = fetch(&path).ok_or_else(gone)?;
                mending.take_in(&other)?;
                births.insert(path.clone(), other.births(set));
                draft.deadline = draft.deadline.min(other.deadline);
                draft.readings.append(&mut other.readings);
            }
            // An item that was made anew since says nothing of how the old one fared.
            if !births[&path].contains(&birth) {
                return Err(gone());
            }
        }
        draft.bases = mending.gathered.basis().into_iter().collect();
        (draft.moved, draft.unchanged) = (HashSet::default(), None);
    }
    // A writer keeps an expired item, so that its dependents find that out.
    if own.is_none() && draft.deadline <= clock::now() {
        return Err(Cause::Expired.into());
    }
    Ok(draft)
}

struct Mending<'a> {
    set: &'a Identity,
    /// Marks that count only from these ticks on.
    own: HashMap<Mark, Tick>,
    gathered: Gathered,
    /// The items whose terms have to be fetched.
    wanted: Vec<(Key, u64)>,
}

impl Mending<'_> {
    /// Adds what `draft` rests on. Nodes that still hold are shared, and the others are taken apart.
    fn take_in(&mut self, draft: &Draft) -> Result<(), Reason> {
        let Self {
            set,
            own,
            gathered,
            wanted,
        } = self;
        let mut visited = HashSet::default();
        let mut nodes: Vec<_> = draft.bases.iter().rev().collect();
        while let Some(node) = nodes.pop() {
            let since = node.checked();
            let moved = |mark| {
                draft.moved.contains(&mark)
                    || ledger::moved(mark, *own.get(&mark).unwrap_or(&since))
            };
            node.versions
                .iter()
                .for_each(|versions| gathered.versions.add_all(versions));
            for Edge { part, below } in &node.edges {
                if part.any_mark(moved) {
                    wanted.push(
                        mendable(set, part, moved).ok_or_else(|| Cause::Invalidated.about(part))?,
                    );
                }
                let whole = below.clone().filter(|below| below.holds(gathered.started));
                nodes.extend(
                    below
                        .iter()
                        .filter(|below| whole.is_none() && visited.insert(Arc::as_ptr(below))),
                );
                gathered.add(Edge {
                    part: part.clone(),
                    below: whole,
                });
            }
            if !ledger::remembers(since) {
                return Err(Cause::Invalidated.into());
            }
        }
        Ok(())
    }
}

/// The path and birth of `part`, if it is an item of this set.
fn item_of<'a>(set: &Identity, part: &'a Part) -> Option<(&'a Key, u64)> {
    let Part::Item(of, path, Role::Present(birth) | Role::Awaited(birth)) = part else {
        return None;
    };
    (of.table == set.table && Arc::ptr_eq(&of.link, &set.link)).then_some((path, *birth))
}

/// The same, if it has only been given terms or the value that it waited for.
fn mendable(set: &Identity, part: &Part, moved: impl Fn(Mark) -> bool) -> Option<(Key, u64)> {
    let (path, birth) = item_of(set, part)?;
    let soft =
        [Aspect::Terms, Aspect::Presence].map(|aspect| set.item(aspect, path) ^ set.link.salt);
    (!part.any_mark(|mark| moved(mark) && !soft.contains(&mark))).then(|| (path.clone(), birth))
}
