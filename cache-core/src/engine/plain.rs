//! The miss of a plain call: a sync one with nothing but a key, whose key has no entry and no run.
//!
//! Most misses of a recursion are such, and building a [`Call`] would take longer than their bodies.
//! So a plain run begins without one, in room that an earlier run on its thread has left. It judges
//! no entry and waits for nobody. It becomes a [`Run`], and is committed like any other, if its body
//! reads anything or gives no value, something was invalidated meanwhile, or it heads a recursion.

use std::{
    any::Any,
    cell::RefCell,
    mem::{ManuallyDrop, MaybeUninit, needs_drop},
    ptr::NonNull,
    sync::Arc,
    time::Duration,
};

use super::{Call, Run};
use crate::{
    base::{
        cause::Cause,
        clock::{self, COARSE_LAG, NEVER, Time},
        dyn_key::DynKey,
        shared::Shared,
    },
    graph::{Entry, EntryHeader, InnerCall},
    session::{
        Frame, SessionKind, SessionRef,
        scope::{Scope, SessionFor},
    },
    table::{Table, flights::FlightOutcome},
};

/// A thread keeps the room of this many runs.
const MAX_SPARE: usize = 256;
/// From this `ttl` on, the few milliseconds that the coarse clock takes off it don't matter.
const LONG_TTL: Duration = Duration::from_secs(60);

std::thread_local! {
    #[allow(clippy::vec_box, reason = "a run must stay in place while it is out of the list")]
    static SPARE: RefCell<Vec<Box<State>>> = const { RefCell::new(Vec::new()) };
}

/// A plain run whose scope is the thread's.
pub(crate) struct PlainRun(NonNull<State>);

struct State {
    table: &'static Table,
    key: Option<Arc<dyn DynKey>>,
    /// Such a key is dropped with its run. Any other is left for the next run to overwrite.
    key_owns_memory: bool,
    frame: Arc<Frame>,
    /// The session of an outermost call. Any other borrows its caller's.
    own_session: Option<SessionRef>,
    generation: u64,
    has_flight: bool,
    cause: Cause,
    began: Time,
    timed_runs: Option<u64>,
    scope: MaybeUninit<Scope<'static>>,
}

impl Call {
    /// Lets later calls of this function be plain, if its settings allow. Its terms must be the
    /// same for every call.
    pub(crate) fn allow_plain_runs(&mut self) {
        let settings = &self.table.settings;
        let is_plain = settings.jitter.is_zero()
            && settings.idle.is_none()
            && !settings.has_byte_budget()
            && self.table.audit_share == 0.0;
        if is_plain && self.uses_cache() {
            let _ = self.table.plain_ttl.set(self.terms.ttl);
        }
    }
}

impl PlainRun {
    /// Claims the key and enters the body's scope, if the call is plain.
    ///
    /// # Safety
    /// The run must be ended or dropped before `scope` is left.
    #[inline]
    pub(crate) unsafe fn begin<K: DynKey>(
        table: &'static Table,
        hash: u64,
        scope: &Scope<'_>,
        key: impl FnOnce() -> K,
    ) -> Option<Self> {
        if !may_take_short_cut(table, hash, scope) {
            return None;
        }
        let (key, mut state) = (key(), State::spare(table));
        match state
            .key
            .as_mut()
            .and_then(Arc::get_mut)
            .and_then(|old| (old as &mut dyn Any).downcast_mut())
        {
            Some(old) => *old = key,
            None => state.key = Some(Arc::new(key)),
        }
        state.key_owns_memory = needs_drop::<K>();
        // SAFETY: as for this function.
        unsafe { state.claim(table, hash, scope) }
    }

    /// Ends the run with the entry that `make` gives. If the body did more than compute, or there
    /// is no `make`, it gives the run to commit.
    #[inline]
    pub(crate) fn end(
        self,
        make: Option<impl FnOnce(EntryHeader, &dyn DynKey) -> Entry>,
    ) -> Option<Run> {
        let header = make
            .as_ref()
            .and_then(|_| self.state().frame.close_if_blank(is_far));
        match make.zip(header) {
            Some((make, header)) => {
                let state = self.leave();
                let entry = make(header, &**state.key());
                state.keep(entry);
                None
            }
            None => Some(self.leave().into_run()),
        }
    }

    #[inline]
    fn state(&self) -> &State {
        // SAFETY: the run owns it.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn leave(self) -> Box<State> {
        // SAFETY: the run is not dropped.
        unsafe { ManuallyDrop::new(self).take() }
    }

    /// # Safety
    /// Only once.
    #[inline]
    unsafe fn take(&mut self) -> Box<State> {
        // SAFETY: `claim` wrote the scope, and leaked the box.
        unsafe {
            self.state().scope.assume_init_ref().leave();
            Box::from_raw(self.0.as_ptr())
        }
    }
}

/// A body that panics ends as any other call's does.
impl Drop for PlainRun {
    fn drop(&mut self) {
        // SAFETY: `leave` doesn't drop the run.
        drop(unsafe { self.take() }.into_run());
    }
}

#[inline]
fn may_take_short_cut(table: &Table, hash: u64, scope: &Scope<'_>) -> bool {
    let outermost = || scope.frame?.outermost_call_of(table.address());
    table.plain_ttl.get().is_some()
        && scope.is_plain()
        && !table.memory.has_hash(hash)
        && (!table.has_store || table.log.is_current())
        && outermost().is_none_or(|it| !it.has_private_results())
}

#[inline]
fn is_far(deadline: Time) -> bool {
    deadline == NEVER || clock::coarse() < deadline.saturating_sub(COARSE_LAG)
}

impl State {
    #[inline]
    fn spare(table: &'static Table) -> Box<Self> {
        let spare = SPARE.try_with(|spare| spare.borrow_mut().pop());
        spare.ok().flatten().unwrap_or_else(|| Self::new(table))
    }

    #[inline]
    fn key(&self) -> &Arc<dyn DynKey> {
        self.key.as_ref().expect("`begin` sets it")
    }

    #[cold]
    fn new(table: &'static Table) -> Box<Self> {
        Box::new(Self {
            table,
            key: None,
            key_owns_memory: false,
            frame: Frame::new(
                None,
                Shared::Static(&table.identity),
                (0, 0),
                Box::default(),
            ),
            own_session: None,
            generation: 0,
            has_flight: false,
            cause: Cause::NeverComputed,
            began: 0,
            timed_runs: None,
            scope: MaybeUninit::uninit(),
        })
    }

    /// # Safety
    /// As for [`PlainRun::begin`].
    #[inline(never)]
    unsafe fn claim(
        mut self: Box<Self>,
        table: &'static Table,
        hash: u64,
        around: &Scope<'_>,
    ) -> Option<PlainRun> {
        let ttl = *table.plain_ttl.get()?;
        (self.table, self.timed_runs) = (table, table.counters.sample());
        self.began = match ttl {
            None if self.timed_runs.is_none() => 0,
            Some(ttl) if self.timed_runs.is_none() && ttl >= LONG_TTL => clock::coarse(),
            _ => clock::now(),
        };
        let deadline = ttl.map_or(NEVER, |ttl| clock::after(self.began, ttl));
        Arc::get_mut(&mut self.frame)?.reuse(
            around.frame,
            &table.identity,
            (table.address(), hash),
            deadline,
        );
        if table
            .flights
            .start((hash, self.key()), &[], &self.frame)
            .is_some()
        {
            return None;
        }
        self.has_flight = true;
        // A run may end between a look and a claim, so the last look comes after the claim.
        match table.memory.get(hash, &**self.key()) {
            Err(cause) => self.cause = cause,
            Ok(entry) => {
                self.end_flight(|| FlightOutcome::Result(entry));
                return None;
            }
        }
        self.frame.list_if_keyed();
        table.note_miss(self.cause);
        if around.session.is_none() {
            self.own_session = Some(SessionRef::new(SessionKind::Implicit));
        }
        let state = NonNull::from(Box::leak(self));
        // SAFETY: the state stays in place until the scope is left, and the caller's scope is left
        // after that. So the scope may borrow from both, and be kept in the state.
        unsafe {
            let state = state.as_ptr();
            let session = around
                .session
                .or((*state).own_session.as_ref())
                .unwrap_unchecked();
            (*state).generation = session.generation();
            let scope = around.of_plain_body(&*std::ptr::from_ref(session), &(*state).frame);
            (*state).scope.write(scope).enter_until();
        }
        Some(PlainRun(state))
    }

    #[inline(never)]
    fn keep(mut self: Box<Self>, entry: Entry) {
        let (table, frame) = (self.table, &self.frame);
        if let Some(runs) = self.timed_runs {
            table
                .counters
                .note_run_time(clock::now().saturating_sub(self.began), runs);
        }
        let call = InnerCall {
            of: &table.identity,
            header: &entry.header,
            oldest_read: NEVER,
            parameters: &[],
        };
        frame
            .parent
            .as_ref()
            .inspect(|caller| caller.add_call(call));
        table.remember_for(frame, &entry, 0, NEVER);
        self.end_flight(|| FlightOutcome::Result(entry));
        self.own_session = None;
        if self.key_owns_memory {
            self.key = None;
        }
        // A waiter or a `CallContext` may still have the frame.
        if Arc::get_mut(&mut self.frame).is_some_and(Frame::detach) {
            let _surplus = SPARE.try_with(|spare| {
                let mut spare = spare.borrow_mut();
                if spare.len() < MAX_SPARE {
                    spare.push(self);
                    None
                } else {
                    Some(self)
                }
            });
        }
    }

    #[inline]
    fn end_flight(&mut self, outcome: impl FnOnce() -> FlightOutcome) {
        self.has_flight = false;
        self.table
            .flights
            .end(self.frame.hash(), &self.frame, outcome);
    }

    #[cold]
    fn into_run(mut self) -> Run {
        let session = self.own_session.take().unwrap_or_else(|| {
            // SAFETY: `claim` wrote the scope with its caller's session, whose scope is not left yet.
            let borrowed = unsafe { (*self.scope.as_ptr()).session };
            borrowed.expect("a body has a session").clone()
        });
        let (table, key, frame) = (self.table, self.key().clone(), self.frame.clone());
        self.has_flight = false;
        frame
            .parent
            .as_ref()
            .inspect(|caller| caller.begin_inner_call());
        let (hash, session) = (
            frame.hash(),
            ((session, self.generation), SessionFor::Nobody),
        );
        let mut call = Call::in_frame(
            frame,
            Shared::Static(table),
            (key, hash),
            &Scope::default(),
            session,
        );
        call.terms.ttl = table.plain_ttl.get().copied().flatten();
        let progress = &mut call.progress;
        (progress.reason, progress.flight) = (self.cause.into(), Some(hash));
        (progress.began, progress.timed_runs) = (self.began, self.timed_runs);
        Run(call)
    }
}

/// A key's `Eq` or a value's `Clone` may panic while the flight is ours.
impl Drop for State {
    fn drop(&mut self) {
        if self.has_flight {
            self.frame
                .parent
                .as_ref()
                .inspect(|caller| caller.set_uncacheable());
            self.end_flight(|| FlightOutcome::Abandoned);
        }
    }
}
