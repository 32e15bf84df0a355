//! The graph's nodes and edges, and the one check of whether anything below a result was invalidated.

use std::{
    mem,
    sync::{Arc, OnceLock, atomic::Ordering::*},
};

use smallvec::SmallVec;

use super::{
    part::Part,
    version::{Reading, Versions},
};
use crate::{
    backend::Mark,
    ledger::{self, Tick},
    store::Link,
    sync::{AtomicBool, AtomicU64},
};

/// What a result read. It outlives the result's entry for as long as a dependent needs it.
pub(crate) struct Basis {
    /// The tick up to which all of it is known to hold.
    checked: AtomicU64,
    /// It never will again.
    broken: AtomicBool,
    pub(crate) edges: Box<[Edge]>,
    /// The versions of everything below, so that checking them needs no walk.
    pub(crate) versions: Option<Arc<Versions>>,
    /// The stores of named caches below, whose logs must be followed too.
    pub(crate) links: Box<[Arc<Link>]>,
    pub(crate) depth: u32,
    /// Everything below as one list, kept once a store has needed it.
    pub(crate) flat: OnceLock<Arc<[Part]>>,
}

/// One thing that a result read, with whatever that rests on.
#[derive(Clone)]
pub(crate) struct Edge {
    pub(crate) part: Part,
    pub(crate) below: Option<Arc<Basis>>,
}

impl Basis {
    pub(crate) fn new(
        checked: Tick,
        edges: Box<[Edge]>,
        versions: Option<Arc<Versions>>,
    ) -> Arc<Self> {
        let mut links: Vec<Arc<Link>> = Vec::new();
        let mut depth = 0;
        for edge in &edges {
            let below = edge.below.as_deref();
            depth = depth.max(below.map_or(0, |below| below.depth.saturating_add(1)));
            let inherited = below.into_iter().flat_map(|below| &below.links);
            for link in edge.part.own_link().into_iter().chain(inherited) {
                if !links.iter().any(|known| Arc::ptr_eq(known, link)) {
                    links.push(link.clone());
                }
            }
        }
        let (checked, broken) = (AtomicU64::new(checked), AtomicBool::new(false));
        let (links, flat) = (links.into(), OnceLock::new());
        Arc::new(Self {
            checked,
            broken,
            edges,
            versions,
            links,
            depth,
            flat,
        })
    }

    pub(crate) fn checked(&self) -> Tick {
        self.checked.load(Relaxed)
    }

    /// The one version that this rests on, if there is no other and no further store to follow.
    #[inline]
    pub(crate) fn only_reading(&self) -> Option<&Arc<Reading>> {
        let versions = self.versions.as_ref().filter(|_| self.links.is_empty())?;
        versions.first().filter(|_| versions.items.len() == 1)
    }

    /// Whether the ledger alone tells if this holds.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.versions.is_none() && self.links.is_empty()
    }

    /// Whether nothing below was invalidated up to `now`. Every node remembers its answer, so
    /// shared ones are checked once, and the walk keeps its own stack.
    pub(crate) fn holds(&self, now: Tick) -> bool {
        let mut stack = SmallVec::<[_; 16]>::new();
        let mut next = Some(self);
        let holds = loop {
            if let Some(node) = next.take() {
                let since = node.checked.load(Relaxed);
                if node.broken.load(Relaxed) {
                    break false;
                } else if since < now && !node.edges.is_empty() {
                    stack.push((node, since, node.edges.iter()));
                }
            }
            let Some((node, since, edges)) = stack.last_mut() else {
                break true;
            };
            match edges.next() {
                Some(edge) if edge.part.any_mark(|mark| ledger::moved(mark, *since)) => {
                    break false;
                }
                Some(edge) => next = edge.below.as_deref(),
                None if !ledger::remembers(*since) => break false,
                None => {
                    node.checked.fetch_max(now, Relaxed);
                    stack.pop();
                }
            }
        };
        stack
            .iter()
            .for_each(|(node, ..)| node.broken.store(true, Relaxed));
        holds
    }

    /// Visits every edge below once, depth first, with the tick up to which its part held. It ends
    /// at the first visit that gives something.
    pub(crate) fn find<'a, T>(
        &'a self,
        mut visit: impl FnMut(&'a Edge, Tick) -> Option<T>,
    ) -> Option<T> {
        let mut visited = foldhash::HashSet::default();
        let mut stack = vec![(self.checked.load(Relaxed), self.edges.iter())];
        while let Some((since, edges)) = stack.last_mut() {
            let Some(edge) = edges.next() else {
                stack.pop();
                continue;
            };
            if let Some(found) = visit(edge, *since) {
                return Some(found);
            }
            if let Some(below) = &edge.below
                && visited.insert(Arc::as_ptr(below))
            {
                stack.push((below.checked.load(Relaxed), below.edges.iter()));
            }
        }
        None
    }

    /// The first part with a mark that `moved` since the part last held.
    pub(crate) fn culprit(&self, moved: impl Fn(Mark, Tick) -> bool) -> Option<&Part> {
        self.find(|edge, since| {
            edge.part
                .any_mark(|mark| moved(mark, since))
                .then_some(&edge.part)
        })
    }
}

/// Frees a chain of nodes in a loop, where the derived drop would recurse.
impl Drop for Basis {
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

impl From<Part> for Edge {
    fn from(part: Part) -> Self {
        Self { part, below: None }
    }
}
