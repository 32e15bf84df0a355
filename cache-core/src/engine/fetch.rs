//! One call, from top to bottom. It has three tiers, and most calls end in the first.
//!
//! 1. [`fetch_hot`] is a hit that needs no session. It knows its types and takes no lock.
//! 2. [`fetch_warm`] is any other hit that needs no waiting. It still borrows the key.
//! 3. [`fetch`] owns the key, and may wait: for a store, for a version, or for another caller's run.
//!    It gives an answer, or a [`Run`] whose holder executes the body and commits its result.
//!    The commonest kind of miss goes to `plain.rs` instead, which is quicker.
//!
//! None of them judges an entry. They ask `validate`.

use std::{any::Any, sync::Arc};

use smallvec::SmallVec;

use super::{
    Call, OwnVersion, Run, audit, plain, refresh,
    validate::{self, Accepted, Caller, Verdict},
};
use crate::{
    base::{
        clock::{NEVER, Time},
        dyn_key::{DynKey, Matcher},
        shared::Shared,
        wait::{Wait, complete},
    },
    graph::{Entry, EntryHeader, InnerCall, Parameter},
    memory,
    session::{
        SessionKind, SessionRef,
        scope::{self, Intent, Scope, SessionFor, Tier},
    },
    table::Table,
};

/// A call that borrows its arguments.
pub(crate) struct Lookup<'a> {
    pub(crate) table: &'static Table,
    pub(crate) hash: u64,
    pub(crate) key: Matcher<'a>,
    pub(crate) own_key: &'a dyn Fn() -> Arc<dyn DynKey>,
    pub(crate) intent: Intent,
    pub(crate) wait: Wait,
    pub(crate) versions: &'a [&'a dyn OwnVersion],
    pub(crate) parameters: &'a [Parameter<'a>],
}

pub(crate) enum Warm {
    Hit(Entry),
    Cold(Box<Call>),
}

pub(crate) enum Fetched {
    Hit(Entry),
    Run(Run),
}

/// A shallow hit where no session has to hold the answer.
#[inline(always)]
pub(crate) fn fetch_hot<K: Any, V: Any + Clone, O: OwnVersion + ?Sized>(
    table: &Table,
    hash: u64,
    matches: impl Fn(&K) -> bool,
    versions: &[&O],
) -> Option<V> {
    let is_alone = scope::is_empty();
    let is_own_body = !is_alone && scope::is_deferred_by(table);
    if !(is_alone || is_own_body || scope::with(holds_no_answers)) {
        return None;
    }
    let pin = memory::pin();
    let entry = table.memory.peek::<K, V>(&pin, hash, matches)?;
    let header = &entry.header;
    if !validate::is_valid_shallow(table, header, versions) || table.audit_share > 0.0 {
        return None;
    }
    if !(is_alone || is_own_body && plain::add_own_result(table, header)) {
        // Routes for handles would need the call's parameters.
        header.extras().is_none().then_some(())?;
        scope::with(|scope| report(scope, table, header, oldest_read(versions)));
    }
    table.note_hit(header, &pin);
    Some(entry.payload.value.clone())
}

/// The answer that a session of the user's gave before, for a call whose key tells its slots.
#[inline]
pub(crate) fn fetch_held(
    table: &Table,
    hash: u64,
    key: Matcher<'_>,
    scope: &Scope<'_>,
) -> Option<Entry> {
    (scope.session?.may_have_answer(hash) && scope.mode.is_none() && scope.helper.is_none())
        .then_some(())?;
    let SessionFor::ThisCall(session) = scope.session_for_call(false) else {
        return None;
    };
    let (entry, oldest_read) = session.answer(table.call_key(hash, key))?;
    let header = &entry.header;
    // Routes for handles would need the call's parameters, and timers its clock.
    let is_simple = header.extras().is_none() || scope.frame.is_none() && header.timers().is_none();
    is_simple.then_some(())?;
    report(scope, table, header, oldest_read);
    table.note_hit(header, &memory::pin());
    Some(entry)
}

/// A shallow hit in a session of the user's, which holds the answer from then on.
#[inline]
fn fetch_hot_in_session(
    lookup: &Lookup<'_>,
    scope: &Scope<'_>,
    session: &SessionRef,
) -> Option<Entry> {
    let &Lookup {
        table,
        hash,
        key,
        versions,
        ..
    } = lookup;
    let is_ordinary =
        lookup.intent == Intent::Call && scope.mode.is_none() && scope.helper.is_none();
    (is_ordinary && session.kind == SessionKind::Shared && table.audit_share == 0.0)
        .then_some(())?;
    if let Some(entry) = versions
        .is_empty()
        .then(|| fetch_held(table, hash, key, scope))
        .flatten()
    {
        return Some(entry);
    }
    let (generation, entry) = (session.generation(), table.memory.find(hash, key)?);
    let (header, oldest_read) = (&entry.header, oldest_read(versions));
    let needs_routes = scope.frame.is_some() && header.extras().is_some();
    (!needs_routes && validate::is_valid_shallow(table, header, versions)).then_some(())?;
    let earlier = session.hold(generation, table.call_key(hash, key), &entry, oldest_read);
    earlier
        .is_none_or(|(earlier, _)| earlier.is(&entry))
        .then_some(())?;
    report(scope, table, header, oldest_read);
    table.note_hit(header, &memory::pin());
    Some(entry)
}

#[inline(always)]
fn oldest_read(versions: &[&(impl OwnVersion + ?Sized)]) -> Time {
    versions
        .iter()
        .fold(NEVER, |oldest, own| oldest.min(own.read_at()))
}

#[inline(always)]
pub(super) fn report(scope: &Scope<'_>, table: &Table, header: &EntryHeader, oldest_read: Time) {
    let call = InnerCall {
        of: &table.identity,
        header,
        oldest_read,
        parameters: &[],
    };
    scope.frame.inspect(|caller| caller.add_call(call));
}

/// Whether this is a cached body in no session of the user's, where no answer has to be held.
#[inline(always)]
fn holds_no_answers(scope: &Scope<'_>) -> bool {
    scope.mode.is_none()
        && scope.helper.is_none()
        && scope
            .session
            .is_some_and(|it| it.kind == SessionKind::Implicit)
}

pub(crate) fn fetch_warm(lookup: &Lookup<'_>, scope: &Scope<'_>) -> Warm {
    let in_force = scope.session_for_call(lookup.wait == Wait::Yield);
    if let SessionFor::ThisCall(session) = in_force
        && let Some(entry) = fetch_hot_in_session(lookup, scope, session)
    {
        return Warm::Hit(entry);
    }
    look_in_full(lookup, scope, in_force)
}

#[inline(never)]
fn look_in_full(lookup: &Lookup<'_>, scope: &Scope<'_>, in_force: SessionFor<'_>) -> Warm {
    let &Lookup {
        table,
        key,
        intent,
        wait,
        parameters,
        ..
    } = lookup;
    let hash = lookup.hash ^ scope.salt();
    let implicit = std::cell::OnceCell::new();
    let session = match in_force {
        SessionFor::ThisCall(session) => session,
        _ => implicit.get_or_init(|| SessionRef::new(SessionKind::Implicit)),
    };
    let is_call = intent == Intent::Call && scope.transaction().is_none();
    let generation = session.generation();
    let held = is_call
        .then(|| session.answer(table.call_key(hash, key)))
        .flatten();
    let is_shared = session.kind != SessionKind::Isolated;
    let candidate = (held.is_none() && is_shared)
        .then(|| table.memory.find(hash, key))
        .flatten();

    let like = held
        .as_ref()
        .map(|held| &held.0)
        .or(candidate.as_ref())
        .map(|it| &it.header);
    let versions = lookup
        .versions
        .iter()
        .filter_map(|own| own.session_read(session, like));
    let versions: SmallVec<_> = versions.collect();
    let mut caller = Caller::new(table, hash, (session, generation), &versions, scope, wait);
    (caller.parameters, caller.may_wait) = (parameters, false);
    if scope.frame.is_some() {
        caller.keep_present_handles();
    }
    if let Some(found) = is_call
        .then(|| validate::held(&caller, key, held, in_force))
        .flatten()
    {
        return Warm::Hit(caller.serve(None, found, Some(Tier::Session)));
    }

    let verdict = candidate
        .as_ref()
        .filter(|_| is_call)
        .map(|entry| complete(validate::entry(&caller, entry, None)));
    let mut is_audited = None;
    if let (Some(Verdict::Valid(oldest_read)), Some(entry)) = (&verdict, &candidate)
        && !*is_audited.insert(audit::picks(&caller, entry))
        && !refresh::is_wanted(&caller, entry)
    {
        let found = Accepted {
            entry: entry.clone(),
            oldest_read: *oldest_read,
        };
        return Warm::Hit(caller.serve(Some(key), found, Some(Tier::Memory)));
    }

    caller.keep_present_handles();
    let session = (implicit.get().unwrap_or(session).clone(), generation);
    let mut call = Call::in_session(
        Shared::Static(table),
        ((lookup.own_key)(), hash),
        scope,
        (session, in_force),
        parameters,
    );
    call.prepare(intent, wait, versions);
    call.note_warm_look(candidate, verdict, is_audited);
    Warm::Cold(call)
}

pub(crate) async fn fetch(mut call: Box<Call>, parameters: &[Parameter<'_>]) -> Fetched {
    call.catch_up().await;
    if call.uses_cache() {
        if let Some(found) = call.find_in_memory_or_claim(parameters).await {
            return call.conclude(found, Tier::Memory);
        }
        // From here on, other callers of this key wait for us.
        if call.may_be_cut_off()
            && let Some(found) = Box::pin(call.revalidate(parameters)).await
        {
            return call.conclude(found, Tier::Memory);
        }
        if call.uses_store()
            && let Some(found) = call.find_in_store_or_lease(parameters).await
        {
            return call.conclude(found, Tier::Store);
        }
    }
    Fetched::Run(call.begin())
}

impl Call {
    /// Serves a valid result, unless an audit or a refresh needs this caller to run the body too.
    pub(super) fn conclude(mut self: Box<Self>, found: Accepted, tier: Tier) -> Fetched {
        if self.takes_audit(&found) {
            return Fetched::Run(self.begin_audit(found, tier));
        }
        if self.must_refresh_itself(&found) {
            return Fetched::Run(self.begin());
        }
        Fetched::Hit(self.serve(found, Some(tier)))
    }
}
