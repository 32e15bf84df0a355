//! Computes a result again while callers still get the old one: `refresh_after` and `prime`.

use std::sync::Arc;

use smallvec::smallvec;

use super::{
    Accepted, Answer, Call, Tags,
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
    pub(super) fn must_refresh_itself(&mut self, found: &Accepted) -> bool {
        self.intent == Intent::Call
            && is_wanted(&self.caller(&[]), &found.entry)
            && self.refresh(found)
    }

    fn refresh(&mut self, found: &Accepted) -> bool {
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

    /// What invalidates the call's own result.
    pub(super) fn key_tags(&self) -> Tags {
        let key_tag = self.terms.stored.as_ref().and_then(|stored| stored.key_tag);
        Tags::of_key(&self.table.identity, self.hash, key_tag)
    }

    /// The invalidation of `f::refresh`, which has no error to give.
    pub(super) async fn invalidate(&self, tags: Tags) {
        let invalidated = tags.invalidate(self.wait).await;
        let _ = invalidated.inspect_err(|error| self.table.note_fault(error));
    }

    /// Invalidates the old result, since the new one is an answer that isn't cached, such as `None`.
    pub(super) fn remove_old(&self) {
        self.key_tags().publish_unawaited(self.wait);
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

/// A new result that is to take the place of the old one, whose dependents go.
pub(crate) struct Replacing {
    pub(super) call: Box<Call>,
    pub(super) found: Accepted,
}

impl Replacing {
    pub(crate) async fn finish(self: Box<Self>) -> Answer {
        Self::finish_all(vec![*self]).await.remove(0)
    }

    /// For results of one function, with one write and one invalidation for all.
    pub(super) async fn finish_all(mut all: Vec<Self>) -> Vec<Answer> {
        let shareable = all.iter_mut().filter_map(|it| {
            let Self { call, found } = &mut *it;
            let is_shareable = call.is_shareable(&found.entry.header)
                && call.table.may_remember(&found.entry, found.oldest_read);
            is_shareable.then_some(it)
        });
        Self::share(shareable.collect()).await;
        let answers = all.into_iter().map(|Self { mut call, found }| {
            let is_key = |other: &dyn DynKey| other.same(&*call.key);
            let key = call.table.call_key(call.hash, &is_key);
            call.around.session.forget(key);
            Answer::Other(call.serve(found, None))
        });
        answers.collect()
    }

    /// The records are written first, so other processes find them when they hear of the replacement.
    /// In this process, callers that come in between wait for a flight that ends at once.
    async fn share(mut all: Vec<&mut Self>) {
        let (mut writes, mut encoded) = (Vec::new(), Vec::new());
        for Self { call, found } in &mut all {
            let value = call.encode(found);
            let (size, place) = (value.as_ref().map_or(0, |it| it.bytes.len()), writes.len());
            writes.extend(value.and_then(|value| call.pending_write(found, value)));
            encoded.push((size, place..writes.len()));
        }
        let Some(Self { call: first, .. }) = all.first_mut() else {
            return;
        };
        let (table, wait) = (first.table.clone(), first.wait);
        let written = match writes.is_empty() {
            true => Vec::new(),
            false => write_all(first, writes).await.unwrap_or_default(),
        };
        if !first.has_test_clock() {
            table.log.prepare_to_publish(wait).await;
        }
        // Another process may have replaced one meanwhile, under the very tags that are excused below.
        first.catch_up().await;
        let mut steps = Vec::new();
        for (Self { call, found }, (size, write)) in all.iter_mut().zip(encoded) {
            let is_latest = found.entry.header.is_valid(&table.identity);
            let tags = call.replacement_tags(written.get(write) == Some(&[true]));
            call.progress.refresh_flight = call.progress.flight.take();
            call.intent = Intent::Call;
            call.claim(&JoinState::default());
            steps.push((tags, size, is_latest));
        }
        let tags: Tags = steps.iter().map(|step| step.0.clone()).collect();
        let published = tags.publish(&table.log, wait).await;
        let _ = published.result.inspect_err(|it| table.note_fault(it));
        for (Self { call, found }, step) in all.into_iter().zip(steps) {
            let (tags, size, is_latest) = step;
            let header = call.redated(&found.entry.header, &tags.here, published.stamped.revision);
            if !is_latest {
                header.validity.set_invalid();
            }
            found.entry = found.entry.payload.with_header(header);
            if found.entry.header.is_valid(&table.identity) {
                call.remember(found, size);
            }
            call.hand_over(found.entry.clone(), true);
            call.progress.flight = call.progress.refresh_flight.take();
        }
    }
}
