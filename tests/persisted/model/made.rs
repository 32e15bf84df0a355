//! A result as the model sees it.

use std::collections::{BTreeMap, BTreeSet};

use super::world::{CHOSEN, Kind, World};

/// A result, and all that it rests on down to the `cutoff` functions below it.
#[derive(Clone, Debug)]
pub(super) struct Made {
    pub(super) node: usize,
    pub(super) digest: u64,
    pub(super) process: usize,
    /// Its own node, and those below.
    pub(super) nodes: BTreeSet<usize>,
    pub(super) versions: BTreeMap<usize, u64>,
    /// The earliest content of the file that went into it.
    pub(super) content: Option<u64>,
    /// Nodes with `cutoff`, and the digests that they gave.
    pub(super) cutoffs: BTreeSet<(usize, u64)>,
    /// The hour at which it expires.
    deadline: u64,
    /// The first hour at which a refresh may run it again.
    pub(super) due: u64,
    /// A call below it gave no answer, so only its own caller may get it.
    pub(super) is_partial: bool,
    /// During its run, a refresh replaced something that it had read. Nobody has to keep it.
    pub(super) is_overtaken: bool,
    pub(super) invalidated: bool,
    /// Something that may take more than it names has come near it.
    pub(super) doubted: bool,
}

impl Made {
    /// A run that has just begun, under the versions that its session has read.
    pub(super) fn new(
        world: &World,
        process: usize,
        node: usize,
        read: impl Fn(usize) -> u64,
    ) -> Self {
        let (terms, slots) = (&world.graph[node], world.slots(node));
        let after = |hours: Option<u64>| hours.map_or(u64::MAX, |hours| world.hour + hours);
        Self {
            node,
            digest: 0,
            process,
            nodes: [node].into(),
            versions: slots.into_iter().map(|slot| (slot, read(slot))).collect(),
            content: (terms.kind == Kind::Tracked).then_some(world.content),
            cutoffs: BTreeSet::new(),
            deadline: after(terms.hours),
            due: after((terms.kind == Kind::Refreshed).then_some(1)),
            is_partial: false,
            is_overtaken: false,
            invalidated: false,
            doubted: false,
        }
    }

    pub(super) fn add(&mut self, world: &World, child: &Self) {
        self.is_partial |= child.is_partial;
        self.is_overtaken |= child.is_overtaken;
        self.due = self.due.min(child.due);
        if world.kind(child.node) == Kind::Cutoff {
            self.cutoffs.insert((child.node, child.digest));
            return;
        }
        self.nodes.extend(&child.nodes);
        self.versions.extend(&child.versions);
        self.content = self.content.into_iter().chain(child.content).min();
        self.cutoffs.extend(&child.cutoffs);
        self.deadline = self.deadline.min(child.deadline);
        self.invalidated |= child.invalidated;
        self.doubted |= child.doubted;
    }

    pub(super) fn rests_on(&self, world: &World, test: impl Fn(Kind) -> bool) -> bool {
        self.nodes.iter().any(|&node| test(world.kind(node)))
    }

    pub(super) fn has_below(&self, world: &World, kind: Kind) -> bool {
        let is_it = |&node: &usize| node != self.node && world.kind(node) == kind;
        self.nodes.iter().any(is_it)
    }

    /// Whether it is valid in all that no session has a view of its own on.
    pub(super) fn is_live(&self, world: &World) -> bool {
        let was_chosen = |slot| (CHOSEN..world.chosen_slot()).contains(slot);
        !(self.invalidated || self.is_partial || self.versions.keys().any(was_chosen))
            && world.hour < self.deadline
    }
}
