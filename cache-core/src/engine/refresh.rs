//! Computes a result again while callers still get the old one: `refresh_after` and `prime`.

use std::sync::Arc;

use smallvec::smallvec;

use super::{
    Answer, Call, Found, Tags,
    single_flight::JoinState,
    validate::{self, Caller},
    write::write_all,
};
use crate::{
    base::{
        cause::Cause,
        clock::{self, NEVER},
        dyn_key::DynKey,
        host::{self, Job},
        shared::Shared,
        threads,
    },
    format::tag::{self, Tag},
    graph::{Dependencies, Dependency, Entry, EntryHeader, Reread},
    revision::{self, Revision},
    session::{
        SessionKind, SessionRef,
        scope::{Context, Intent, Mode, Scoped},
    },
    table::{flights::FlightOutcome, refreshes::Permit},
};

/// A refresh in progress. It has succeeded if, when it is dropped, the key is no longer due.
pub(super) struct Refresh {
    permit: Permit,
    key: Arc<dyn DynKey>,
    mode: Arc<Mode>,
}

impl Drop for Refresh {
    fn drop(&mut self) {
        let entry = self.permit.table.memory.get(self.permit.hash, &*self.key);
        let refresh_at = entry
            .ok()
            .and_then(|entry| Some(entry.header.timers()?.refresh_at));
        self.permit.has_succeeded = refresh_at > Some(clock::now_by(self.mode.clock.as_ref()));
    }
}

/// Whether this hit should start a refresh.
#[inline]
pub(super) fn is_wanted(caller: &Caller<'_>, entry: &Entry) -> bool {
    validate::is_past(
        caller,
        entry
            .header
            .timers()
            .map_or(NEVER, |timers| timers.refresh_at),
        None,
    ) && caller.table.refreshes.may_start(caller.hash, caller.now())
}

impl Call {
    /// Starts a refresh of `found` if one is due. Returns `true` if nothing can run it in the
    /// background, so that this caller has to.
    #[inline]
    pub(super) fn must_refresh_itself(&mut self, found: &Found) -> bool {
        self.intent == Intent::Call
            && is_wanted(&self.caller(&[]), &found.entry)
            && self.refresh(found)
    }

    fn refresh(&mut self, found: &Found) -> bool {
        let (Shared::Static(table), Some(rerun)) = (&self.table, self.terms.rerun.clone()) else {
            return false;
        };
        let Some(permit) = Permit::new(table, self.hash, self.now()) else {
            return false;
        };
        let clock = self
            .around
            .mode
            .as_ref()
            .and_then(|mode| mode.clock.clone());
        let mode = Arc::new(Mode {
            clock,
            renews: true,
            ..Mode::default()
        });
        let refresh = Arc::new(Refresh {
            permit,
            key: self.key.clone(),
            mode: mode.clone(),
        });
        let session = Some(SessionRef::new(SessionKind::Shared));
        let (context, running) = (
            Context {
                session,
                mode: Some(mode.clone()),
                ..Context::default()
            },
            refresh.clone(),
        );
        let is_async = rerun
            .reader
            .as_ref()
            .is_some_and(|reader| reader.is_async());
        let call = move || {
            let handles = rerun.handles.lock().clone();
            Some(
                rerun
                    .reader
                    .as_ref()?
                    .read(&*rerun.args, &handles, None, !is_async),
            )
        };
        let is_started = if is_async {
            let task = async move {
                if let Some(Reread::Later(call)) = call() {
                    Scoped::new(context, call).await;
                }
                drop(running);
            };
            host::runtime().is_some_and(|runtime| (runtime.spawn)(Box::pin(task)))
        } else {
            threads::run_on_pool(|| Job::new(move || drop((context.enter(call), running))))
        };
        if !is_started {
            self.end_flight(|| FlightOutcome::Result(found.entry.clone()));
            (self.intent, self.around.mode) = (Intent::Renew, Some(mode));
            (self.progress.refresh, self.progress.old) = (Some(refresh), Some(found.clone()));
            self.progress.reason = Cause::Expired.into();
        }
        !is_started
    }

    /// Whether the result takes the place of one that may still be valid.
    #[inline]
    pub(super) fn replaces(&self) -> bool {
        self.intent == Intent::Prime || self.intent == Intent::Renew && self.progress.old.is_some()
    }

    /// Puts a new result in the place of the old one, whose dependents go.
    ///
    /// The record is written first, so other processes find it when they hear of the replacement.
    /// In this process, callers that come in between wait for a flight that ends at once.
    pub(super) async fn replace(mut self: Box<Self>, mut found: Found) -> Answer {
        if self.is_shareable(&found.entry.header)
            && self.table.may_remember(&found.entry, found.oldest_read)
        {
            let value = self.encode(&found);
            let size = value.as_ref().map_or(0, |value| value.bytes.len());
            let is_written = match value.and_then(|value| self.pending_write(&found, value)) {
                Some(write) => write_all(&self, vec![write]).await.is_ok_and(|it| it[0]),
                None => false,
            };
            // Another process may have replaced it meanwhile, under the very tags that are excused below.
            self.catch_up().await;
            let is_latest = found.entry.header.is_valid(&self.table.identity);
            let tags = self.replacement_tags(is_written);
            let refresh_flight = self.progress.flight.take();
            self.intent = Intent::Call;
            self.claim(&JoinState::default());
            let own = tags.here.clone();
            let published = tags.publish(&self.table.log, self.wait).await;
            let _ = published
                .result
                .inspect_err(|error| self.table.note_fault(error));
            let header = self.redated(&found.entry.header, &own, published.stamped.revision);
            if !is_latest {
                header.validity.set_invalid();
            }
            found.entry = found.entry.payload.with_header(header);
            if found.entry.header.is_valid(&self.table.identity) {
                self.remember(&found, size);
            }
            self.hand_over(found.entry.clone(), true);
            self.progress.flight = refresh_flight;
        }
        let key = &*self.key;
        self.around
            .session
            .forget(self.table.call_key(self.hash, &|other| other.same(key)));
        Answer::Other(self.serve(found, None))
    }

    /// Invalidates the old result, since the new one is an answer that isn't cached, such as `None`.
    pub(super) fn remove_old(&self) {
        let key_tag = self.terms.stored.as_ref().and_then(|stored| stored.key_tag);
        Tags::of_key(&self.table.identity, self.hash, key_tag).publish_unawaited(self.wait);
    }

    fn replacement_tags(&self, is_written: bool) -> Tags {
        let of = &self.table.identity;
        let (call, any_key) = (tag::replaced(self.hash), of.any_key);
        let key_tag = self.terms.stored.as_ref().and_then(|stored| stored.key_tag);
        // The tag of a replacement spares the key's record, so it does only for the new one.
        match key_tag.map(|key| if is_written { tag::replaced(key) } else { key }) {
            _ if self.has_test_clock() => Tags {
                here: smallvec![call],
                in_store: smallvec![],
            },
            Some(key) => Tags {
                here: smallvec![call, key, any_key],
                in_store: smallvec![key, any_key],
            },
            // Other processes refresh their own memory, but only this one knows of a prime.
            None if self.intent == Intent::Renew => Tags {
                here: smallvec![call, any_key],
                in_store: smallvec![any_key],
            },
            None => Tags {
                here: smallvec![call, any_key],
                in_store: smallvec![of.table, any_key],
            },
        }
    }

    /// `old`, such that the invalidation of `own` at `revision` doesn't count against it.
    fn redated(&self, old: &EntryHeader, own: &[Tag], revision: Revision) -> EntryHeader {
        let (of, since) = (&self.table.identity, old.validity.verified_at());
        let is_other = |tag: Tag| {
            !own.contains(&(tag ^ of.log.salt)) && revision::invalidated_since(tag, since)
        };
        let key_tag = self.terms.stored.as_ref().and_then(|stored| stored.key_tag);
        let own_key = key_tag.map(|tag| Dependency::Tag(of.clone(), tag));
        let dependencies = match (&old.dependencies, &own_key) {
            (Some(node), Some(own_key)) => Some(Arc::new(Dependencies::excusing(
                node, own_key, since, revision,
            ))),
            (node, _) => node.clone(),
        };
        let is_invalid = of.own_tags(self.hash).into_iter().any(is_other)
            || own_key.is_some_and(|it| it.any_tag(is_other))
            || dependencies
                .as_ref()
                .is_some_and(|node| !node.is_valid(revision::now()));
        let header = EntryHeader::new(self.hash, revision, old.deadline, dependencies);
        if is_invalid {
            header.validity.set_invalid();
        }
        header
    }
}
