//! A cached call while it runs: what it has read so far, and which calls it was made from.

use std::{
    iter, mem,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::*},
    },
};

use super::recursion::Recursion;
use crate::{
    base::{clock::NEVER, registry::Registry, shared::Shared, sync::Mutex, wait::Heartbeat},
    graph::{Dependency, Edge, Identity, InnerCall, Origin, ReadSet},
    revision::{self, Revision},
};

pub(crate) struct Frame {
    /// The cached call that this one was made from.
    pub(crate) parent: Option<Arc<Frame>>,
    /// The nearest caller that is the outermost call of its function. These links lead through
    /// each function above once, however deep a recursion is.
    outer: Option<Arc<Frame>>,
    /// A call of the same function is among its callers.
    pub(crate) is_recursive: bool,
    owner: Shared<Identity>,
    /// The address of the function's table, and the hash of the key.
    table: usize,
    hash: u64,
    pub(crate) parameters: Box<[Origin]>,
    /// Inner calls that have begun and given no answer. Any that are left make the result uncacheable.
    unanswered: AtomicU32,
    /// Its parent lists it, for [`Frame::is_outdated`].
    is_listed: AtomicBool,
    /// Its recursion has kept a private result.
    pub(super) has_private: AtomicBool,
    pub(crate) heartbeat: Heartbeat,
    state: Mutex<FrameState>,
}

pub(super) struct FrameState {
    reads: ReadSet,
    pub(super) phase: Phase,
    /// Inner calls in progress that have read something.
    children: Registry<Frame>,
    pub(super) recursion: Option<Box<Recursion>>,
    /// For an element of a batch, the frame in which the one body runs.
    batch: Option<Arc<Frame>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Looking,
    /// The body has begun, or a lease has been asked for.
    Running,
    Closed,
}

impl Frame {
    #[inline]
    pub(crate) fn new(
        parent: Option<Arc<Self>>,
        owner: Shared<Identity>,
        (table, hash): (usize, u64),
        parameters: Box<[Origin]>,
    ) -> Arc<Self> {
        let outer = parent.as_ref().and_then(|it| it.outermost_calls().next());
        let is_recursive = outer.is_some_and(|outer| outer.outermost_call_of(table).is_some());
        Arc::new(Self {
            outer: outer.cloned(),
            parent,
            is_recursive,
            owner,
            table,
            hash,
            parameters,
            unanswered: AtomicU32::new(0),
            is_listed: AtomicBool::new(false),
            has_private: AtomicBool::new(false),
            heartbeat: Heartbeat::default(),
            state: Mutex::new(FrameState {
                reads: ReadSet::new(),
                phase: Phase::Looking,
                children: Registry::new(),
                recursion: None,
                batch: None,
            }),
        })
    }

    /// A frame for a run of the same key that has none, and has read nothing since `started`.
    pub(crate) fn stand_in(&self, started: Revision) -> Arc<Self> {
        let place = (self.table, self.hash);
        let frame = Self::new(None, self.owner.clone(), place, Box::default());
        frame.with_state(|state| (state.phase, state.reads.started) = (Phase::Running, started));
        frame
    }

    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

    /// The outermost call of each function from here up.
    #[inline]
    pub(crate) fn outermost_calls(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        let first = if self.is_recursive {
            self.outer.as_ref()
        } else {
            Some(self)
        };
        iter::successors(first, |frame| frame.outer.as_ref())
    }

    #[inline]
    pub(crate) fn outermost_call_of(self: &Arc<Self>, table: usize) -> Option<&Arc<Self>> {
        self.outermost_calls().find(|frame| frame.table == table)
    }

    #[inline]
    pub(super) fn with_state<T>(&self, change: impl FnOnce(&mut FrameState) -> T) -> T {
        change(&mut self.state.lock())
    }

    /// Begins a run that has read `reads`, and nothing from before.
    #[inline]
    pub(crate) fn start(self: &Arc<Self>, reads: ReadSet) {
        let can_be_invalidated = self.owner.is_keyed || !reads.is_blank();
        let _before = self.with_state(|state| {
            state.phase = Phase::Running;
            mem::replace(&mut state.reads, reads)
        });
        if can_be_invalidated {
            self.list_with_callers();
        }
    }

    pub(crate) fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut ReadSet) -> T) -> T {
        self.list_with_callers();
        change(&mut self.state.lock().reads)
    }

    fn list_with_callers(self: &Arc<Self>) {
        let mut frame = self;
        while let Some(parent) = &frame.parent
            && !frame.is_listed.load(Relaxed)
        {
            frame.is_listed.store(true, Relaxed);
            parent.state.lock().children.add(Arc::downgrade(frame));
            frame = parent;
        }
    }

    /// Makes this call depend on an inner one.
    #[inline]
    pub(crate) fn add_call(self: &Arc<Self>, call: InnerCall<'_>) {
        let InnerCall { of, header, .. } = call;
        // A recursive call that read nothing else holds for as long as its caller does.
        let adds_nothing = std::ptr::eq(&**of, &*self.owner)
            && !of.is_keyed
            && header.dependencies.is_none()
            && header.deadline == NEVER
            && header.is_valid(of);
        if !adds_nothing {
            self.record_call(call);
        }
    }

    fn record_call(self: &Arc<Self>, call: InnerCall<'_>) {
        self.update(|reads| reads.add_call(call, &self.owner, &self.parameters));
    }

    pub(crate) fn set_uncacheable(self: &Arc<Self>) {
        self.update(|reads| reads.is_uncacheable = true);
    }

    /// Makes it uncacheable because something was past its limit.
    pub(crate) fn set_over_limit(self: &Arc<Self>) {
        self.update(|reads| (reads.is_uncacheable, reads.is_over_limit) = (true, true));
    }

    #[inline]
    pub(crate) fn begin_inner_call(&self) {
        self.unanswered.fetch_add(1, Relaxed);
    }

    /// Call it after [`Self::add_call`], so that whoever closes the frame sees both or neither.
    #[inline]
    pub(crate) fn end_inner_call(&self) {
        self.unanswered.fetch_sub(1, Release);
    }

    /// Ends the run, and takes what it read.
    #[inline]
    pub(crate) fn close(&self) -> (ReadSet, Option<Box<Recursion>>) {
        let has_unanswered = self.unanswered.load(Acquire) > 0;
        let mut state = self.state.lock();
        state.phase = Phase::Closed;
        let mut reads = mem::replace(&mut state.reads, ReadSet::new());
        reads.is_uncacheable |= has_unanswered;
        (reads, state.recursion.take())
    }

    /// Takes what has been read, and leaves the frame ready to start again.
    pub(crate) fn take_reads(&self) -> ReadSet {
        let has_unanswered = self.unanswered.swap(0, Acquire) > 0;
        let mut state = self.state.lock();
        state.phase = Phase::Looking;
        let mut reads = mem::replace(&mut state.reads, ReadSet::new());
        reads.is_uncacheable |= has_unanswered;
        reads
    }

    /// The frame in which this call's body runs.
    pub(crate) fn body(self: &Arc<Self>) -> Arc<Self> {
        self.state.lock().batch.as_ref().unwrap_or(self).clone()
    }

    pub(crate) fn set_batch(&self, body: &Arc<Self>) {
        let _earlier = self.state.lock().batch.replace(body.clone());
    }

    pub(crate) fn is_child_of(&self, other: &Arc<Self>) -> bool {
        self.parent
            .as_ref()
            .is_some_and(|parent| Arc::ptr_eq(parent, other))
    }

    /// Whether this is `other`, or was called from it.
    pub(crate) fn is_within(&self, other: &Self) -> bool {
        let mut callers = iter::successors(Some(self), |frame| frame.parent.as_deref());
        callers.any(|frame| std::ptr::eq(frame, other))
    }

    /// This run, or the nearest that it was called from, whose first dependency passes `test`.
    pub(crate) fn find(self: &Arc<Self>, test: impl Fn(&Dependency) -> bool) -> Option<Arc<Self>> {
        let is_it = |frame: &&Arc<Self>| {
            frame
                .state
                .lock()
                .reads
                .edges()
                .take(1)
                .any(|edge| test(&edge.dependency))
        };
        iter::successors(Some(self), |frame| frame.parent.as_ref())
            .find(is_it)
            .cloned()
    }

    /// Whether the result is bound to be invalid, by what this run and those below it have read.
    pub(crate) fn is_outdated(self: &Arc<Self>) -> bool {
        let now = revision::now();
        let mut frames = vec![self.clone()];
        while let Some(frame) = frames.pop() {
            let state = frame.state.lock();
            let FrameState {
                reads,
                phase,
                children,
                batch,
                ..
            } = &*state;
            frames.extend(batch.clone());
            let is_hit = |tag| revision::invalidated_since(tag, reads.started);
            let is_invalid = |edge: &Edge| {
                edge.is_hit(reads.started, revision::invalidated_since)
                    || edge
                        .below
                        .as_ref()
                        .is_some_and(|below| !below.is_valid(now))
            };
            let is_invalidated = || {
                frame.owner.own_tags(frame.hash).into_iter().any(is_hit)
                    || reads.edges().any(is_invalid)
            };
            let is_unshared = reads.is_stale || reads.is_uncacheable;
            if *phase == Phase::Running && (is_unshared || reads.started < now && is_invalidated())
            {
                return true;
            }
            frames.extend(children.live());
        }
        false
    }
}

/// Frees a line of callers in a loop: one that `CallContext`s have kept may be of any length.
impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        self.outer = None;
        let mut parent = self.parent.take();
        while let Some(mut frame) = parent.and_then(Arc::into_inner) {
            frame.outer = None;
            parent = frame.parent.take();
        }
    }
}
