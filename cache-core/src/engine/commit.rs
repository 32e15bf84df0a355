//! Records what a body gave: in memory, in the store, in the session and with the calling function.

use std::{
    any::Any,
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    Call, Run,
    refresh::Replacing,
    validate::{self, Accepted},
    write::Saving,
};
use crate::{
    base::{
        cause::Cause,
        clock::{self, NEVER, Time},
        dyn_key::DynKey,
    },
    format::codec::Encoded,
    graph::{
        CutoffView, Dependencies, Entry, EntryHeader, Parameter, ReadSet, Timers, VersionRead,
    },
    session::scope::Intent,
    table::flights::FlightOutcome,
};

/// What the body gave.
#[derive(Clone, Copy)]
pub(crate) enum Output<'a> {
    /// A value to cache, and how to make its entry. With `is_error`, `stale_if_error` applies too.
    Value {
        value: &'a dyn Any,
        make: &'a dyn Fn(EntryHeader, &dyn DynKey) -> Entry,
        is_error: bool,
    },
    /// An uncached `None`.
    Absent,
    /// A value that `cache_if` turned down. Like `None`, it is an answer.
    Rejected,
    /// An error that isn't cached. It leaves the calling functions uncached too.
    Failed,
}

pub(crate) enum Committed {
    /// The body's result is the answer.
    Own,
    /// The session's earlier answer stands, or an old result takes an error's place.
    Other(Entry),
    /// The answer is ready once this has been written to the store.
    Saving(Saving),
    /// The answer is ready once this has taken the place of the old result.
    Replacing(Box<Replacing>),
    /// The answer is ready once this has been awaited.
    Later(Pin<Box<dyn Future<Output = Answer> + Send>>),
}

pub(crate) enum Answer {
    /// The entry of the body's own result.
    Own(Entry),
    Other(Entry),
    /// The body's uncached `None`.
    Absent,
}

impl Run {
    #[inline]
    pub(crate) fn commit(self, output: Output<'_>) -> Committed {
        let mut call = self.0;
        let mut reads = call.end_run();
        if call.progress.is_audited == Some(true) {
            return call.finish_audit(reads, output);
        }
        let is_failed_prime =
            call.intent == Intent::Prime && matches!(output, Output::Value { is_error: true, .. });
        let is_kept = call.intent != Intent::Bypass && !reads.is_uncacheable && !is_failed_prime;
        if let Some(old) = call.stand_in(output, is_kept) {
            call.report_unkept(reads, false);
            call.end_flight_unstored(FlightOutcome::Uncached);
            return Committed::Other(call.answer(old, None));
        }
        let (Output::Value { value, make, .. }, true) = (output, is_kept) else {
            if is_kept && call.replaces() && !matches!(output, Output::Failed) {
                call.remove_old();
            }
            call.give_up(reads, matches!(output, Output::Failed));
            return Committed::Own;
        };
        let header = call.header(&mut reads, Some(value), call.progress.began, None);
        let found = Accepted {
            entry: make(header, &*call.key),
            oldest_read: reads.oldest_read,
        };
        if call.replaces() {
            return Committed::Replacing(Box::new(Replacing { call, found }));
        }
        let encoded = call.keep(&found);
        let entry = call.answer(found.clone(), None);
        let is_own = entry.is(&found.entry);
        if let Some(value) = encoded {
            // The calling function has no answer if the call is dropped during the write.
            call.calling_frame().inspect(|it| it.begin_inner_call());
            let answer = if is_own {
                Answer::Own(entry)
            } else {
                Answer::Other(entry)
            };
            return Committed::Saving(Saving {
                call,
                found,
                value,
                answer,
            });
        }
        call.hand_over(found.entry, false);
        if is_own {
            Committed::Own
        } else {
            Committed::Other(entry)
        }
    }

    /// Ends the run of a named cache's item, which its cache keeps by itself. Gives the header
    /// of its entry and the time of its oldest version read, unless it must not be kept.
    pub(crate) fn close_item(self, has_value: bool) -> Option<(Box<Call>, EntryHeader, Time)> {
        let mut call = self.0;
        let mut reads = call.end_run();
        if !has_value || reads.is_uncacheable {
            call.give_up(reads, false);
            return None;
        }
        let header = call.header(&mut reads, None, 0, None);
        Some((call, header, reads.oldest_read))
    }
}

impl Call {
    /// Counts the time of the body, and takes what it read.
    #[inline]
    fn end_run(&mut self) -> ReadSet {
        if let Some(runs) = self.progress.timed_runs {
            self.table.counters.note_run_time(
                self.now().saturating_sub(self.progress.began),
                runs,
                self.frame.is_recursive,
            );
        }
        let mut reads = self.close_frame();
        reads.run_final_checks();
        if reads.is_over_limit && self.progress.is_audited != Some(true) {
            self.table.recount_miss(self.cause(), Cause::OverLimit);
        }
        reads
    }

    /// Ends the frame, and with it the recursion that it was the outermost call of.
    #[inline]
    pub(super) fn close_frame(&mut self) -> ReadSet {
        self.progress.is_closed = true;
        let (reads, recursion) = self.frame.close();
        if let Some(recursion) = recursion.filter(|it| !it.pinned.is_empty()) {
            self.table.memory.unpin(recursion.pinned);
        }
        reads
    }

    /// The old result that is served in place of a failure: by `stale_if_error`, or because this
    /// run was only a refresh.
    #[inline]
    fn stand_in(&self, output: Output<'_>, is_kept: bool) -> Option<Accepted> {
        self.progress.old.as_ref()?;
        match output {
            Output::Failed | Output::Value { is_error: true, .. } => {
                self.serve_stale(self.table.settings.stale_if_error)
            }
            Output::Value { .. } if !is_kept && self.replaces() => self.serve_stale(Duration::ZERO),
            _ => None,
        }
    }

    /// Ends a run that leaves nothing to keep.
    pub(super) fn give_up(&mut self, reads: ReadSet, has_failed: bool) {
        self.report_unkept(reads, has_failed);
        self.mark_answered();
        self.end_flight_unstored(FlightOutcome::Uncached);
    }

    /// Makes the calling function depend on all that was read.
    fn report_unkept(&self, mut reads: ReadSet, has_failed: bool) {
        match self.calling_frame() {
            Some(caller) if has_failed || reads.is_uncacheable => caller.set_uncacheable(),
            Some(_) => self.caller(&[]).report(
                &self.header(&mut reads, None, NEVER, None),
                reads.oldest_read,
            ),
            None => {}
        }
    }

    /// The header for a result that read `reads`, in a run that `began` then.
    #[inline]
    pub(super) fn header(
        &self,
        reads: &mut ReadSet,
        value: Option<&dyn Any>,
        began: Time,
        view: Option<CutoffView>,
    ) -> EntryHeader {
        let settings = &self.table.settings;
        let has_extras = self.terms.digest.is_some()
            || settings.refresh_after.is_some()
            || settings.idle.is_some();
        let node = (has_extras || !reads.is_blank())
            .then(|| self.node(reads, value, began, view))
            .flatten();
        let header = EntryHeader::new(self.hash, reads.started, reads.deadline, node);
        if reads.is_stale {
            header.validity.set_invalid();
        }
        header
    }

    fn node(
        &self,
        reads: &mut ReadSet,
        value: Option<&dyn Any>,
        began: Time,
        view: Option<CutoffView>,
    ) -> Option<Arc<Dependencies>> {
        let settings = &self.table.settings;
        let as_version = self.terms.rerun.as_ref().and_then(|slot| {
            let value = Arc::new(self.terms.digest?(value?)?);
            reads.add_own_routes(slot);
            Some(Arc::new(VersionRead {
                slot: slot.clone(),
                value,
                read_at: 0,
            }))
        });
        let refresh_at = settings
            .refresh_after
            .map_or(NEVER, |after| clock::after(began, self.jittered(after)));
        let idle_at = settings
            .idle
            .map_or(NEVER, |idle| clock::after(self.now(), idle));
        let due_at = reads.due_at().min(refresh_at);
        let timers = (due_at.min(idle_at) != NEVER).then(|| Timers {
            refresh_at,
            due_at,
            idle_at: idle_at.into(),
        });
        let mut node = reads.build(settings.capacity());
        if timers.is_some() || as_version.is_some() || view.is_some() {
            let node =
                node.get_or_insert_with(|| Dependencies::new(reads.started, Box::default(), None));
            let extras = node.extras.get_or_insert_default();
            (extras.timers, extras.as_version) = (timers, as_version);
            extras.cutoff_view = view.or(extras.cutoff_view.take());
        }
        if let Some(extras) = node.as_mut().and_then(|node| node.extras.as_mut())
            && self.table.has_seen_other_handle.load(Relaxed)
        {
            extras
                .routes
                .iter_mut()
                .for_each(|route| route.only_target = None);
        }
        node.map(|node| self.table.share(node, &self.versions))
    }

    /// Whether the result may be given to other sessions.
    #[inline]
    pub(super) fn is_shareable(&mut self, header: &EntryHeader) -> bool {
        let is_late = validate::is_past(
            &self.caller(&[]),
            self.table.hard_expiry(header.deadline),
            None,
        );
        if let Some(ttl) = self.terms.ttl.filter(|ttl| is_late && !ttl.is_zero())
            && self.now() >= clock::after(self.progress.began, ttl)
        {
            self.table.note_slower_than_ttl(self.hash);
        }
        self.uses_cache() && !is_late && header.is_valid(&self.table.identity)
    }

    /// Puts the result into memory if it may be shared, and returns what is to go into the store.
    #[inline]
    fn keep(&mut self, found: &Accepted) -> Option<Encoded> {
        if !self.is_shareable(&found.entry.header) {
            self.keep_for_recursion(found);
            return None;
        }
        let value = self.encode(found);
        if value.is_some() || !self.is_weighed_by_size() {
            self.remember(found, value.as_ref().map_or(0, |value| value.bytes.len()));
        }
        value.filter(|_| {
            self.terms
                .stored
                .as_ref()
                .is_some_and(|stored| stored.writes())
        })
    }

    #[inline]
    fn is_weighed_by_size(&self) -> bool {
        self.terms.weigh.is_none() && self.table.settings.has_byte_budget()
    }

    #[inline]
    pub(super) fn encode(&self, found: &Accepted) -> Option<Encoded> {
        let stored = self
            .terms
            .stored
            .as_ref()
            .filter(|it| it.place.is_some() || self.is_weighed_by_size())?;
        (stored.codec.encode)(found.entry.payload.value())
            .inspect_err(|error| self.table.note_unencodable(error))
            .ok()
    }

    /// Puts a result into memory, and tells whether it did.
    #[inline]
    pub(super) fn remember(&self, found: &Accepted, encoded_size: usize) -> bool {
        let (table, entry) = (&*self.table, &found.entry);
        let key_bytes = if table.settings.has_byte_budget() {
            self.terms.key_bytes
        } else {
            0
        };
        let weight = self
            .terms
            .weigh
            .as_ref()
            .map_or(encoded_size, |weigh| weigh(entry.payload.value()));
        let is_in = table.remember_for(
            &self.frame,
            entry,
            weight.saturating_add(key_bytes),
            found.oldest_read,
        );
        if !is_in {
            self.keep_for_recursion(found);
        }
        is_in
    }

    /// A recursion keeps what memory can't take, or it would take exponential time.
    fn keep_for_recursion(&self, found: &Accepted) {
        if let Some(outermost) = self
            .frame
            .outermost_call_of(self.table.address())
            .filter(|_| self.frame.is_recursive)
        {
            let session = self
                .around
                .body_session
                .as_ref()
                .unwrap_or(&self.around.session);
            if session.generation() == self.around.generation || self.around.body_session.is_some()
            {
                outermost.keep_private(&found.entry, found.oldest_read, session);
            }
        }
    }

    /// Gives the result to all who wait. After an invalidation one more run serves them all.
    #[inline]
    pub(super) fn hand_over(&mut self, entry: Entry, is_stored: bool) {
        if !is_stored && self.terms.stored.is_some() && entry.header.is_valid(&self.table.identity)
        {
            self.end_flight_unstored(FlightOutcome::Result(entry));
        } else {
            self.end_flight(|| FlightOutcome::Result(entry));
        }
    }

    pub(super) fn may_be_cut_off(&self) -> bool {
        let extras = self
            .progress
            .rejected
            .as_ref()
            .and_then(|it| it.header.extras());
        extras.is_some_and(|extras| extras.cutoff_view.is_some())
            && self.intent == Intent::Call
            && self.progress.is_log_current
    }

    /// The rejected result under new dependencies, if the `cutoff` functions below it gave the same.
    pub(super) async fn revalidate(&mut self, parameters: &[Parameter<'_>]) -> Option<Accepted> {
        let old = self.progress.rejected.clone()?;
        let caller = self.caller(parameters);
        let timers = old.header.timers();
        if caller.renews
            || validate::is_past(
                &caller,
                timers.map_or(NEVER, |it| it.idle_at.load(Relaxed)),
                None,
            )
        {
            return None;
        }
        let (mut reads, view) = validate::by_cutoff(&caller, &old.header).await.ok()?;
        let after = self.table.settings.refresh_after.map_or(0, clock::nanos);
        let began = timers.map_or(0, |timers| timers.refresh_at.saturating_sub(after));
        let header = self.header(&mut reads, Some(old.payload.value()), began, view);
        let found = Accepted {
            entry: old.payload.with_header(header),
            oldest_read: reads.oldest_read,
        };
        self.keep(&found);
        Some(found)
    }
}
