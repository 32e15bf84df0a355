//! A call that wasn't a quick hit, and its remaining options.

use std::{any::Any, marker::PhantomData, sync::Arc};

use serde::Serialize;

use super::{
    helpers::key_marks,
    key::{Borrowed, Owned},
    options::{IntoPath, IntoTtl, StoredValue},
    quick::{Look, Readings},
    returns::{Shape, Types},
    run::{Body, Later, Running, finish, result_of, value_of},
};
use crate::{
    backend::MAX_KEY,
    call::{Call, Codec, Explanation},
    cause::Cause,
    codec,
    datum::Datum,
    entry::Entry,
    graph::{Part, Seen},
    hashing, invalidation,
    key::check_name,
    mark,
    session::scope::Intent,
    site::Instance,
    store,
    sync::{Wait, complete},
};

/// A call of a function of shape `S`, with a key of type `K`.
#[must_use]
pub struct Miss<S: Types, K> {
    pending: Pending,
    cache_if: Option<fn(&S::Result) -> bool>,
    key: PhantomData<fn() -> K>,
}

/// The part of a miss that is the same for all types.
struct Pending {
    call: Box<Call>,
    instance: &'static Instance,
    sharded: bool,
    /// It invalidates its key first, even if it then has to leave the cache alone.
    refreshes: bool,
    stable_hash: Option<u128>,
}

impl Pending {
    fn new(
        instance: &'static Instance,
        (key, size): (Arc<dyn Datum>, usize),
        look: Look<'_>,
        intent: Intent,
        version: Option<(Seen, bool)>,
        read: Readings,
    ) -> Self {
        let mut call = Call::new(instance.table.clone(), key, look.hash, look.scope.context());
        call.intent = if store::is_off() && intent != Intent::Explain {
            Intent::Bypass
        } else {
            intent
        };
        let sharded = version.as_ref().is_some_and(|&(_, sharded)| sharded);
        call.version = version.map(|(seen, _)| seen);
        if look.scope.session.is_none() {
            for seen in call.version.iter().chain(&read) {
                call.session.release(0, None, Some(seen));
            }
        }
        if size > MAX_KEY {
            call.refuse("the key is over 16 MiB");
        }
        if let Err(error) = check_name("the name", &instance.table.name) {
            call.refuse(error);
        }
        Self {
            call,
            instance,
            sharded,
            refreshes: intent == Intent::Refresh,
            stable_hash: None,
        }
    }

    fn persist(
        &mut self,
        codec: Codec,
        stable_hash: u128,
        key: Option<Vec<u8>>,
        tenant: Option<&str>,
    ) {
        let identity = &self.instance.table.identity;
        self.stable_hash = Some(stable_hash);
        self.call
            .declared
            .push(Part::Mark(identity.clone(), identity.key(stable_hash)));
        // An instance's table has a name of its own, by which it can be cleared from outside.
        let own_table = mark::table(&self.instance.table.name);
        if own_table != identity.table {
            self.call
                .declared
                .push(Part::Mark(identity.clone(), own_table));
        }
        let key = key.filter(|key| key.len() + 16 <= MAX_KEY && !self.instance.ambiguous);
        self.call.persist(codec, key, tenant, self.sharded);
    }

    /// The answer, or the call once the body is to run.
    async fn resolve(mut self, wait: Wait) -> Result<Arc<Entry>, Box<Call>> {
        self.call.wait = wait;
        if self.refreshes {
            let table = &self.instance.table;
            let (here, elsewhere) = key_marks(&table.identity, self.call.hash, self.stable_hash);
            let published = invalidation::publish(&table.link, &here, &elsewhere, wait).await;
            let _ = published
                .result
                .inspect_err(|error| table.note_fault(error));
        }
        self.call.resolve().await.ok_or(self.call)
    }

    #[inline(never)]
    fn resolve_now(self) -> Result<Arc<Entry>, Box<Call>> {
        complete(self.resolve(Wait::Block))
    }

    fn resolve_later(self) -> Later<Result<Arc<Entry>, Box<Call>>> {
        Box::pin(self.resolve(Wait::Yield))
    }
}

impl<S: Shape, K: Owned> Miss<S, K> {
    #[cold]
    pub(super) fn new(
        instance: &'static Instance,
        key: &impl Borrowed<Owned = K>,
        look: Look<'_>,
        intent: Intent,
        version: Option<(Seen, bool)>,
        read: Readings,
    ) -> Self {
        let key = (Arc::new(key.own()) as Arc<dyn Datum>, hashing::size(key));
        let pending = Pending::new(instance, key, look, intent, version, read);
        Self {
            pending,
            cache_if: None,
            key: PhantomData,
        }
    }

    /// The `ttl` option.
    pub fn ttl(&mut self, ttl: impl IntoTtl) {
        self.pending.call.ttl = Some(ttl.into_ttl());
    }

    /// One path of the `depends_on` option.
    pub fn depends_on(&mut self, path: impl IntoPath) {
        self.pending.call.declare(path.into_path());
    }

    /// The `tenant` option.
    pub fn tenant(&mut self, tenant: &str) {
        if let Err(error) = check_name("the tenant", tenant) {
            self.pending.call.refuse(error);
        }
    }

    /// The `weigh` option.
    pub fn weigh(&mut self, weigh: fn(&S::Value) -> usize) {
        self.pending.call.weigh = Some(weigher(weigh));
    }

    /// The `cache_if` option.
    pub fn cache_if(&mut self, test: fn(&S::Result) -> bool) {
        self.cache_if = Some(test);
    }

    /// The `persist` option.
    pub fn persist(&mut self, tenant: Option<&str>)
    where
        K: Serialize,
        S::Value: StoredValue,
    {
        let key = value_of::<K>(&*self.pending.call.key);
        let (stable_hash, bytes) = (hashing::stable(key), codec::identify(key));
        self.pending
            .persist(S::Value::codec::<K>().0, stable_hash, bytes, tenant);
    }

    /// Answers the call, with `body` if need be. Only this line is compiled for each function.
    #[inline]
    pub fn run(self, body: impl FnOnce() -> S::Result) -> S::Result {
        self.run_any(&mut Some(body))
    }

    #[inline(never)]
    fn run_any(self, body: &mut dyn Body<S::Result>) -> S::Result {
        let entry = match self.pending.resolve_now() {
            Ok(entry) => entry,
            Err(call) => {
                let result = call.inside().enter(|| body.run());
                match finish::<S, K>(call, self.cache_if, result) {
                    Ok(result) => return result,
                    Err(saving) => save_now(saving),
                }
            }
        };
        result_of::<S>(&entry)
    }

    /// The same for an async function.
    #[inline]
    pub fn run_async<F: Future<Output = S::Result>>(self, body: F) -> Running<S, K, F> {
        Running::new(self.pending.resolve_later(), self.cache_if, body)
    }

    /// What the call would do. A version function that failed leaves no miss to explain.
    pub fn explain<R>(found: Result<R, Self>, name: &str, bypassed: bool) -> Explanation {
        complete(Self::explained(found.err(), name, bypassed, Wait::Block))
    }

    /// The same for an async function.
    pub fn explain_async<R>(
        found: Result<R, Self>,
        name: &str,
        bypassed: bool,
    ) -> Later<Explanation> {
        Self::explained(found.err(), name, bypassed, Wait::Yield)
    }

    fn explained(miss: Option<Self>, name: &str, bypassed: bool, wait: Wait) -> Later<Explanation> {
        let failed = Explanation::new(
            name,
            Err(Cause::Unproven.about("the version function failed")),
        );
        let call = miss.map(|miss| miss.pending.call);
        Box::pin(async move {
            let Some(mut call) = call else { return failed };
            call.wait = wait;
            call.explain(bypassed || store::is_off()).await
        })
    }
}

fn save_now(saving: Later<Arc<Entry>>) -> Arc<Entry> {
    complete(saving)
}

fn weigher<V: Any>(weigh: fn(&V) -> usize) -> crate::call::Weigh {
    Box::new(move |value| weigh(value_of(value)))
}
