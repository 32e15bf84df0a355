//! Looks in memory, and then joins another caller's run of the key or claims the key for this one.

use std::{sync::Arc, time::Duration};

use super::{
    Call,
    validate::{self, Accepted, Verdict},
};
use crate::{
    base::{
        cause::Cause,
        clock::{NEVER, Time},
        wait::{Waited, Waiter},
    },
    graph::{Entry, Parameter},
    session::scope::{self, Intent},
    table::{
        flights::{FlightOutcome, Waiters},
        waits,
    },
};

/// After this many runs whose results were of no use to a caller, it runs the body alone.
const MAX_RETRIES: u32 = 2;
/// Sets a refresh's flight apart, so that no ordinary caller waits for it.
const REFRESH_FLIGHT: u64 = 0x5bd1_e995_9e37_79b9;

/// One caller's attempts to share a run.
#[derive(Default)]
pub(super) struct JoinState {
    /// When it first met another caller's run.
    asked_at: Option<Time>,
    retries: u32,
    is_taking_over: bool,
    /// It is to run the body without a flight.
    pub(super) runs_alone: bool,
}

impl Call {
    /// Applies the store's invalidations, and makes the one that `f::refresh` asks for.
    #[inline]
    pub(crate) async fn catch_up(&mut self) -> bool {
        let log = &self.table.log;
        if self.table.has_store && self.caller(&[]).follows_store() && !log.is_current() {
            self.progress.is_log_current = Box::pin(log.catch_up(self.wait)).await;
        }
        if self.terms.invalidates {
            Box::pin(self.invalidate(self.key_tags())).await;
        }
        self.progress.is_log_current
    }

    /// A result from memory or from another caller's run. With none, no other caller in this
    /// process stands in the way.
    #[inline]
    pub(crate) async fn find_in_memory_or_claim(
        &mut self,
        parameters: &[Parameter<'_>],
    ) -> Option<Accepted> {
        if !self.shares_runs() {
            return None;
        }
        let mut join = JoinState::default();
        loop {
            if let Some(entry) = self.new_candidate()
                && let Some(found) = Box::pin(self.consider(entry, parameters, None)).await
            {
                return Some(found);
            }
            // A run may end between a look and a claim, so the last look comes after the claim.
            if self.progress.flight.is_some() || join.runs_alone {
                return None;
            }
            if let Some(running) = self.claim(&join)
                && let Some(found) = Box::pin(self.join(&running, &mut join, parameters)).await
            {
                return Some(found);
            }
        }
    }

    #[inline]
    pub(super) fn shares_runs(&self) -> bool {
        matches!(self.intent, Intent::Call | Intent::Renew)
    }

    /// A valid result in memory.
    pub(crate) async fn find_in_memory(
        &mut self,
        parameters: &[Parameter<'_>],
    ) -> Option<Accepted> {
        let entry = self.new_candidate()?;
        self.consider(entry, parameters, None).await
    }

    /// The entry in memory, unless it has been judged already.
    #[inline]
    fn new_candidate(&mut self) -> Option<Entry> {
        let progress = &mut self.progress;
        if std::mem::take(&mut progress.has_looked) {
            return None;
        }
        match (
            self.table.memory.get(self.hash, &*self.key),
            &progress.rejected,
        ) {
            (Ok(entry), Some(rejected)) if entry.is(rejected) => None,
            (Ok(entry), _) if !progress.is_log_current => {
                (progress.reason, progress.rejected) = (
                    Cause::Unproven.about("the store is out of reach"),
                    Some(entry),
                );
                None
            }
            (Ok(entry), _) => Some(entry),
            (Err(cause), rejected) => {
                progress.reason = rejected
                    .as_ref()
                    .map_or(cause.into(), |_| progress.reason.clone());
                None
            }
        }
    }

    /// The entry if it is valid, by its age at `asked_at` or now. Otherwise it notes why not.
    pub(crate) async fn consider(
        &mut self,
        entry: Entry,
        parameters: &[Parameter<'_>],
        asked_at: Option<Time>,
    ) -> Option<Accepted> {
        let verdict = validate::entry(&self.caller(parameters), &entry, asked_at).await;
        let found = self.accept(entry.clone(), verdict);
        self.progress.rejected = found.is_none().then_some(entry);
        found
    }

    /// The same for an item that was valid under its named cache's lock. If it has no versions,
    /// being overwritten since doesn't make it absent, so only its age is left to judge.
    pub(crate) async fn consider_written(&mut self, entry: Entry) -> Option<Accepted> {
        let is_own = |log| Arc::ptr_eq(log, &self.table.log);
        if entry
            .header
            .dependencies
            .iter()
            .any(|node| node.versions.is_some() || !node.logs().iter().all(is_own))
        {
            return self.consider(entry, &[], None).await;
        }
        let verdict = validate::by_age(&self.caller(&[]), &entry.header, NEVER, None);
        self.accept(entry, verdict)
    }

    pub(super) fn accept(&mut self, entry: Entry, verdict: Verdict) -> Option<Accepted> {
        self.progress.reason = match verdict {
            Verdict::Valid(oldest_read) => return Some(Accepted { entry, oldest_read }),
            Verdict::Aged(oldest_read) if self.terms.accepts_any_age => {
                return Some(Accepted { entry, oldest_read });
            }
            Verdict::Aged(oldest_read) => {
                self.progress.old = Some(Accepted { entry, oldest_read });
                Cause::Expired.into()
            }
            Verdict::Invalid(reason) => reason,
            Verdict::MustWait => Cause::Unproven.into(),
        };
        None
    }

    /// The aged result, if `grace` or `stale_if_error` with this allowance lets it stand in.
    pub(super) fn serve_stale(&self, allowance: Duration) -> Option<Accepted> {
        let (old, caller) = (self.progress.old.as_ref()?, self.caller(&[]));
        let header = &old.entry.header;
        validate::may_serve_stale(&caller, header, allowance).then(|| {
            self.table
                .counters
                .rare
                .stale_hits
                .add(validate::is_past(&caller, header.deadline, None).into());
            old.clone()
        })
    }

    /// The same for a caller that would otherwise wait for another's run. A refresh wants that run.
    pub(super) fn serve_in_grace(&self) -> Option<Accepted> {
        (!self.caller(&[]).renews).then(|| self.serve_stale(self.table.settings.grace))?
    }

    /// Starts a flight, or returns the run that is in the way.
    #[inline]
    pub(super) fn claim(&mut self, join: &JoinState) -> Option<Arc<Waiters>> {
        let hash = self.flight_hash();
        let running = self
            .table
            .start_flight((hash, &self.key), &self.versions, &self.frame);
        if running.is_none() {
            self.progress.flight = Some(hash);
            if join.is_taking_over {
                self.table.note_takeover();
            }
        }
        running
    }

    #[inline]
    fn flight_hash(&self) -> u64 {
        self.hash
            ^ if self.intent == Intent::Renew {
                REFRESH_FLIGHT
            } else {
                0
            }
    }

    /// The result of another caller's run, if it comes and is valid for us.
    pub(super) async fn join(
        &mut self,
        running: &Waiters,
        join: &mut JoinState,
        parameters: &[Parameter<'_>],
    ) -> Option<Accepted> {
        if let Some(found) = self.serve_in_grace() {
            return Some(found);
        }
        if running.frame.is_outdated() {
            self.table
                .end_flight(self.flight_hash(), &running.frame, || {
                    FlightOutcome::Superseded
                });
            return None;
        }
        let asked_at = *join.asked_at.get_or_insert_with(|| self.now());
        match self
            .wait_for(running, &mut self.table.waiter(self.wait))
            .await
        {
            FlightOutcome::Result(entry) => {
                // Any run but the first that it meets began after the caller asked.
                let can_judge = self.progress.is_log_current || join.retries > 0;
                join.retries += 1;
                join.runs_alone = join.retries == MAX_RETRIES;
                if can_judge {
                    return self.consider_shared(entry, parameters, asked_at).await;
                }
            }
            FlightOutcome::Uncached => join.runs_alone = true,
            FlightOutcome::Abandoned => join.is_taking_over = true,
            FlightOutcome::Superseded => {}
        }
        None
    }

    /// While the store is out of reach, a run that began after the caller asked is as good as its own.
    async fn consider_shared(
        &mut self,
        entry: Entry,
        parameters: &[Parameter<'_>],
        asked_at: Time,
    ) -> Option<Accepted> {
        let mut caller = self.caller(parameters);
        caller.has_followed_store = true;
        let verdict = validate::entry(&caller, &entry, Some(asked_at)).await;
        self.accept(entry, verdict)
    }

    /// How the run ends. One that must not be waited for counts as having nothing to share.
    async fn wait_for(&self, running: &Waiters, waiter: &mut Waiter<'_>) -> FlightOutcome {
        let within = scope::with(|scope| {
            let frames = scope.and_outer().filter_map(|scope| scope.frame);
            frames.chain(self.calling_frame()).cloned().collect()
        });
        let Some(_waiting) = (!waiter.is_overdue())
            .then(|| waits::register(&running.frame, within))
            .flatten()
        else {
            return FlightOutcome::Uncached;
        };
        let body = running.frame.body();
        loop {
            let event = running.ended.listen();
            if let Some(outcome) = running.outcome.get() {
                return outcome.clone();
            }
            match waiter.step(event, Some(&body.heartbeat)).await {
                Waited::Again => {}
                Waited::GiveUp => {
                    let (hash, abandoned) = (self.flight_hash(), || FlightOutcome::Abandoned);
                    self.table.end_flight(hash, &running.frame, abandoned);
                    return running.outcome.get().cloned().unwrap_or_else(abandoned);
                }
                Waited::Starving => return FlightOutcome::Uncached,
            }
        }
    }
}
