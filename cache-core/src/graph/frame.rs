//! A body while it runs: what it has read so far.

use std::{
    iter, mem,
    sync::{Arc, Weak},
};

use super::{
    basis::{Basis, Edge},
    distinct::Distinct,
    part::Part,
    version::VersionsBuilder,
};
use crate::{
    clock::{NEVER, Time},
    ledger::{self, Tick},
    sync::Mutex,
};

pub(crate) struct Frame {
    /// The cached call that this one was made from.
    pub(crate) parent: Option<Arc<Frame>>,
    /// The call itself, which an invalidation of its key or function reaches.
    call: Part,
    gathered: Mutex<Gathered>,
}

pub(crate) struct Gathered {
    /// The tick before the body began. Whatever it reads counts as this old.
    pub(crate) started: Tick,
    /// The body has begun, or a lease has been asked for. Until then nothing can doom it.
    pub(crate) under_way: bool,
    edges: Distinct<Edge>,
    pub(crate) versions: VersionsBuilder,
    pub(crate) deadline: Time,
    /// When the session read the earliest of the versions.
    pub(crate) oldest_read: Time,
    /// It read what its session held after that was invalidated, so the result is the session's alone.
    pub(crate) stale: bool,
    /// It read something that can't be tracked, so the result isn't cached at all.
    pub(crate) spoiled: bool,
    pub(crate) over_limit: bool,
    /// Cached calls made from it that may not have ended.
    running: Vec<Weak<Frame>>,
}

impl Frame {
    pub(crate) fn new(parent: Option<Arc<Self>>, call: Part, gathered: Gathered) -> Arc<Self> {
        let frame = Arc::new(Self {
            parent,
            call,
            gathered: Mutex::new(gathered),
        });
        if let Some(parent) = &frame.parent {
            let running = &mut parent.gathered.lock().running;
            if running.len() == running.capacity() {
                running.retain(|child| child.strong_count() > 0);
            }
            running.push(Arc::downgrade(&frame));
        }
        frame
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Gathered) -> T) -> T {
        change(&mut self.gathered.lock())
    }

    pub(crate) fn spoil(&self) {
        self.gathered.lock().spoiled = true;
    }

    /// Spoils it because something was past its limit.
    pub(crate) fn refuse(&self) {
        let mut gathered = self.gathered.lock();
        (gathered.spoiled, gathered.over_limit) = (true, true);
    }

    pub(crate) fn close(&self) -> Gathered {
        mem::replace(&mut self.gathered.lock(), Gathered::new())
    }

    pub(crate) fn is_child_of(&self, other: &Arc<Self>) -> bool {
        self.parent
            .as_ref()
            .is_some_and(|parent| Arc::ptr_eq(parent, other))
    }

    /// Whether this is `other`, or was called from it.
    pub(crate) fn is_within(&self, other: &Self) -> bool {
        let mut line = iter::successors(Some(self), |frame| frame.parent.as_deref());
        line.any(|frame| std::ptr::eq(frame, other))
    }

    /// This run, or the nearest that it was called from, whose first part passes `test`.
    pub(crate) fn find(self: &Arc<Self>, test: impl Fn(&Part) -> bool) -> Option<Arc<Self>> {
        let is_it = |frame: &&Arc<Self>| {
            frame.update(|it| it.edges.iter().take(1).any(|edge| test(&edge.part)))
        };
        iter::successors(Some(self), |frame| frame.parent.as_ref())
            .find(is_it)
            .cloned()
    }

    /// Whether the result is bound to be invalid, by what this run and those below it have read.
    pub(crate) fn is_doomed(self: &Arc<Self>) -> bool {
        let now = ledger::now();
        let mut frames = vec![self.clone()];
        while let Some(frame) = frames.pop() {
            let gathered = frame.gathered.lock();
            let moved = |part: &Part| part.any_mark(|mark| ledger::moved(mark, gathered.started));
            let broken = |edge: &Edge| {
                moved(&edge.part) || edge.below.as_ref().is_some_and(|below| !below.holds(now))
            };
            let invalidated = || moved(&frame.call) || gathered.edges.iter().any(broken);
            let unshared = gathered.stale || gathered.spoiled;
            if unshared || gathered.under_way && gathered.started < now && invalidated() {
                return true;
            }
            frames.extend(gathered.running.iter().filter_map(Weak::upgrade));
        }
        false
    }
}

/// Frees a line of callers in a loop: one that `CallContext`s have kept may be of any length.
impl Drop for Frame {
    fn drop(&mut self) {
        let mut parent = self.parent.take();
        while let Some(mut frame) = parent.and_then(Arc::into_inner) {
            parent = frame.parent.take();
        }
    }
}

impl Gathered {
    pub(crate) fn new() -> Self {
        Self {
            started: ledger::now(),
            under_way: false,
            edges: Distinct::default(),
            versions: VersionsBuilder::default(),
            deadline: NEVER,
            oldest_read: NEVER,
            stale: false,
            spoiled: false,
            over_limit: false,
            running: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, edge: impl Into<Edge>) {
        let mut edge = edge.into();
        if let Some(versions) = edge
            .below
            .as_ref()
            .and_then(|below| below.versions.as_ref())
        {
            self.versions.add_all(versions);
        }
        edge.below.take_if(|below| below.edges.is_empty());
        let address = |edge: &Edge| edge.below.as_ref().map(Arc::as_ptr);
        let same = |a: &Edge, b: &Edge| address(a) == address(b) && a.part.same(&b.part);
        let hash = edge.part.hash() ^ crate::hashing::quick(0, &address(&edge));
        self.edges.add(hash, edge, same);
    }

    pub(crate) fn expire_at(&mut self, deadline: Time) {
        self.deadline = self.deadline.min(deadline);
    }

    /// What was read, if anything.
    pub(crate) fn basis(&mut self) -> Option<Arc<Basis>> {
        let edges: Box<[Edge]> = mem::take(&mut self.edges).into_items().collect();
        let versions = mem::take(&mut self.versions).build();
        (!edges.is_empty() || versions.is_some()).then(|| Basis::new(self.started, edges, versions))
    }
}
