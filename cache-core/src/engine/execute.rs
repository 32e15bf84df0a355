//! Runs a body in its frame.

use std::{
    mem::ManuallyDrop,
    ptr::NonNull,
    sync::Arc,
    task::{Context, Poll},
};

use super::Call;
use crate::{
    base::{clock, hashing, host},
    graph::ReadSet,
    session::{
        Frame,
        scope::{EnteredBy, Scope},
    },
};

/// The duty to run a body and commit its result. If it is dropped instead, a waiter takes over.
pub(crate) struct Run(pub(super) Box<Call>);

/// A sync run whose scope is the thread's. The scope is on the heap, so that a level of recursion
/// takes one word of stack for it.
pub(crate) struct Entered(NonNull<Call>);

impl Call {
    /// Counts the miss, and readies the frame for the body.
    #[inline]
    pub(crate) fn begin(self: Box<Self>) -> Run {
        self.table.note_miss(self.cause());
        self.start()
    }

    #[inline]
    pub(super) fn start(mut self: Box<Self>) -> Run {
        self.progress.timed_runs = self.table.counters.sample();
        let (terms, settings) = (&self.terms, &self.table.settings);
        if self.progress.timed_runs.is_some()
            || terms.ttl.is_some()
            || terms.stored.is_some()
            || settings.refresh_after.is_some()
        {
            self.progress.began = self.now();
        }
        let mut reads = self.declared_reads();
        // The result is as old as the first thing that the body reads.
        if let Some(ttl) = self.terms.ttl {
            reads.expire_at(clock::after(self.progress.began, self.jittered(ttl)));
        }
        // What a transaction reads may never be committed.
        reads.is_uncacheable = self.is_in_transaction();
        self.frame.start(reads);
        Run(self)
    }

    /// What the result depends on whatever the body does.
    #[inline]
    pub(super) fn declared_reads(&self) -> ReadSet {
        let mut reads = ReadSet::new();
        for own in &self.versions {
            reads.add_version(&own.read, own.at);
            if !self.frame.parameters.is_empty() {
                reads.add_own_routes(&own.read.slot);
            }
        }
        self.terms
            .declared
            .iter()
            .for_each(|dependency| reads.add(dependency.clone()));
        reads
    }

    /// `time`, shorter by a random part of the `jitter` option.
    pub(super) fn jittered(&self, time: std::time::Duration) -> std::time::Duration {
        let jitter = self.table.settings.jitter.min(time);
        if jitter.is_zero() {
            return time;
        }
        time - jitter.mul_f64(hashing::random_share())
    }

    #[inline]
    pub(super) fn body_scope<'a>(
        &'a self,
        frame: &'a Arc<Frame>,
        entered_by: EnteredBy,
    ) -> Scope<'a> {
        let session = self
            .around
            .body_session
            .as_ref()
            .unwrap_or(&self.around.session);
        Scope::of_body(
            session,
            frame,
            self.around.mode.as_ref(),
            entered_by,
            host::current_task(),
        )
    }

    /// Polls one of this call's futures, so that waiters can tell if nobody does.
    pub(crate) fn poll_in<T>(
        frame: &Frame,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        frame.heartbeat.resume();
        let poll = poll(cx);
        if poll.is_pending() {
            frame.heartbeat.suspend(cx.waker());
        }
        poll
    }

    pub(crate) fn frame(&self) -> &Arc<Frame> {
        &self.frame
    }
}

impl Run {
    pub(crate) fn call(&mut self) -> &mut Call {
        &mut self.0
    }

    pub(crate) fn execute<T>(&self, body: impl FnOnce() -> T) -> T {
        self.0
            .body_scope(&self.0.frame.body(), EnteredBy::SyncBody)
            .enter(body)
    }

    pub(crate) fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        body: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let frame = &self.0.frame.body();
        Call::poll_in(frame, cx, |cx| {
            self.0
                .body_scope(frame, EnteredBy::AsyncBody)
                .enter(|| body(cx))
        })
    }

    /// [`Self::execute`] without a frame on the stack.
    ///
    /// # Safety
    /// The guard must be left or dropped before any scope that was entered earlier is left.
    #[inline]
    pub(crate) unsafe fn enter(self) -> Entered {
        // SAFETY: as for this function.
        unsafe { self.enter_in(host::current_task()) }
    }

    /// # Safety
    /// As for [`Self::enter`].
    #[inline]
    pub(super) unsafe fn enter_in(self, task: Option<host::TaskId>) -> Entered {
        let call = NonNull::from(Box::leak(self.0));
        // SAFETY: the call stays in place, and is not used until the guard has left the scope. So
        // the scope may borrow from it, and be kept in it.
        unsafe {
            let Call { frame, around, .. } = &*call.as_ptr();
            let session = around.body_session.as_ref().unwrap_or(&around.session);
            let scope = Scope::of_body(
                session,
                frame,
                around.mode.as_ref(),
                EnteredBy::SyncBody,
                task,
            );
            (*(*call.as_ptr()).scope.0.get()).write(scope).enter_until();
        }
        Entered(call)
    }
}

/// Room in a call for the scope of its sync body.
pub(super) struct ScopeCell(std::cell::UnsafeCell<std::mem::MaybeUninit<Scope<'static>>>);

// SAFETY: only the one `Entered` that owns the call uses it.
unsafe impl Sync for ScopeCell {}

impl ScopeCell {
    #[inline]
    pub(super) fn new() -> Self {
        Self(std::mem::MaybeUninit::uninit().into())
    }
}

impl Entered {
    #[inline]
    pub(crate) fn leave(self) -> Run {
        // SAFETY: the guard is not dropped.
        unsafe { ManuallyDrop::new(self).take() }
    }

    /// # Safety
    /// Only once.
    #[inline]
    unsafe fn take(&mut self) -> Run {
        // SAFETY: `enter` wrote the scope, and leaked the box.
        unsafe {
            (*self.0.as_ref().scope.0.get()).assume_init_ref().leave();
            Run(Box::from_raw(self.0.as_ptr()))
        }
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        // SAFETY: `leave` doesn't drop the guard.
        drop(unsafe { self.take() });
    }
}
