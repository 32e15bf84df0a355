//! The nodes and edges of the graph, and the walk that tells whether anything below a result was
//! invalidated.

use std::{
    mem,
    sync::{
        Arc, OnceLock,
        atomic::{self, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{Dependency, ListItem, Route, VersionList, VersionRead};
use crate::{
    base::{clock::Time, sync::AtomicU64},
    format::tag::Tag,
    revision::{self, LogFollower, Revision},
};

/// What a result read. It outlives the result's entry for as long as a dependent needs it.
pub(crate) struct Dependencies {
    pub(crate) validity: Validity,
    pub(crate) edges: Box<[Edge]>,
    /// The versions of everything below, so that checking them needs no walk.
    pub(crate) versions: Option<Arc<VersionList>>,
    pub(crate) extras: Option<Box<Extras>>,
    pub(crate) depth: u32,
    /// The largest capacity among the functions from here down.
    pub(super) capacity: u32,
    /// Something below can be invalidated key by key.
    pub(super) is_keyed: bool,
    /// No function below has `no_audit`.
    pub(crate) is_audited: bool,
    /// Everything below as one list, kept once a store has needed it.
    pub(super) flat: OnceLock<Arc<[Dependency]>>,
    pub(super) summary: OnceLock<Option<Arc<[Dependency]>>>,
}

/// What few results have.
#[derive(Default)]
pub(crate) struct Extras {
    /// The logs of named caches below, which must be followed too.
    pub(crate) logs: Vec<Arc<LogFollower>>,
    /// Where the handles of the versions below come from.
    pub(crate) routes: Vec<Route>,
    pub(crate) timers: Option<Timers>,
    pub(crate) cutoff_view: Option<CutoffView>,
    /// For a `cutoff` function, the version that this result is to its callers.
    pub(crate) as_version: Option<Arc<VersionRead>>,
}

/// The times of `refresh_after` and `idle`.
pub(crate) struct Timers {
    pub(crate) refresh_at: Time,
    /// The earliest `refresh_at` of this result and those below it.
    pub(crate) due_at: Time,
    pub(crate) idle_at: atomic::AtomicU64,
}

/// A result's dependencies with each `cutoff` function below it as a version, and nothing of what
/// that function read. It is checked only when the ordinary dependencies have failed.
#[derive(Clone)]
pub(crate) struct CutoffView {
    pub(crate) dependencies: Arc<Dependencies>,
    pub(crate) deadline: Time,
}

/// One thing that a result read, with whatever that depends on.
#[derive(Clone)]
pub(crate) struct Edge {
    pub(crate) dependency: Dependency,
    pub(crate) below: Option<Arc<Dependencies>>,
    /// Invalidations up to this revision don't count, since the inner result was made after them.
    pub(crate) since: Revision,
}

/// The revision at which something was last verified, and whether it has been found invalid since.
pub(crate) struct Validity(AtomicU64);

/// For invalid nodes, whether a test of tags holds anywhere below. The `Arc` keeps the address taken.
pub(crate) type Reached = HashMap<usize, (Arc<Dependencies>, bool)>;

// Relaxed is enough: the word guards no other data, and an old value only costs another check.
impl Validity {
    const INVALID: u64 = 1 << 63;

    #[inline]
    pub(crate) fn new(verified_at: Revision) -> Self {
        Self(AtomicU64::new(verified_at))
    }

    #[inline]
    pub(crate) fn verified_at(&self) -> Revision {
        self.0.load(Relaxed) & !Self::INVALID
    }

    #[inline]
    pub(crate) fn is_invalid(&self) -> bool {
        self.0.load(Relaxed) & Self::INVALID != 0
    }

    #[inline]
    pub(super) fn is_verified_at(&self, now: Revision) -> bool {
        self.0.load(Relaxed) == now
    }

    pub(super) fn set_verified(&self, now: Revision) {
        self.0.fetch_max(now, Relaxed);
    }

    pub(crate) fn set_invalid(&self) {
        self.0.fetch_or(Self::INVALID, Relaxed);
    }
}

impl Extras {
    #[inline]
    fn is_only_routes(&self) -> bool {
        self.logs.is_empty()
            && self.timers.is_none()
            && self.cutoff_view.is_none()
            && self.as_version.is_none()
    }
}

impl Edge {
    /// Whether `invalidated` holds for one of its tags, in a node that was verified at `since`.
    #[inline]
    pub(crate) fn is_hit(
        &self,
        since: Revision,
        invalidated: impl Fn(Tag, Revision) -> bool,
    ) -> bool {
        self.dependency
            .any_tag(|tag| invalidated(tag, since.max(self.since)))
    }
}

impl From<Dependency> for Edge {
    fn from(dependency: Dependency) -> Self {
        Self {
            dependency,
            below: None,
            since: 0,
        }
    }
}

impl Dependencies {
    pub(crate) fn new(
        verified_at: Revision,
        edges: Box<[Edge]>,
        versions: Option<Arc<VersionList>>,
    ) -> Self {
        let mut node = Self {
            validity: Validity::new(verified_at),
            edges: Box::default(),
            versions,
            extras: None,
            depth: 0,
            capacity: 0,
            is_keyed: false,
            is_audited: true,
            flat: OnceLock::new(),
            summary: OnceLock::new(),
        };
        for Edge {
            dependency, below, ..
        } in &edges
        {
            if let Some(of) = dependency.identity() {
                node.is_keyed |= of.is_keyed || !matches!(dependency, Dependency::Call(..));
                node.is_audited &= of.is_audited;
            }
            dependency
                .separate_log()
                .into_iter()
                .for_each(|log| node.follow(log));
            if let Some(below) = below {
                node.depth = node.depth.max(below.depth.saturating_add(1));
                node.capacity = node.capacity.max(below.capacity);
                node.is_keyed |= below.is_keyed;
                node.is_audited &= below.is_audited;
                below.logs().iter().for_each(|log| node.follow(log));
            }
        }
        node.edges = edges;
        node
    }

    /// A copy of a node that was valid at `verified_at`, in which invalidations of `excused` count
    /// only after the revision `until`.
    pub(crate) fn excusing(
        &self,
        excused: &Dependency,
        verified_at: Revision,
        until: Revision,
    ) -> Self {
        let mut edges = self.edges.clone();
        edges
            .iter_mut()
            .filter(|edge| edge.dependency.same(excused))
            .for_each(|edge| edge.since = until);
        let mut node = Self::new(verified_at, edges, self.versions.clone());
        node.capacity = self.capacity;
        node.extras = self.extras.as_deref().map(|extras| {
            let cutoff_view = extras.cutoff_view.as_ref().map(|view| {
                let since = view.dependencies.validity.verified_at();
                CutoffView {
                    dependencies: Arc::new(view.dependencies.excusing(excused, since, until)),
                    ..*view
                }
            });
            let timers = extras.timers.as_ref().map(|it| Timers {
                idle_at: it.idle_at.load(Relaxed).into(),
                ..*it
            });
            let (logs, routes, as_version) = (
                extras.logs.clone(),
                extras.routes.clone(),
                extras.as_version.clone(),
            );
            Box::new(Extras {
                logs,
                routes,
                timers,
                cutoff_view,
                as_version,
            })
        });
        node
    }

    fn follow(&mut self, log: &Arc<LogFollower>) {
        if !self.logs().iter().any(|known| Arc::ptr_eq(known, log)) {
            self.extras.get_or_insert_default().logs.push(log.clone());
        }
    }

    #[inline]
    pub(crate) fn logs(&self) -> &[Arc<LogFollower>] {
        self.extras.as_ref().map_or(&[], |extras| &extras.logs)
    }

    #[inline]
    pub(crate) fn routes(&self) -> &[Route] {
        self.extras.as_ref().map_or(&[], |extras| &extras.routes)
    }

    #[inline]
    pub(crate) fn version_items(&self) -> &[ListItem] {
        self.versions.as_ref().map_or(&[], |list| &list.items)
    }

    /// Whether it has versions and their routes, and nothing else.
    #[inline]
    pub(crate) fn is_only_versions(&self) -> bool {
        self.edges.is_empty()
            && self
                .extras
                .as_ref()
                .is_none_or(|extras| extras.is_only_routes())
    }

    /// Whether checking the versions of one does for the other.
    pub(crate) fn has_same_versions(&self, other: &Self) -> bool {
        let (items, routes) = (self.version_items(), self.routes());
        (items.len(), routes.len()) == (other.version_items().len(), other.routes().len())
            && items
                .iter()
                .zip(other.version_items())
                .all(|(a, b)| a.same(b))
            && routes.iter().zip(other.routes()).all(|(a, b)| a.same(b))
    }

    /// Whether nothing below was invalidated up to `now`. Every node remembers its answer, so
    /// shared ones are checked once, and the walk keeps its own stack.
    pub(crate) fn is_valid(&self, now: Revision) -> bool {
        let mut stack = SmallVec::<[_; 16]>::new();
        let mut next = Some(self);
        let is_valid = loop {
            if let Some(node) = next.take() {
                let since = node.validity.verified_at();
                if node.validity.is_invalid() {
                    break false;
                } else if since < now && !node.edges.is_empty() {
                    stack.push((node, since, node.edges.iter()));
                }
            }
            let Some((node, since, edges)) = stack.last_mut() else {
                break true;
            };
            match edges.next() {
                Some(edge) if edge.is_hit(*since, revision::invalidated_since) => break false,
                Some(edge) => next = edge.below.as_deref(),
                None if !revision::remembers(*since) => break false,
                None => {
                    node.validity.set_verified(now);
                    stack.pop();
                }
            }
        };
        stack
            .iter()
            .for_each(|(node, ..)| node.validity.set_invalid());
        is_valid
    }

    /// The first dependency that was invalidated. It follows one path down, through invalid nodes.
    pub(crate) fn first_invalidated(&self) -> Option<&Dependency> {
        let (mut node, now) = (self, revision::now());
        loop {
            let since = node.validity.verified_at();
            let is_hit = |edge: &Edge| edge.is_hit(since, revision::invalidated_since);
            let is_invalid_below =
                |edge: &Edge| edge.below.as_ref().is_some_and(|it| !it.is_valid(now));
            let edge = node
                .edges
                .iter()
                .find(|edge| is_hit(edge) || is_invalid_below(edge))?;
            if is_hit(edge) {
                return Some(&edge.dependency);
            }
            node = edge.below.as_ref()?;
        }
    }

    /// Whether `invalidated` holds for any tag from here down. `known` spares repeated walks.
    pub(crate) fn is_reached_by(
        self: &Arc<Self>,
        invalidated: impl Fn(Tag, Revision) -> bool + Copy,
        known: &mut Reached,
    ) -> bool {
        let (now, address) = (revision::now(), |node: &Arc<Self>| Arc::as_ptr(node).addr());
        let mut stack = vec![(self, self.edges.iter())];
        while let Some((node, edges)) = stack.last_mut() {
            let Some(edge) = edges.next() else {
                known.insert(address(node), (node.clone(), false));
                stack.pop();
                continue;
            };
            let below = edge.below.as_ref().filter(|below| !below.is_valid(now));
            let outcome = below.and_then(|below| known.get(&address(below)));
            if outcome.is_some_and(|it| it.1)
                || edge.is_hit(node.validity.verified_at(), invalidated)
            {
                known.extend(
                    stack
                        .iter()
                        .map(|&(node, _)| (address(node), (node.clone(), true))),
                );
                return true;
            }
            stack.extend(
                below
                    .filter(|_| outcome.is_none())
                    .map(|it| (it, it.edges.iter())),
            );
        }
        false
    }
}

/// Frees a chain of nodes in a loop, where the derived drop would recurse.
impl Drop for Dependencies {
    fn drop(&mut self) {
        if self.depth == 0 {
            return;
        }
        let mut orphans = mem::take(&mut self.edges).into_vec();
        while let Some(edge) = orphans.pop() {
            if let Some(mut node) = edge.below.and_then(Arc::into_inner) {
                orphans.extend(mem::take(&mut node.edges));
            }
        }
    }
}
