//! The miss of a plain call: a sync one with nothing but a key, whose key has no entry and no run.
//!
//! Most misses of a recursion are such, and building a [`Call`] would take longer than their bodies.
//! So a plain run is *deferred*: it has a flight and an unfilled entry, but no frame, session or
//! scope. If its body only computes, the entry is filled and kept. As soon as anything asks for the
//! thread's scope, the deferred runs become ordinary [`Run`]s, and are committed as those are.
//!
//! A deferred run judges no entry, waits for nobody, and runs no code of the user's under a lock.

use std::{any::Any, cell::RefCell, marker::PhantomData, mem, time::Duration};

use smallvec::smallvec;

use super::{Call, Entered, Run, fetch};
use crate::{
    base::{
        cause::Cause,
        clock::{self, NEVER, Time},
        dyn_key::DynKey,
        host,
        shared::Shared,
        sync,
    },
    graph::{Entry, EntryHeader, ReadSet, Unfilled, Validity},
    memory, revision,
    session::{
        SessionKind, SessionRef,
        scope::{self, Defers, Scope, SessionFor},
    },
    table::{Table, flights::FlightOutcome},
};

/// From this `ttl` on, the few milliseconds that the coarse clock takes off it don't matter.
const LONG_TTL: Duration = Duration::from_secs(60);
/// A thread keeps the room of this many runs.
const MAX_SPARE: usize = 256;

sync::thread_local! {
    static STACK: RefCell<Stack> = RefCell::default();
}

/// The thread's plain runs, outermost first. Those that are deferred are calls of one function,
/// each made by the one before.
#[derive(Default)]
struct Stack {
    entered: Vec<Entered>,
    deferred: Vec<Deferred>,
    /// Results that the deferred runs' recursion keeps.
    pinned: Vec<Entry>,
}

struct Deferred {
    table: &'static Table,
    entry: Unfilled,
    nesting: Nesting,
    cause: Cause,
    began: Time,
    timed_runs: Option<u8>,
}

#[derive(Clone, Copy)]
struct Nesting {
    task: Option<host::TaskId>,
    caller: CalledFrom,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CalledFrom {
    /// No call of the same function.
    Outside,
    /// A call of the same function, or one below that, which has its frame.
    Recursion,
    /// The deferred run before it.
    Deferred,
}

/// The thread's innermost plain run.
pub(crate) struct PlainRun(PhantomData<*const ()>);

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
    /// Claims the key, if the call is plain.
    ///
    /// # Safety
    /// The run must be ended or dropped before any earlier run ends or any present scope is left.
    #[inline]
    pub(crate) unsafe fn begin<K: DynKey, V: Any>(
        table: &'static Table,
        hash: u64,
        key: impl FnOnce() -> K,
    ) -> Option<Self> {
        let ttl = *table.plain_ttl.get()?;
        let nesting = Nesting::of_call(table, hash)?;
        let header = EntryHeader::new(hash, 0, NEVER, None);
        let entry = Unfilled::new::<K, V>(header, key());
        claim(table, ttl, nesting, entry).then(|| Self(PhantomData))
    }

    /// Ends the run and keeps a copy of `value`. If the body did more than compute, or gave no
    /// value, it gives the run to commit.
    #[inline]
    pub(crate) fn end<K: DynKey + Clone, V: Any + Clone + Send + Sync>(
        self,
        value: Option<&V>,
    ) -> Option<Run> {
        let mut copy = value.filter(|_| is_ready()).cloned();
        mem::forget(self);
        let has_copy = copy.is_some();
        let fill =
            &mut |entry: Unfilled| entry.fill::<K, V>(copy.take().expect("it is filled once"));
        let run = (!(has_copy && keep(fill))).then(leave);
        // If this panics after the return value is made, that is never dropped.
        drop(copy);
        run
    }
}

/// A body that panics ends as any other call's does.
impl Drop for PlainRun {
    fn drop(&mut self) {
        drop(leave());
    }
}

/// Makes a run that was deferred depend on a result of its own function, if that takes no frame.
#[inline(always)]
pub(super) fn add_own_result(table: &Table, header: &EntryHeader) -> bool {
    #[inline(never)]
    fn expire_at(time: Time) -> bool {
        STACK.with(|stack| stack.borrow_mut().expire_at(time))
    }
    header.dependencies.is_none()
        && !table.identity.is_keyed
        && (header.deadline == NEVER || expire_at(header.deadline))
}

impl Nesting {
    fn is_first(self) -> bool {
        self.caller != CalledFrom::Deferred
    }

    fn is_recursive(self) -> bool {
        self.caller != CalledFrom::Outside
    }

    /// Where a call that is made now stands, if it may be plain.
    #[inline(never)]
    fn of_call(table: &Table, hash: u64) -> Option<Self> {
        (!table.has_store || table.log.is_current()).then_some(())?;
        // A waiter for the caller's run must see if this key is invalidated, which takes a frame.
        let (may_be_inner, task) = (!table.identity.is_keyed, host::current_task());
        let last = STACK.try_with(|stack| stack.borrow().deferred.last().map(|it| it.nesting));
        if let Some(last) = last.ok()?
            && scope::is_deferred_by(table)
            && may_be_inner
            && last.task == task
        {
            return Some(Self {
                task,
                caller: CalledFrom::Deferred,
            });
        }
        // It may yet be a hit, which must not copy its key.
        table
            .memory
            .peek_header(&memory::pin(), hash)
            .is_none()
            .then_some(())?;
        scope::with(|scope| {
            let outermost = scope
                .frame
                .and_then(|it| it.outermost_call_of(table.address()));
            let is_plain = scope.is_plain()
                && (may_be_inner || scope.frame.is_none())
                && outermost.is_none_or(|it| !it.has_private_results());
            let caller = outermost.map_or(CalledFrom::Outside, |_| CalledFrom::Recursion);
            is_plain.then_some(Self { task, caller })
        })
    }
}

#[inline(never)]
fn claim(
    table: &'static Table,
    ttl: Option<Duration>,
    nesting: Nesting,
    mut entry: Unfilled,
) -> bool {
    // The key's `Clone` may have made cached calls, and so entered the scope.
    if !(nesting.is_first() || scope::is_deferred_by(table)) {
        return false;
    }
    let mut memory = table.memory.lock();
    // If the run were dated before its claim, one invalidation could cost two runs.
    entry.header_mut().validity = Validity::new(revision::now());
    let cause = memory.absence(entry.header().hash);
    // SAFETY: the entry goes onto the stack, and `keep` and `into_run` take its flight out first.
    let cause = cause.filter(|_| unsafe { memory.flights().start_plain(&entry) });
    drop(memory);
    let Some(cause) = cause else { return false };

    let timed_runs = table.counters.sample();
    let began = match ttl {
        None if timed_runs.is_none() => 0,
        Some(ttl) if timed_runs.is_none() && ttl >= LONG_TTL => clock::coarse(),
        _ => clock::now(),
    };
    STACK.with(|stack| {
        let stack = &mut *stack.borrow_mut();
        stack.deferred.push(Deferred {
            table,
            entry,
            nesting,
            cause,
            began,
            timed_runs,
        });
        if let Some(ttl) = ttl {
            stack.expire_at(clock::after(began, ttl));
        }
    });
    scope::defer(Some(table));
    // A subscriber may panic, or make cached calls.
    let run = PlainRun(PhantomData);
    table.note_miss(cause);
    mem::forget(run);
    true
}

/// Whether the innermost run is deferred, and has no recursion to end.
#[inline]
fn is_ready() -> bool {
    STACK.with(|stack| stack.borrow().ready().is_some())
}

/// Ends the innermost run with the entry that `fill` gives, if it needs no commit.
#[inline(never)]
fn keep(fill: &mut dyn FnMut(Unfilled) -> Entry) -> bool {
    STACK.with(|stack| {
        let mut stack = stack.borrow_mut();
        let Some(&Deferred {
            table, ref entry, ..
        }) = stack.ready()
        else {
            return false;
        };
        let (hash, deadline) = (entry.header().hash, entry.header().deadline);
        let is_far = deadline == NEVER || clock::is_far(deadline);
        if !(is_far && entry.header().is_valid(&table.identity)) {
            return false;
        }
        let mut memory = table.memory.lock();
        let Some(run) = stack.deferred.pop_if(|_| !memory.has_hash(hash)) else {
            return false;
        };
        let flight = memory.flights().take_plain(&run.entry);
        let (entry, is_first) = (fill(run.entry), run.nesting.is_first());
        let is_pinned = run.nesting.is_recursive() && table.settings.pins_recursion();
        if is_first {
            stack.deferred.shrink_to(MAX_SPARE);
            scope::defer(None);
        } else {
            stack.expire_at(deadline);
            stack.pinned.extend(is_pinned.then(|| entry.clone()));
        }
        drop(stack);
        let has_caller = is_first && !scope::is_empty();
        let has_waiters = flight.as_ref().is_some_and(|it| it.waiters().is_some());
        let shown = (has_caller || has_waiters).then(|| entry.clone());
        let _garbage = memory.add(entry, is_pinned);

        if deadline != NEVER {
            table.note_expiry(table.hard_expiry(deadline));
        }
        if let Some(runs) = run.timed_runs {
            let time = clock::now().saturating_sub(run.began);
            table
                .counters
                .note_run_time(time, runs, run.nesting.is_recursive());
        }
        if let Some(entry) = shown {
            if has_caller {
                scope::with(|scope| {
                    fetch::report(scope, table, &entry.header, NEVER);
                    if let Some(caller) = scope.frame.filter(|_| is_pinned) {
                        table.keep_pinned(caller, smallvec![entry.clone()]);
                    }
                });
            }
            flight
                .into_iter()
                .for_each(|it| it.end(|| FlightOutcome::Result(entry.clone())));
        }
        true
    })
}

/// Leaves the scope of the innermost run, which has to be entered first if it is deferred.
#[inline(never)]
fn leave() -> Run {
    scope::with(|_| ());
    let entered = STACK.with(|stack| {
        let entered = &mut stack.borrow_mut().entered;
        if entered.len() == 1 {
            entered.shrink_to(MAX_SPARE);
        }
        entered.pop()
    });
    entered.expect("each plain run ends once").leave()
}

impl Stack {
    #[inline]
    fn ready(&self) -> Option<&Deferred> {
        let run = self.deferred.last();
        run.filter(|run| !run.nesting.is_first() || self.pinned.is_empty())
    }

    /// Brings the deadline of the innermost run forward. Returns `false` if that is not deferred.
    #[inline]
    fn expire_at(&mut self, time: Time) -> bool {
        let header = self.deferred.last_mut().map(|run| run.entry.header_mut());
        header
            .map(|it| it.deadline = it.deadline.min(time))
            .is_some()
    }
}

/// A body that calls `process::exit` ends its thread's locals, but no run. Flights and scopes still
/// point into those.
impl Drop for Stack {
    fn drop(&mut self) {
        if !self.deferred.is_empty() {
            scope::defer(None);
        }
        self.deferred.drain(..).for_each(mem::forget);
        self.entered.drain(..).for_each(mem::forget);
    }
}

impl Defers for Table {
    fn enter_deferred(&self) {
        let (mut runs, pinned) = STACK.with(|stack| {
            let stack = &mut *stack.borrow_mut();
            (mem::take(&mut stack.deferred), mem::take(&mut stack.pinned))
        });
        for run in runs.drain(..) {
            let task = run.nesting.task;
            let run = scope::with(|around| run.into_run(around));
            // SAFETY: the scope lasts until its `PlainRun` ends, which is in order. Nothing was
            // entered since the run began, or that would have come here first.
            let entered = unsafe { run.enter_in(task) };
            STACK.with(|stack| stack.borrow_mut().entered.push(entered));
        }
        runs.shrink_to(MAX_SPARE);
        STACK.with(|stack| stack.borrow_mut().deferred = runs);
        if !pinned.is_empty() {
            scope::with(|scope| {
                scope
                    .frame
                    .map(|frame| self.keep_pinned(frame, pinned.into()))
            });
        }
    }
}

impl Deferred {
    fn into_run(self, around: &Scope<'_>) -> Run {
        let (table, header) = (self.table, self.entry.header());
        let (hash, mut reads) = (header.hash, ReadSet::new());
        (reads.started, reads.deadline) = (header.validity.verified_at(), header.deadline);
        let session = around.session.cloned();
        let session = session.unwrap_or_else(|| SessionRef::new(SessionKind::Implicit));
        let generation = session.generation();

        let mut memory = table.memory.lock();
        let flight = memory.flights().take_plain(&self.entry);
        let key = (self.entry.into_key(), hash);
        let session = ((session, generation), SessionFor::Nobody);
        let mut call = Call::in_session(Shared::Static(table), key, around, session, &[]);
        if flight.is_some() {
            memory.flights().resume(&call.key, &call.frame);
        }
        drop(memory);

        call.frame.start(reads);
        call.terms.ttl = table.plain_ttl.get().copied().flatten();
        let progress = &mut call.progress;
        (progress.reason, progress.flight) = (self.cause.into(), flight.as_ref().map(|_| hash));
        (progress.began, progress.timed_runs) = (self.began, self.timed_runs);
        // Its waiters need the real frame, to see what it reads and whom it waits for.
        flight
            .into_iter()
            .for_each(|it| it.end(|| FlightOutcome::Superseded));
        Run(call)
    }
}
