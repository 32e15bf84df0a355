//! What a body has read so far, which becomes its result's dependencies.

use std::{mem, sync::Arc};

use super::{
    CutoffView, Dependencies, Dependency, Distinct, Edge, EntryHeader, HandleSource, Identity,
    Origin, Route, Slot, VersionListBuilder, VersionRead, summary,
};
use crate::{
    base::{
        clock::{NEVER, Time},
        hashing,
    },
    revision::{self, Revision},
};

/// Up to this many edges, each call has one of its own, so that `explain` can show it. A recursive
/// call with no more edges than this hands them up in place of an edge to itself.
const FEW_EDGES: usize = 8;

pub(crate) struct ReadSet {
    /// The revision before the body began. Whatever it reads counts as this old.
    pub(crate) started: Revision,
    pub(crate) deadline: Time,
    /// When the session read the earliest of the versions.
    pub(crate) oldest_read: Time,
    /// It read what its session held after that was invalidated, so the result is the session's alone.
    pub(crate) is_stale: bool,
    /// It read something that can't be tracked, so the result isn't cached at all.
    pub(crate) is_uncacheable: bool,
    pub(crate) is_over_limit: bool,
    /// `None` until there is any, which for most recursions is never.
    details: Option<Box<Details>>,
}

struct Details {
    reads: Reads,
    /// The same with `cutoff` functions as versions, and its deadline, from the first such call on.
    cutoff_view: Option<(Box<Reads>, Time)>,
    /// The version that the latest inner call was, if it was of a `cutoff` function.
    last_cutoff: Option<Arc<VersionRead>>,
    routes: Vec<Route>,
    due_at: Time,
    final_checks: Vec<FinalCheck>,
}

/// Tells at the end of a run whether something that the body relied on has stayed as it was.
type FinalCheck = Box<dyn FnOnce() -> bool + Send + Sync>;

#[derive(Clone, Default)]
struct Reads {
    edges: Distinct<Edge>,
    versions: VersionListBuilder,
}

pub(crate) struct SharedReads {
    reads: ReadSet,
    node: Option<Arc<Dependencies>>,
    due_at: Time,
}

/// A cached call that a body made, with its result's header.
#[derive(Clone, Copy)]
pub(crate) struct InnerCall<'a> {
    pub(crate) of: &'a Arc<Identity>,
    pub(crate) header: &'a EntryHeader,
    pub(crate) oldest_read: Time,
    pub(crate) parameters: &'a [Origin],
}

impl Default for Details {
    fn default() -> Self {
        Self {
            reads: Reads::default(),
            cutoff_view: None,
            last_cutoff: None,
            routes: Vec::new(),
            due_at: NEVER,
            final_checks: Vec::new(),
        }
    }
}

impl ReadSet {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            started: revision::now(),
            deadline: NEVER,
            oldest_read: NEVER,
            is_stale: false,
            is_uncacheable: false,
            is_over_limit: false,
            details: None,
        }
    }

    fn in_both_views(&mut self, add: impl Fn(&mut Reads)) {
        let details = self.details.get_or_insert_default();
        add(&mut details.reads);
        details
            .cutoff_view
            .iter_mut()
            .for_each(|(reads, _)| add(reads));
    }

    pub(crate) fn add(&mut self, edge: impl Into<Edge>) {
        let (edge, details) = (edge.into(), self.details.get_or_insert_default());
        if let Some((reads, _)) = &mut details.cutoff_view {
            reads.add(edge.clone());
        }
        details.reads.add(edge);
    }

    pub(crate) fn add_version(&mut self, read: &Arc<VersionRead>, at: Time) {
        self.oldest_read = self.oldest_read.min(at);
        self.in_both_views(|reads| reads.versions.add(read.clone()));
    }

    pub(crate) fn add_final_check(&mut self, check: FinalCheck) {
        self.details
            .get_or_insert_default()
            .final_checks
            .push(check);
    }

    /// Call it under no lock, once the body has ended.
    #[inline]
    pub(crate) fn run_final_checks(&mut self) {
        if let Some(details) = self
            .details
            .as_mut()
            .filter(|it| !it.final_checks.is_empty())
        {
            self.is_uncacheable |= !details.final_checks.drain(..).all(|check| check());
        }
    }

    pub(crate) fn add_versions_of(&mut self, node: &Dependencies) {
        self.in_both_views(|reads| reads.add_versions_of(node));
    }

    pub(crate) fn add_route(&mut self, route: Route) {
        route.merge_into(&mut self.details.get_or_insert_default().routes);
    }

    /// Adds the edges of a node that has just been found valid.
    pub(crate) fn add_edges_of(&mut self, node: &Dependencies) {
        let edges = &mut self.details.get_or_insert_default().reads;
        node.edges
            .iter()
            .for_each(|edge| edges.add_alone(edge.clone()));
    }

    /// Notes that the handles of one of the function's own slots are its parameters.
    pub(crate) fn add_own_routes(&mut self, slot: &Slot) {
        let handles = slot.handles.lock().clone();
        for handle in handles.iter() {
            self.add_route(Route::new(
                handle.of_type,
                HandleSource::Parameter(handle.parameter),
            ));
        }
    }

    pub(crate) fn override_routes(&mut self, routes: &[Route]) {
        let own = &mut self.details.get_or_insert_default().routes;
        own.retain(|own| !routes.iter().any(|route| route.is_for(own.of_type)));
        own.extend(routes);
    }

    #[inline]
    pub(crate) fn expire_at(&mut self, time: Time) {
        self.deadline = self.deadline.min(time);
        if let Some((_, deadline)) = self.details.as_mut().and_then(|it| it.cutoff_view.as_mut()) {
            *deadline = time.min(*deadline);
        }
    }

    /// Adds an inner call. `caller` is the function whose body this is, and `own` its parameters.
    pub(crate) fn add_call(&mut self, call: InnerCall<'_>, caller: &Identity, own: &[Origin]) {
        let (header, extras) = (call.header, call.header.extras());
        // A session may hand out what was invalidated before the caller began.
        self.is_stale |= !header.is_valid(call.of);
        self.oldest_read = self.oldest_read.min(call.oldest_read);
        let details = self.details.get_or_insert_default();
        details.last_cutoff = extras.and_then(|it| it.as_version.clone());
        let inner_view = extras.and_then(|it| it.cutoff_view.as_ref());
        if details.cutoff_view.is_none() && (inner_view.is_some() || details.last_cutoff.is_some())
        {
            details.cutoff_view = Some((Box::new(details.reads.clone()), self.deadline));
        }
        if let Some((reads, deadline)) = &mut details.cutoff_view {
            match (&details.last_cutoff, inner_view) {
                (Some(version), _) => reads.versions.add(version.clone()),
                (None, Some(view)) => {
                    reads.add_call(call, Some(&view.dependencies), caller);
                    *deadline = view.deadline.min(*deadline);
                }
                (None, None) => {
                    reads.add_call(call, header.dependencies.as_ref(), caller);
                    *deadline = header.deadline.min(*deadline);
                }
            }
        }
        details
            .reads
            .add_call(call, header.dependencies.as_ref(), caller);
        self.deadline = self.deadline.min(header.deadline);
        details.due_at = details
            .due_at
            .min(header.timers().map_or(NEVER, |it| it.due_at));
        for route in extras.iter().flat_map(|extras| &extras.routes) {
            route
                .for_caller(call.parameters, own)
                .merge_into(&mut details.routes);
        }
    }

    /// Whether it has read nothing that could turn out to be invalid.
    #[inline]
    pub(crate) fn is_blank(&self) -> bool {
        self.details.is_none() && !self.is_stale && !self.is_uncacheable
    }

    pub(crate) fn take_last_cutoff(&mut self) -> Option<Arc<VersionRead>> {
        self.details.as_mut()?.last_cutoff.take()
    }

    pub(crate) fn edges(&self) -> impl Iterator<Item = &Edge> {
        self.details
            .iter()
            .flat_map(|details| details.reads.edges.iter())
    }

    /// The earliest time at which a result that it read is due for a refresh.
    pub(crate) fn due_at(&self) -> Time {
        self.details
            .as_ref()
            .map_or(NEVER, |details| details.due_at)
    }

    /// What the one body of a batch read, for each of its elements to add.
    pub(crate) fn share(mut self) -> SharedReads {
        self.run_final_checks();
        let due_at = self.due_at();
        let node = self.build(0).map(Arc::new);
        SharedReads {
            reads: self,
            node,
            due_at,
        }
    }

    pub(crate) fn add_shared(
        &mut self,
        of: &Arc<Identity>,
        SharedReads {
            reads,
            node,
            due_at,
        }: &SharedReads,
    ) {
        self.is_stale |= reads.is_stale;
        self.is_uncacheable |= reads.is_uncacheable;
        self.is_over_limit |= reads.is_over_limit;
        self.oldest_read = self.oldest_read.min(reads.oldest_read);
        if let Some(node) = node {
            let edge = |below: &Arc<Dependencies>| Edge {
                dependency: Dependency::Tag(of.clone(), of.table),
                below: Some(below.clone()),
                since: 0,
            };
            let details = self.details.get_or_insert_default();
            if let Some(view) = node.extras.as_ref().and_then(|it| it.cutoff_view.as_ref()) {
                let mut own = Box::new(details.reads.clone());
                own.add(edge(&view.dependencies));
                details.cutoff_view = Some((own, self.deadline.min(view.deadline)));
            }
            details.reads.add(edge(node));
            details.due_at = *due_at;
            node.routes()
                .iter()
                .for_each(|route| self.add_route(*route));
        }
        self.deadline = self.deadline.min(reads.deadline);
    }

    /// Takes out what was read, if anything. `capacity` is that of the result's function.
    #[inline]
    pub(crate) fn build(&mut self, capacity: usize) -> Option<Dependencies> {
        let details = self.details.take()?;
        Some(details.build(self.started, capacity.try_into().unwrap_or(u32::MAX)))
    }
}

impl Details {
    fn build(mut self: Box<Self>, started: Revision, capacity: u32) -> Dependencies {
        let mut node = self.reads.build(started, capacity);
        if !self.routes.is_empty() || self.cutoff_view.is_some() {
            let extras = node.extras.get_or_insert_default();
            extras.routes = mem::take(&mut self.routes);
            extras.cutoff_view = self
                .cutoff_view
                .take()
                .map(|(mut reads, deadline)| CutoffView {
                    dependencies: Arc::new(reads.build(started, capacity)),
                    deadline,
                });
        }
        node
    }
}

impl Reads {
    fn add(&mut self, edge: Edge) {
        edge.below
            .iter()
            .for_each(|below| self.add_versions_of(below));
        self.add_alone(edge);
    }

    /// Adds an edge without the versions below it.
    fn add_alone(&mut self, mut edge: Edge) {
        edge.below.take_if(|below| below.edges.is_empty());
        let address = |edge: &Edge| edge.below.as_ref().map(Arc::as_ptr);
        let same =
            |a: &Edge, b: &Edge| address(a) == address(b) && a.dependency.same(&b.dependency);
        let hash = edge.dependency.hash() ^ hashing::quick(0, &address(&edge));
        if let Some((kept, repeat)) = self.edges.add(hash, edge, same) {
            kept.since = kept.since.min(repeat.since);
        }
    }

    fn add_versions_of(&mut self, node: &Dependencies) {
        node.versions
            .iter()
            .for_each(|list| self.versions.add_all(list));
    }

    /// Records only what can change: a call that can't be invalidated by itself needs no edge of its own.
    fn add_call(
        &mut self,
        call: InnerCall<'_>,
        below: Option<&Arc<Dependencies>>,
        caller: &Identity,
    ) {
        let InnerCall { of, header, .. } = call;
        let edges = below.map_or(&[][..], |below| &below.edges);
        if !of.is_keyed
            && std::ptr::eq(&**of, caller)
            && edges.len() <= FEW_EDGES
            && below.is_none_or(|it| it.depth == 0)
        {
            below
                .into_iter()
                .for_each(|below| self.add_versions_of(below));
            return edges.iter().for_each(|edge| self.add(edge.clone()));
        }
        let is_own_edge = of.is_keyed || !edges.is_empty() || self.edges.len() < FEW_EDGES;
        self.add(Edge {
            dependency: Dependency::Call(
                of.clone(),
                if is_own_edge { header.hash } else { of.table },
            ),
            below: below.cloned(),
            since: header.validity.verified_at(),
        });
    }

    fn build(&mut self, started: Revision, capacity: u32) -> Dependencies {
        let mut node = Dependencies::new(started, self.edges.take_boxed(), self.versions.build());
        node.capacity = node.capacity.max(capacity);
        summary::shortened(node)
    }
}
