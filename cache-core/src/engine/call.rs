//! A call that owns what it needs, so that the function's parameters are free to move into the body.
//!
//! A front end makes it and gives it its terms. `fetch` then looks for an answer, and if there is
//! none, `execute` and `commit` make one.

use std::{any::Any, sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::{
    execute::ScopeCell,
    refresh::Refresh,
    stored::Stored,
    validate::{Accepted, Caller, Verdict},
};
use crate::{
    Error, Key,
    base::{
        cause::{Cause, Reason},
        clock::{self, Time},
        dyn_key::DynKey,
        shared::Shared,
        wait::Wait,
    },
    format::codec::Encoded,
    graph::{Dependency, Entry, EntryHeader, Parameter, SessionRead, Slot},
    revision,
    session::{
        Frame, SessionKind, SessionRef,
        scope::{self, HelperCall, Intent, Mode, Scope, SessionFor, Tier},
    },
    table::{Table, flights::FlightOutcome},
};

/// Tells whether two values are the same, or `None` if it can't.
pub(crate) type Compare = fn(&dyn Any, &dyn Any) -> Option<bool>;
pub(crate) type Digest = fn(&dyn Any) -> Option<u128>;
type Weigh = Box<dyn Fn(&dyn Any) -> usize + Send + Sync>;

/// How a function's values become bytes, and bytes become entries.
#[derive(Clone, Copy)]
pub(crate) struct Codec {
    pub(crate) encode: fn(&dyn Any) -> Result<Encoded, Error>,
    /// The header is asked for once the value is known.
    pub(crate) decode: fn(&Encoded, &dyn DynKey, MakeHeader<'_>) -> Option<Entry>,
}

pub(crate) type MakeHeader<'a> = &'a mut dyn FnMut(&dyn Any) -> EntryHeader;

pub(crate) struct Call {
    pub(super) table: Shared<Table>,
    pub(super) key: Arc<dyn DynKey>,
    pub(super) hash: u64,
    pub(super) intent: Intent,
    pub(super) wait: Wait,
    /// The function's own versions, as the session read them.
    pub(super) versions: SmallVec<[SessionRead; 1]>,
    pub(super) frame: Arc<Frame>,
    pub(super) around: Around,
    pub(super) terms: Terms,
    pub(super) progress: Progress,
    pub(super) scope: ScopeCell,
}

/// Where the call was made.
pub(super) struct Around {
    pub(super) session: SessionRef,
    pub(super) generation: u64,
    /// The session for the body, if the call itself may not use it.
    pub(super) body_session: Option<SessionRef>,
    pub(super) mode: Option<Arc<Mode>>,
    pub(super) helper: Option<Arc<HelperCall>>,
}

/// The options that a hit has no use for.
#[derive(Default)]
pub(super) struct Terms {
    pub(super) ttl: Option<Duration>,
    /// What the result depends on whatever the body does.
    pub(super) declared: SmallVec<[Dependency; 2]>,
    pub(super) weigh: Option<Weigh>,
    /// What the key takes outside its entry.
    pub(super) key_bytes: usize,
    pub(super) stored: Option<Box<Stored>>,
    /// A slot whose reader calls the function again, with kept arguments and handles.
    pub(super) rerun: Option<Arc<Slot>>,
    /// Under `cutoff`, what makes a result the version of that slot.
    pub(super) digest: Option<Digest>,
    pub(super) compare: Option<Compare>,
    /// The body can't do better than an expired result, since its source is out of reach.
    pub(super) accepts_any_age: bool,
    /// It invalidates its key first, even if it then leaves the cache alone.
    pub(super) invalidates: bool,
}

/// What the call has found out so far.
pub(super) struct Progress {
    /// Why the body has to run.
    pub(super) reason: Reason,
    /// True if we had applied all of the store's invalidations when the call began.
    pub(super) is_log_current: bool,
    pub(super) has_looked: bool,
    /// The entry in memory that was not valid.
    pub(super) rejected: Option<Entry>,
    /// A result that is valid but for its age. Under an audit, the one that is being checked.
    pub(super) old: Option<Accepted>,
    /// Whether the audit has picked this hit, once that is decided.
    pub(super) is_audited: Option<bool>,
    pub(super) refresh: Option<Arc<Refresh>>,
    /// The hash under which it has a flight.
    pub(super) flight: Option<u64>,
    /// The flight of a refresh, while that has an ordinary one too.
    pub(super) refresh_flight: Option<u64>,
    /// When the body began, if anything needs to know, and for how many runs its time stands.
    pub(super) began: Time,
    pub(super) timed_runs: Option<u8>,
    pub(super) is_closed: bool,
}

impl Call {
    /// An ordinary call from the present scope.
    pub(crate) fn new(
        table: &Arc<Table>,
        key: Arc<dyn DynKey>,
        hash: u64,
        wait: Wait,
    ) -> Box<Self> {
        scope::with(|scope| {
            let in_force = scope.session_for_call(wait == Wait::Yield);
            let session = match in_force {
                SessionFor::ThisCall(session) => session.clone(),
                _ => SessionRef::new(SessionKind::Implicit),
            };
            let generation = session.generation();
            let table = Shared::Counted(table.clone());
            let mut call = Self::in_session(
                table,
                (key, hash),
                scope,
                ((session, generation), in_force),
                &[],
            );
            (call.wait, call.around.helper) = (wait, None);
            call
        })
    }

    #[inline]
    pub(super) fn in_session(
        table: Shared<Table>,
        (key, hash): (Arc<dyn DynKey>, u64),
        scope: &Scope<'_>,
        ((session, generation), in_force): ((SessionRef, u64), SessionFor<'_>),
        parameters: &[Parameter<'_>],
    ) -> Box<Self> {
        let owner = match &table {
            Shared::Static(table) => Shared::Static(&*table.identity),
            Shared::Counted(table) => Shared::Counted(table.identity.clone()),
        };
        scope.frame.inspect(|caller| caller.begin_inner_call());
        let origins = match parameters {
            [] => Box::default(),
            _ => parameters.iter().map(Parameter::origin).collect(),
        };
        let frame = Frame::new(
            scope.frame.cloned(),
            owner,
            (table.address(), hash),
            origins,
        );
        let body_session = match in_force {
            SessionFor::BodyOnly(session) => Some(session.clone()),
            _ => None,
        };
        Box::new(Self {
            frame,
            table,
            key,
            hash,
            intent: Intent::Call,
            wait: Wait::Block,
            versions: SmallVec::new(),
            around: Around {
                session,
                generation,
                body_session,
                mode: scope.mode.cloned(),
                helper: scope.helper.cloned(),
            },
            terms: Terms::default(),
            scope: ScopeCell::new(),
            progress: Progress {
                reason: Cause::NeverComputed.into(),
                is_log_current: true,
                has_looked: false,
                rejected: None,
                old: None,
                is_audited: None,
                refresh: None,
                flight: None,
                refresh_flight: None,
                began: 0,
                timed_runs: None,
                is_closed: false,
            },
        })
    }

    #[inline]
    pub(super) fn prepare(
        &mut self,
        intent: Intent,
        wait: Wait,
        versions: SmallVec<[SessionRead; 1]>,
    ) {
        (self.wait, self.versions) = (wait, versions);
        let renews = self.around.mode.as_ref().is_some_and(|mode| mode.renews);
        self.terms.invalidates = intent == Intent::Refresh;
        self.set_intent(
            if renews && intent == Intent::Call && self.table.settings.refresh_after.is_some() {
                Intent::Renew
            } else {
                intent
            },
        );
    }

    /// With the cache switched off or in a transaction, a call that would use the cache bypasses it.
    #[inline]
    pub(crate) fn set_intent(&mut self, intent: Intent) {
        self.intent = intent;
        if revision::is_off() || self.is_in_transaction() {
            self.bypass(Cause::Bypassed.into());
        }
    }

    #[inline]
    pub(super) fn note_warm_look(
        &mut self,
        entry: Option<Entry>,
        verdict: Option<Verdict>,
        is_audited: Option<bool>,
    ) {
        let progress = &mut self.progress;
        (progress.has_looked, progress.is_audited) = (entry.is_none(), is_audited);
        if let Some(Verdict::Invalid(reason)) = verdict {
            (progress.has_looked, progress.rejected, progress.reason) = (true, entry, reason);
        }
    }

    pub(crate) fn key(&self) -> &dyn DynKey {
        &*self.key
    }

    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

    pub(crate) fn wait(&self) -> Wait {
        self.wait
    }

    /// The cached call that this one was made from.
    pub(crate) fn calling_frame(&self) -> Option<&Arc<Frame>> {
        self.frame.parent.as_ref()
    }

    pub(crate) fn cause(&self) -> Cause {
        self.progress.reason.cause
    }

    pub(crate) fn set_reason(&mut self, reason: Reason) {
        self.progress.reason = reason;
    }

    /// Gives it a version that the front end has read itself.
    pub(crate) fn set_version(&mut self, read: SessionRead) {
        self.versions.push(self.around.session.note_read(read));
    }

    pub(crate) fn set_ttl(&mut self, ttl: Option<Duration>) {
        self.terms.ttl = ttl;
    }

    pub(crate) fn set_weigh(&mut self, weigh: Weigh) {
        self.terms.weigh = Some(weigh);
    }

    #[inline]
    pub(crate) fn set_key_bytes(&mut self, bytes: usize) {
        self.terms.key_bytes = bytes;
    }

    #[inline]
    pub(crate) fn set_compare(&mut self, compare: Option<Compare>) {
        self.terms.compare = compare;
    }

    pub(crate) fn set_rerun(&mut self, mut slot: Slot, digest: Option<Digest>) {
        slot.call_hash = self.hash;
        (self.terms.rerun, self.terms.digest) = (Some(Arc::new(slot)), digest);
    }

    /// Makes it run the body and store the result. The front end has invalidated the old one.
    pub(crate) fn force_run(&mut self) {
        self.intent = Intent::Refresh;
    }

    pub(crate) fn accept_any_age(&mut self) {
        self.terms.accepts_any_age = true;
    }

    pub(crate) fn declare(&mut self, dependency: Dependency) {
        self.terms.declared.push(dependency);
    }

    pub(crate) fn declare_path(&mut self, path: Key) {
        if let Err(error) = path.check() {
            // Nor may the caller be cached, since it can't depend on the path either.
            self.calling_frame()
                .inspect(|caller| caller.set_uncacheable());
            return self.refuse(error);
        }
        self.declare(Dependency::Path(path));
    }

    /// Leaves the cache alone, since something is past its limit.
    #[cold]
    pub(crate) fn refuse(&mut self, what: impl std::fmt::Display) {
        self.bypass(Cause::OverLimit.about(what));
    }

    pub(crate) fn bypass(&mut self, reason: Reason) {
        if self.cause() != Cause::OverLimit {
            self.progress.reason = reason;
        }
        if !matches!(self.intent, Intent::Explain | Intent::Peek) {
            self.intent = Intent::Bypass;
        }
    }

    #[inline]
    pub(crate) fn uses_cache(&mut self) -> bool {
        let is_apart =
            self.intent == Intent::Bypass || self.around.session.kind == SessionKind::Isolated;
        if is_apart && self.cause() != Cause::OverLimit {
            self.progress.reason = Cause::Bypassed.into();
        }
        !is_apart && !matches!(self.cause(), Cause::Bypassed | Cause::OverLimit)
    }

    #[inline]
    pub(super) fn is_in_transaction(&self) -> bool {
        let transaction = self
            .around
            .mode
            .as_ref()
            .and_then(|mode| mode.transaction.as_ref());
        transaction.is_some_and(|it| it.is_open())
    }

    #[inline]
    pub(super) fn has_test_clock(&self) -> bool {
        self.around
            .mode
            .as_ref()
            .is_some_and(|mode| mode.clock.is_some())
    }

    pub(super) fn now(&self) -> Time {
        clock::now_by(
            self.around
                .mode
                .as_ref()
                .and_then(|mode| mode.clock.as_ref()),
        )
    }

    /// The call, as `validate` sees it.
    #[inline]
    pub(super) fn caller<'a>(&'a self, parameters: &'a [Parameter<'a>]) -> Caller<'a> {
        Caller {
            table: &self.table,
            hash: self.hash,
            session: &self.around.session,
            generation: self.around.generation,
            versions: &self.versions,
            parameters,
            frame: self.calling_frame(),
            mode: self.around.mode.as_ref(),
            helper: self.around.helper.as_ref(),
            wait: self.wait,
            may_wait: true,
            has_followed_store: false,
            explains: self.intent == Intent::Explain,
            renews: self.intent == Intent::Renew
                || self.around.mode.as_ref().is_some_and(|mode| mode.renews),
            own_frame: Some(&self.frame),
            may_call: !matches!(self.intent, Intent::Explain | Intent::Peek),
        }
    }

    /// Gives a result to the waiters, the session and the calling function. `tier` counts it as a hit.
    #[inline]
    pub(crate) fn serve(&mut self, found: Accepted, tier: Option<Tier>) -> Entry {
        self.end_flight(|| FlightOutcome::Result(found.entry.clone()));
        self.answer(found, tier)
    }

    /// The same, but the waiters go on waiting.
    #[inline]
    pub(super) fn answer(&mut self, found: Accepted, tier: Option<Tier>) -> Entry {
        let key = &*self.key;
        let entry = self
            .caller(&[])
            .serve(Some(&|other| other.same(key)), found, tier);
        self.mark_answered();
        entry
    }

    /// Tells the calling function that this call needn't make it uncacheable.
    #[inline]
    pub(crate) fn mark_answered(&self) {
        self.calling_frame()
            .inspect(|caller| caller.end_inner_call());
    }

    #[inline]
    pub(super) fn end_flight(&mut self, outcome: impl FnOnce() -> FlightOutcome) {
        if let Some(hash) = self.progress.flight.take() {
            self.table.end_flight(hash, &self.frame, outcome);
        }
    }
}

/// A call that panics or is dropped hands its run to a waiter. It was never marked as answered, so
/// its caller is not cached.
impl Drop for Call {
    #[inline]
    fn drop(&mut self) {
        for flight in [self.progress.flight, self.progress.refresh_flight]
            .into_iter()
            .flatten()
        {
            self.table
                .end_flight(flight, &self.frame, || FlightOutcome::Abandoned);
        }
        if !self.progress.is_closed {
            self.close_frame();
        }
    }
}
