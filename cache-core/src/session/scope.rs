//! The session and the running call that surround the code on this thread, now.
//!
//! A future enters its scope for each poll and leaves it afterwards, so tasks never see each other's.

use std::{cell::Cell, iter, ptr, sync::Arc};

use super::state::State;
use crate::{clock::Sandbox, graph::Frame, sync};

sync::thread_local! {
    static CURRENT: Cell<*const Scope<'static>> = const { Cell::new(ptr::null()) };
}

/// What a helper wants of the call that it makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// An ordinary call.
    Call,
    /// Run the body and leave the cache alone.
    Bypass,
    /// Run the body and replace the result.
    Refresh,
    /// Tell what a call would do.
    Explain,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Scope<'a> {
    pub(crate) session: Option<&'a Arc<State>>,
    pub(crate) frame: Option<&'a Arc<Frame>>,
    pub(crate) sandbox: Option<&'a Arc<Sandbox>>,
    /// For calls made directly in this scope of the function whose static has this address.
    pub(crate) intent: Option<(usize, Intent)>,
    outer: Option<&'a Scope<'a>>,
}

/// The parts of a scope, owned. Those that are `None` are taken from wherever it is entered.
#[derive(Clone, Default)]
pub(crate) struct Context {
    pub(crate) session: Option<Arc<State>>,
    pub(crate) frame: Option<Arc<Frame>>,
    pub(crate) sandbox: Option<Arc<Sandbox>>,
    pub(crate) intent: Option<(usize, Intent)>,
}

#[inline]
pub(crate) fn is_empty() -> bool {
    CURRENT.with(Cell::get).is_null()
}

#[inline]
pub(crate) fn with<T>(look: impl FnOnce(&Scope<'_>) -> T) -> T {
    // SAFETY: the pointer is set only by `Context::enter`, to a scope that outlives the call which
    // it makes. We are within that call, and the reference can't leave `look`.
    let current = unsafe { CURRENT.with(Cell::get).as_ref() };
    look(current.unwrap_or(&Scope::default()))
}

impl<'a> Scope<'a> {
    /// This scope and all that the thread has entered on its way here.
    pub(crate) fn and_outer(&'a self) -> impl Iterator<Item = &'a Scope<'a>> {
        iter::successors(Some(self), |scope| scope.outer)
    }

    pub(crate) fn context(&self) -> Context {
        Context {
            session: self.session.cloned(),
            frame: self.frame.cloned(),
            sandbox: self.sandbox.cloned(),
            intent: None,
        }
    }
}

impl Context {
    #[inline]
    pub(crate) fn enter<T>(&self, run: impl FnOnce() -> T) -> T {
        struct Leave(*const Scope<'static>);
        impl Drop for Leave {
            #[inline]
            fn drop(&mut self) {
                CURRENT.with(|current| current.set(self.0));
            }
        }
        let leave = Leave(CURRENT.with(Cell::get));
        // SAFETY: as in `with`; the new scope ends before this call does.
        let scope = self.within(unsafe { leave.0.as_ref() });
        CURRENT.with(|current| current.set(ptr::from_ref(&scope).cast()));
        let result = run();
        drop(leave);
        result
    }

    fn within<'a>(&'a self, outer: Option<&'a Scope<'a>>) -> Scope<'a> {
        let around = outer.copied().unwrap_or_default();
        let frame = match (&self.frame, around.frame) {
            // A context brought into a call that descends from it: that call is the one reading.
            (Some(own), Some(inner)) if !own.is_child_of(inner) && inner.is_within(own) => {
                Some(inner)
            }
            (own, around) => own.as_ref().or(around),
        };
        let session = self.session.as_ref().or(around.session);
        if let Some(frame) = frame
            && session.is_some_and(|session| session.kind == super::state::Kind::Isolated)
            && !around
                .session
                .zip(session)
                .is_some_and(|(a, b)| Arc::ptr_eq(a, b))
            && self.frame.is_none()
        {
            // What an isolated session reads may never be committed.
            frame.spoil();
        }
        let sandbox = self.sandbox.as_ref().or(around.sandbox);
        Scope {
            session,
            frame,
            sandbox,
            intent: self.intent,
            outer,
        }
    }
}

pin_project_lite::pin_project! {
    /// A future that enters a context whenever it is polled.
    #[must_use = "futures do nothing unless awaited"]
    pub struct Scoped<F> {
        context: Context,
        #[pin]
        future: F,
    }
}

impl<F> Scoped<F> {
    pub(crate) fn new(context: Context, future: F) -> Self {
        Self { context, future }
    }
}

impl<F: Future> Future for Scoped<F> {
    type Output = F::Output;

    fn poll(
        self: std::pin::Pin<&mut Self>,
        cx: &mut std::task::Context<'_>,
    ) -> std::task::Poll<F::Output> {
        let this = self.project();
        this.context.enter(|| this.future.poll(cx))
    }
}
