//! The session and the running call that surround the code on this thread, now.
//!
//! A future enters its scope for each poll and leaves it afterwards, so tasks never see each other's.
//! Other work can still run on a thread in the middle of a scope: a job that a pool's thread steals,
//! or a task that `block_on` polls. [`Scope::session_for_call`] keeps the session from those.

use std::{
    cell::Cell,
    iter,
    pin::Pin,
    ptr,
    sync::{Arc, OnceLock},
    task::{self, Poll},
};

use super::{Frame, SessionKind, SessionRef, Transaction};
use crate::{
    base::{clock::TestTime, host, sync},
    graph::Identity,
};

sync::thread_local! {
    static CURRENT: Cell<*const Scope<'static>> = const { Cell::new(ptr::null()) };
    /// The function whose runs have begun within `CURRENT` and have yet to enter their scopes.
    static DEFERRED: Cell<Option<&'static dyn Defers>> = const { Cell::new(None) };
}

/// A function whose runs may put off their scopes until something looks at the thread's.
pub(crate) trait Defers {
    fn enter_deferred(&self);
}

/// What is wanted of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// An ordinary call.
    Call,
    /// Run the body and leave the cache alone.
    Bypass,
    /// Invalidate the result, and run the body.
    Refresh,
    /// Run the body while others get the old result, and then replace that.
    Prime,
    /// The same for a result that is due for a refresh, unless another process is at it.
    Renew,
    /// Give the result if there is a valid one, and never run the body.
    Peek,
    /// Tell what a call would do.
    Explain,
}

/// Where an answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Session,
    Memory,
    Store,
}

/// What a helper wants of the call that it makes, and what it learns from it.
pub(crate) struct HelperCall {
    pub(crate) function: &'static Identity,
    pub(crate) intent: Intent,
    pub(crate) hit: OnceLock<Tier>,
}

impl HelperCall {
    pub(crate) fn is_for(&self, function: &Identity) -> bool {
        ptr::eq(self.function, function)
    }
}

/// The parts of a scope, owned. Those that are `None` are taken from wherever it is entered.
#[derive(Clone, Default)]
pub(crate) struct Context {
    pub(crate) session: Option<SessionRef>,
    pub(crate) frame: Option<Arc<Frame>>,
    pub(crate) mode: Option<Arc<Mode>>,
    /// For calls made directly in this scope.
    pub(crate) helper: Option<Arc<HelperCall>>,
}

/// What few scopes have. It passes on to all scopes within them.
#[derive(Clone, Default)]
pub(crate) struct Mode {
    pub(crate) clock: Option<Arc<TestTime>>,
    pub(crate) transaction: Option<Arc<Transaction>>,
    /// This is part of a refresh, so results that are due are not good enough.
    pub(crate) renews: bool,
    /// How many audits are running, one within the other.
    pub(crate) audits: u8,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Scope<'a> {
    pub(crate) session: Option<&'a SessionRef>,
    pub(crate) frame: Option<&'a Arc<Frame>>,
    pub(crate) mode: Option<&'a Arc<Mode>>,
    pub(crate) helper: Option<&'a Arc<HelperCall>>,
    entered_by: EnteredBy,
    /// The async task that was running when the session was entered.
    task: Option<host::TaskId>,
    outer: Option<&'a Scope<'a>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum EnteredBy {
    /// `Session::run`, `CallContext::scope` and the like.
    #[default]
    User,
    SyncBody,
    AsyncBody,
}

/// Which session a call may use.
#[derive(Clone, Copy)]
pub(crate) enum SessionFor<'a> {
    /// None. The call makes one for itself.
    Nobody,
    ThisCall(&'a SessionRef),
    /// The call may be a stolen job, so it reads its versions afresh. Its body stays in this session.
    BodyOnly(&'a SessionRef),
}

#[inline(always)]
pub(crate) fn is_empty() -> bool {
    CURRENT.with(Cell::get).is_null() & DEFERRED.with(Cell::get).is_none()
}

#[inline(always)]
pub(crate) fn defer(function: Option<&'static dyn Defers>) {
    DEFERRED.with(|deferred| deferred.set(function));
}

#[inline(always)]
pub(crate) fn is_deferred_by(function: &impl Defers) -> bool {
    DEFERRED
        .with(Cell::get)
        .is_some_and(|it| ptr::addr_eq(it, function))
}

/// The innermost scope, once all that were deferred have been entered.
#[inline(always)]
fn current() -> *const Scope<'static> {
    #[cold]
    #[inline(never)]
    fn enter_deferred() {
        DEFERRED.with(Cell::take).inspect(|it| it.enter_deferred());
    }
    if DEFERRED.with(Cell::get).is_some() {
        enter_deferred();
    }
    CURRENT.with(Cell::get)
}

#[inline(always)]
pub(crate) fn with<T>(look: impl FnOnce(&Scope<'_>) -> T) -> T {
    static EMPTY: Scope<'static> = Scope {
        session: None,
        frame: None,
        mode: None,
        helper: None,
        entered_by: EnteredBy::User,
        task: None,
        outer: None,
    };
    // SAFETY: the pointer is set only by `Scope::enter_until`, to a scope that stays in place until
    // it is left. It can't be left during `look`, and the reference can't leave `look`.
    look(unsafe { current().as_ref() }.unwrap_or(&EMPTY))
}

/// Makes the running cached call, if any, uncacheable.
#[cold]
pub(crate) fn set_uncacheable() {
    with(|scope| scope.frame.map(Frame::set_uncacheable));
}

impl<'a> Scope<'a> {
    /// This scope and all that the thread has entered on its way here.
    pub(crate) fn and_outer(&'a self) -> impl Iterator<Item = &'a Scope<'a>> {
        iter::successors(Some(self), |scope| scope.outer)
    }

    #[inline]
    pub(crate) fn clock(&self) -> Option<&'a Arc<TestTime>> {
        self.mode?.clock.as_ref()
    }

    /// What is mixed into the hash of each key, so that each test clock has results of its own.
    #[inline]
    pub(crate) fn salt(&self) -> u64 {
        self.clock().map_or(0, |clock| clock.salt)
    }

    #[inline]
    pub(crate) fn transaction(&self) -> Option<&'a Arc<Transaction>> {
        self.mode?.transaction.as_ref().filter(|it| it.is_open())
    }

    /// What is wanted of a call of `function` that asks for `own` itself.
    #[inline]
    pub(crate) fn intent_for(&self, function: &Identity, own: Intent) -> Intent {
        self.helper
            .filter(|helper| own == Intent::Call && helper.is_for(function))
            .map_or(own, |helper| helper.intent)
    }

    /// The session, unless another task than the one that entered it is running now.
    #[inline]
    pub(crate) fn own_session(&self) -> Option<&'a SessionRef> {
        self.session
            .filter(|it| it.kind == SessionKind::Isolated || self.task == host::current_task())
    }

    #[inline]
    pub(crate) fn session_for_call(&self, is_async: bool) -> SessionFor<'a> {
        let Some(session) = self.own_session() else {
            return SessionFor::Nobody;
        };
        let is_implicit = session.kind == SessionKind::Implicit;
        let is_in_body = is_implicit || self.entered_by != EnteredBy::User;
        if is_implicit && is_async && self.entered_by == EnteredBy::SyncBody {
            // Some executor runs within the body, and it may have other tasks.
            SessionFor::Nobody
        } else if is_in_body && session.kind != SessionKind::Isolated && host::is_pool_thread() {
            SessionFor::BodyOnly(session)
        } else {
            SessionFor::ThisCall(session)
        }
    }

    pub(crate) fn context(&self) -> Context {
        Context {
            session: self.own_session().cloned(),
            frame: self.frame.cloned(),
            mode: self.mode.cloned(),
            helper: None,
        }
    }

    /// The scope of a cached body that runs in `task`.
    #[inline]
    pub(crate) fn of_body(
        session: &'a SessionRef,
        frame: &'a Arc<Frame>,
        mode: Option<&'a Arc<Mode>>,
        entered_by: EnteredBy,
        task: Option<host::TaskId>,
    ) -> Self {
        let (session, frame) = (Some(session), Some(frame));
        Self {
            session,
            frame,
            mode,
            helper: None,
            entered_by,
            task,
            outer: None,
        }
    }

    /// Whether this is no scope at all, or a cached body on its own thread and task, in no session
    /// of the user's and no mode.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.mode.is_none()
            && self.helper.is_none()
            && match self.session {
                None => self.frame.is_none(),
                Some(session) => {
                    session.kind == SessionKind::Implicit
                        && self.entered_by != EnteredBy::User
                        && self.task == host::current_task()
                }
            }
    }

    /// Makes this the thread's scope until [`Self::leave`].
    ///
    /// # Safety
    /// Until then it must not move or be changed, and what it borrows must live. Scopes must be left
    /// on their own thread, in the reverse order of entering.
    #[inline]
    pub(crate) unsafe fn enter_until(&mut self) {
        // SAFETY: the outer scope is left after this one.
        self.outer = unsafe { current().as_ref() };
        CURRENT.with(|current| current.set(ptr::from_ref(self).cast()));
    }

    #[inline]
    pub(crate) fn leave(&self) {
        let outer = self.outer.map_or(ptr::null(), ptr::from_ref);
        CURRENT.with(|current| current.set(outer.cast()));
    }

    #[inline]
    pub(crate) fn enter<T>(mut self, run: impl FnOnce() -> T) -> T {
        struct Leave<'a, 'b>(&'a Scope<'b>);
        impl Drop for Leave<'_, '_> {
            #[inline]
            fn drop(&mut self) {
                self.0.leave();
            }
        }
        // SAFETY: it is borrowed until the guard leaves it, also if `run` panics.
        unsafe { self.enter_until() };
        let _leave = Leave(&self);
        run()
    }
}

impl Context {
    /// A context with the present mode, changed.
    pub(crate) fn with_mode(change: impl FnOnce(&mut Mode)) -> Self {
        let mut mode = with(|scope| scope.mode.map(|mode| Mode::clone(mode)).unwrap_or_default());
        change(&mut mode);
        Self {
            mode: Some(Arc::new(mode)),
            ..Self::default()
        }
    }

    #[inline]
    pub(crate) fn enter<T>(&self, run: impl FnOnce() -> T) -> T {
        with(|around| {
            let merged = self.merged_mode(around);
            self.within(around, merged.as_ref()).enter(run)
        })
    }

    /// Its own mode with what only the one around it has, if there are two.
    #[inline]
    fn merged_mode(&self, around: &Scope<'_>) -> Option<Arc<Mode>> {
        let (own, outer) = self
            .mode
            .as_ref()
            .zip(around.mode)
            .filter(|(a, b)| !Arc::ptr_eq(a, b))?;
        Some(Arc::new(Mode {
            clock: own.clock.clone().or_else(|| outer.clock.clone()),
            transaction: around.transaction().or(own.transaction.as_ref()).cloned(),
            ..Mode::clone(own)
        }))
    }

    fn within<'a>(&'a self, around: &Scope<'a>, merged: Option<&'a Arc<Mode>>) -> Scope<'a> {
        let frame = match (&self.frame, around.frame) {
            // A context brought into a call that descends from it: that call is the one reading.
            (Some(own), Some(inner)) if !own.is_child_of(inner) && inner.is_within(own) => {
                Some(inner)
            }
            (own, around) => own.as_ref().or(around),
        };
        if let (Some(session), Some(frame), None) = (&self.session, frame, &self.frame)
            && session.kind == SessionKind::Isolated
            && around.session.is_none_or(|around| !around.is(session))
        {
            // What an isolated session reads may never be committed.
            frame.set_uncacheable();
        }
        let (session, entered_by, task) = match &self.session {
            Some(session) => (Some(session), EnteredBy::User, host::current_task()),
            None => (around.session, around.entered_by, around.task),
        };
        let mode = merged.or(self.mode.as_ref()).or(around.mode);
        Scope {
            session,
            frame,
            mode,
            helper: self.helper.as_ref(),
            entered_by,
            task,
            outer: None,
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

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.context.enter(|| this.future.poll(cx))
    }
}
