//! The graph, the data under it, and what plain recomputation gives.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use serde::{Deserialize, Serialize};

pub(super) const NODES: usize = 8;
pub(super) const SLOTS: usize = 3;
/// The slot whose version function takes no arguments.
pub(super) const GLOBAL: usize = 2;
pub(super) const PATHS: [&[&str]; 5] =
    [&["a"], &["a", "1"], &["a", "1", "x"], &["a", "10"], &["b"]];

/// Which cached function computes a node.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Kind {
    Plain,
    Versioned,
    Stored,
    StoredVersioned,
    Sharded,
}
use Kind::*;
pub(super) const KINDS: [Kind; 5] = [Plain, Versioned, Stored, StoredVersioned, Sharded];

impl Kind {
    pub(super) fn persists(self) -> bool {
        !matches!(self, Plain | Versioned)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Node {
    pub(super) kind: Kind,
    /// Earlier nodes, and whether each is called only while this one's data is odd.
    pub(super) children: Vec<(usize, bool)>,
    pub(super) path: Option<usize>,
    /// How long a result lives.
    pub(super) hours: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Caller {
    pub(super) process: usize,
    pub(super) session: Option<usize>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Action {
    Call(usize),
    Refresh(usize),
    InvalidateKey(usize),
    InvalidatePath(usize),
    Clear(Kind),
    /// Pushes all of a function's results out of the process's memory.
    Evict(Kind),
    Reset,
}

/// What a cached function returns.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Value {
    /// Which run made it: the moment, and its number within that.
    pub(super) run: (u64, usize),
    /// A hash of all the data that it was made of.
    pub(super) digest: u64,
}

/// What a process did for one action, in order.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Trace {
    Read(usize),
    Began(usize),
    Ended(usize, Value),
    Answered(usize, Value),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct World {
    pub(super) graph: Vec<Node>,
    pub(super) moment: u64,
    pub(super) hour: u64,
    pub(super) versions: [u64; SLOTS],
    /// Each node's data that no version covers.
    data: [u64; NODES],
}

impl World {
    pub(super) fn new(graph: Vec<Node>) -> Self {
        Self {
            graph,
            ..Self::default()
        }
    }

    pub(super) fn slot(&self, node: usize) -> Option<usize> {
        match self.graph[node].kind {
            Plain | Stored => None,
            Versioned | StoredVersioned => Some(node % 2),
            Sharded => Some(GLOBAL),
        }
    }

    /// Whether `action` announces a change of this node's own data.
    pub(super) fn reaches(&self, action: Action, node: usize) -> bool {
        let Node { kind, path, .. } = self.graph[node];
        match action {
            Action::Refresh(key) | Action::InvalidateKey(key) => key == node,
            Action::InvalidatePath(above) => {
                path.is_some_and(|it| PATHS[it].starts_with(PATHS[above]))
            }
            Action::Clear(cleared) => cleared == kind,
            Action::Call(_) | Action::Evict(_) | Action::Reset => false,
        }
    }

    pub(super) fn change_data(&mut self, action: Action) {
        for node in 0..NODES {
            self.data[node] += u64::from(self.reaches(action, node));
        }
    }

    /// A node's digest, given a way to get those of its children.
    pub(super) fn compute(&self, node: usize, child: impl Fn(usize) -> u64) -> u64 {
        let own = self.data[node] + self.slot(node).map_or(0, |slot| self.versions[slot]);
        let children = self.graph[node].children.iter();
        let called = children.filter(|(_, if_odd)| !if_odd || own % 2 == 1);
        let digests: Vec<_> = called.map(|&(number, _)| child(number)).collect();
        BuildHasherDefault::<DefaultHasher>::default().hash_one((node, own, digests))
    }

    pub(super) fn recompute(&self, node: usize) -> u64 {
        self.compute(node, |child| self.recompute(child))
    }
}
