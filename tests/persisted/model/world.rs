//! The graph, the data under it, and what plain recomputation gives.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use serde::{Deserialize, Serialize};

pub(super) const NODES: usize = 8;
/// The slot whose version function takes no arguments. Those before it are rows.
pub(super) const GLOBAL: usize = 2;
/// The slot that is read through a client.
pub(super) const REMOTE: usize = 3;
/// The first of the slots that a computed argument chooses, one after another.
pub(super) const CHOSEN: usize = 4;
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
    Tuple,
    Computed,
    /// Its version takes a handle.
    Remote,
    /// It only passes a handle on.
    Passing,
    Cutoff,
    Refreshed,
    /// Its body reads a tracked file.
    Tracked,
}
use Kind::*;
#[rustfmt::skip]
pub(super) const KINDS: &[Kind] = &[
    Plain, Versioned, Stored, StoredVersioned, Sharded, Tuple, Computed, Remote, Passing, Cutoff,
    Refreshed, Tracked,
];

impl Kind {
    pub(super) fn persists(self) -> bool {
        !matches!(self, Plain | Versioned | Cutoff)
    }

    fn takes_client(self) -> bool {
        matches!(self, Remote | Passing)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Setup {
    pub(super) has_store: bool,
    pub(super) is_async: bool,
    /// Every function above a client takes one. A replaced client is then a frozen copy, which
    /// would give stale answers. Otherwise it is closed, which would give needless runs.
    pub(super) passes_clients: bool,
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

/// What goes wrong during one call. A body carries on without an answer that it doesn't get.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Fault {
    /// This node's body returns an error.
    Error(usize),
    /// The client does.
    VersionError,
    /// Calls of this node are dropped after so many polls.
    Dropped(usize, usize),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Action {
    Call(usize, Option<Fault>),
    Refresh(usize),
    InvalidateKey(usize),
    InvalidatePath(usize),
    Clear(Kind),
    /// Pushes all of a function's results out of the process's memory.
    Evict(Kind),
    /// Replaces the process's client, and resets its sessions.
    Reconnect,
    Reset,
}

impl Action {
    pub(super) fn fault(self) -> Option<Fault> {
        let Self::Call(_, fault) = self else {
            return None;
        };
        fault
    }
}

/// A run of a body: the moment, and its number within that.
pub(super) type Run = (u64, usize);

/// What a cached function returns.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Value {
    pub(super) run: Run,
    /// A hash of all the data that it was made of.
    pub(super) digest: u64,
}

/// What a process did for one action, in order.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Trace {
    Read(usize),
    Began(usize),
    /// A body has given this, or has failed or been dropped.
    Ended(Option<Value>),
    Answered(usize, Option<Value>),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct World {
    pub(super) setup: Setup,
    pub(super) graph: Vec<Node>,
    pub(super) moment: u64,
    pub(super) hour: u64,
    pub(super) versions: Vec<u64>,
    /// The number in the tracked file, which only rises.
    pub(super) content: u64,
    /// Each node's data that no version covers.
    data: [u64; NODES],
}

impl World {
    pub(super) fn new(setup: Setup, mut graph: Vec<Node>) -> Self {
        for number in 0..NODES {
            let Node { kind, children, .. } = &graph[number];
            let is_above_client = children.iter().any(|it| graph[it.0].kind.takes_client());
            graph[number].kind = match *kind {
                kind if setup.passes_clients && is_above_client && !kind.takes_client() => Passing,
                // A sync refresh has a thread of its own, whose steps would be in no fixed order.
                Refreshed if !setup.is_async => Cutoff,
                kind => kind,
            };
        }
        Self {
            setup,
            graph,
            versions: vec![0; CHOSEN + 1],
            ..Self::default()
        }
    }

    pub(super) fn kind(&self, node: usize) -> Kind {
        self.graph[node].kind
    }

    pub(super) fn chosen_slot(&self) -> usize {
        self.versions.len() - 1
    }

    /// The slot that was chosen before keeps its value.
    pub(super) fn choose_another_slot(&mut self) {
        self.versions.push(self.versions[self.chosen_slot()] + 1);
    }

    pub(super) fn raise(&mut self, slot: usize) {
        let slot = if slot == CHOSEN {
            self.chosen_slot()
        } else {
            slot
        };
        self.versions[slot] += 1;
    }

    pub(super) fn slots(&self, node: usize) -> Vec<usize> {
        match self.kind(node) {
            Plain | Stored | Passing | Refreshed | Tracked => vec![],
            Versioned | StoredVersioned | Cutoff => vec![node % 2],
            Sharded => vec![GLOBAL],
            Tuple => vec![node % 2, GLOBAL],
            Computed => vec![self.chosen_slot()],
            Remote => vec![REMOTE],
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
            Action::Call(..) | Action::Evict(_) | Action::Reconnect | Action::Reset => false,
        }
    }

    pub(super) fn change_data(&mut self, action: Action) {
        for node in 0..NODES {
            self.data[node] += u64::from(self.reaches(action, node));
        }
    }

    fn own_data(&self, node: usize) -> u64 {
        let versions = self.slots(node).into_iter().map(|slot| self.versions[slot]);
        let content = u64::from(self.kind(node) == Tracked) * self.content;
        self.data[node] + content + versions.sum::<u64>()
    }

    /// The nodes that this one's body calls now.
    pub(super) fn callees(&self, node: usize) -> Vec<usize> {
        let children = self.graph[node].children.iter();
        let called = children.filter(|(_, if_odd)| !if_odd || self.own_data(node) % 2 == 1);
        called.map(|child| child.0).collect()
    }

    /// A node's digest, given those of its callees. Half of all changes leave a cutoff's the same.
    pub(super) fn digest(&self, node: usize, below: &[u64]) -> u64 {
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        let hash = hasher.hash_one((node, self.own_data(node), below));
        if self.kind(node) == Cutoff {
            hash % 2
        } else {
            hash
        }
    }

    pub(super) fn recompute(&self, node: usize) -> u64 {
        let below = self.callees(node).into_iter().map(|it| self.recompute(it));
        self.digest(node, &below.collect::<Vec<_>>())
    }
}
