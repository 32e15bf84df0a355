//! Who is asking, as far as that bears on whether a result is valid, and how it is given one.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use smallvec::SmallVec;

use crate::{
    base::{
        cause::{Cause, Reason},
        clock::{self, TestTime, Time},
        dyn_key::Matcher,
        wait::Wait,
    },
    graph::{Entry, EntryHeader, InnerCall, Owner, Parameter, SessionRead},
    memory,
    session::{
        Frame, SessionKind, SessionRef,
        scope::{HelperCall, Mode, Scope, Tier},
    },
    table::Table,
};

#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub(crate) table: &'a Table,
    pub(crate) hash: u64,
    pub(crate) session: &'a SessionRef,
    pub(crate) generation: u64,
    /// The function's own versions.
    pub(crate) versions: &'a [SessionRead],
    /// The call's skipped parameters and handles.
    pub(crate) parameters: &'a [Parameter<'a>],
    /// The cached call that it is made from.
    pub(crate) frame: Option<&'a Arc<Frame>>,
    /// Its own frame, once it has one.
    pub(crate) own_frame: Option<&'a Arc<Frame>>,
    pub(crate) mode: Option<&'a Arc<Mode>>,
    pub(crate) helper: Option<&'a Arc<HelperCall>>,
    pub(crate) wait: Wait,
    pub(crate) may_wait: bool,
    /// The function's store needn't be asked again.
    pub(crate) has_followed_store: bool,
    /// It may call a `cutoff` function to check a result.
    pub(crate) may_call: bool,
    /// It wants to know what exactly is wrong with a result.
    pub(crate) explains: bool,
    /// It is part of a refresh.
    pub(crate) renews: bool,
}

/// A result that is valid for a caller.
#[derive(Clone)]
pub(crate) struct Accepted {
    pub(crate) entry: Entry,
    /// When the session read the earliest of its versions.
    pub(crate) oldest_read: Time,
}

impl<'a> Caller<'a> {
    /// A caller that has no frame of its own yet.
    #[inline]
    pub(crate) fn new(
        table: &'a Table,
        hash: u64,
        (session, generation): (&'a SessionRef, u64),
        versions: &'a [SessionRead],
        scope: &Scope<'a>,
        wait: Wait,
    ) -> Self {
        let &Scope {
            frame,
            mode,
            helper,
            ..
        } = scope;
        Self {
            table,
            hash,
            session,
            generation,
            versions,
            parameters: &[],
            frame,
            own_frame: None,
            mode,
            helper,
            wait,
            may_wait: true,
            has_followed_store: false,
            may_call: false,
            explains: false,
            renews: mode.is_some_and(|mode| mode.renews),
        }
    }

    #[inline]
    pub(super) fn clock(&self) -> Option<&'a Arc<TestTime>> {
        self.mode?.clock.as_ref()
    }

    pub(crate) fn now(&self) -> Time {
        clock::now_by(self.clock())
    }

    /// A function's results under a test clock or in an isolated session have nothing to do with the store.
    #[inline]
    pub(crate) fn follows_store(&self) -> bool {
        let is_apart = || self.clock().is_some() || self.session.kind == SessionKind::Isolated;
        self.table.has_store && (self.table.identity.owner == Owner::Set || !is_apart())
    }

    /// `cause`, with its subject if that will be shown.
    pub(super) fn reason(&self, cause: Cause, subject: impl FnOnce() -> Option<String>) -> Reason {
        self.explains
            .then(subject)
            .flatten()
            .map_or(cause.into(), |subject| cause.about(subject))
    }

    /// Whether a result was made for the call's own slots. A slot's arguments need not be in the key.
    #[inline]
    pub(super) fn has_own_slots(&self, header: &EntryHeader) -> bool {
        let old = || header.own_reads(self.versions.len());
        self.versions
            .iter()
            .all(|own| old().any(|old| old.slot.same(&own.read.slot)))
    }

    pub(super) fn has_own_versions(&self, header: &EntryHeader) -> bool {
        let old = || header.own_reads(self.versions.len());
        self.versions
            .iter()
            .all(|own| old().any(|old| old.same(&own.read)))
    }

    /// Puts the call's handles into its own slots, for whoever reads those again without any.
    #[inline]
    pub(crate) fn keep_present_handles(&self) {
        for own in self.versions.iter().filter(|_| !self.parameters.is_empty()) {
            let kept = own.read.slot.handles.lock().clone();
            let present = super::versions::replaced(&kept, |it| {
                self.parameters.get(usize::from(it.parameter))
            });
            present
                .into_iter()
                .for_each(|present| own.read.slot.keep_handles(present));
        }
    }

    /// Gives a result to the session and to the calling function, and returns the answer. That is
    /// an earlier one if the session has one for `key`. `tier` counts it as a hit.
    #[inline]
    pub(crate) fn serve(
        &self,
        key: Option<Matcher<'_>>,
        mut found: Accepted,
        tier: Option<Tier>,
    ) -> Entry {
        let table = self.table;
        tier.into_iter()
            .for_each(|tier| self.count_hit(&found.entry.header, tier));
        // An item of a named cache can be written, so a session doesn't hold it.
        if let Some(key) = key.filter(|_| table.identity.owner != Owner::Set)
            && let Some((entry, oldest_read)) = self.session.hold(
                self.generation,
                table.call_key(self.hash, key),
                &found.entry,
                found.oldest_read,
            )
            && self.has_own_slots(&entry.header)
        {
            found = Accepted { entry, oldest_read };
        }
        self.report(&found.entry.header, found.oldest_read);
        found.entry
    }

    #[inline]
    pub(crate) fn count_hit(&self, header: &EntryHeader, tier: Tier) {
        match tier {
            Tier::Store => self.table.counters.rare.store_hits.add(1),
            _ => self.table.note_hit(header, &memory::pin()),
        }
        if let (Some(idle), Some(timers)) = (self.table.settings.idle, header.timers()) {
            timers
                .idle_at
                .store(clock::after(self.now(), idle), Relaxed);
        }
        if let Some(helper) = self
            .helper
            .filter(|helper| helper.is_for(&self.table.identity))
        {
            let _ = helper.hit.set(tier);
        }
    }

    /// Makes the calling function depend on a result.
    #[inline]
    pub(crate) fn report(&self, header: &EntryHeader, oldest_read: Time) {
        let Some(caller) = self.frame else { return };
        let origins: SmallVec<[_; 2]>;
        let parameters = match self.own_frame {
            _ if header.extras().is_none() => &[][..],
            Some(own) => &own.parameters,
            None => {
                origins = self.parameters.iter().map(Parameter::origin).collect();
                &origins
            }
        };
        if !parameters.is_empty() {
            self.pass_on_handles(header);
        }
        caller.add_call(InnerCall {
            of: &self.table.identity,
            header,
            oldest_read,
            parameters,
        });
    }

    /// The result's slots are the ones that the calling function keeps, so they get this call's handles.
    fn pass_on_handles(&self, header: &EntryHeader) {
        for (own, old) in self
            .versions
            .iter()
            .zip(header.own_reads(self.versions.len()))
        {
            let (own, old) = (&own.read.slot, &old.slot);
            if !Arc::ptr_eq(own, old) && (own.owner, own.element) == (old.owner, old.element) {
                let handles = own.handles.lock().clone();
                old.keep_handles(handles);
            }
        }
    }
}
