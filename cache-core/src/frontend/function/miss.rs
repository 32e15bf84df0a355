//! A call that wasn't a quick hit, and its remaining options.

use std::{future::poll_fn, marker::PhantomData, mem, pin::Pin};

use serde::Serialize;

use super::{
    capabilities::{Ability, Capability, TypeOf, function_of},
    key::Owned,
    options::{IntoPath, IntoTtl, StoredValue},
    returns::{Shape, Types},
    run::answer_of,
};
use crate::{
    base::{cause::Cause, dyn_key::Describe, hashing, wait::complete},
    engine::{self, Call, Codec, Compare, Digest, Explanation, Fetched},
    format::{backend::MAX_KEY, codec, key::check_name, tag},
    graph::{Dependency, Parameter, Slot},
    table::site::Instance,
};

pub(super) type Later<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A call of a function of shape `S`, with a key of type `K`.
#[must_use]
pub struct Miss<S: Types, K> {
    pub(super) stage: Stage,
    pub(super) cache_if: Option<fn(&S::Result) -> bool>,
    key: PhantomData<fn() -> K>,
}

/// The part of a miss that is the same for all types.
pub(super) enum Stage {
    Open(Box<Call>, &'static Instance),
    Fetched(Fetched),
    Taken,
}

impl Stage {
    #[inline]
    fn new(
        instance: &'static Instance,
        mut call: Box<Call>,
        key_size: usize,
        inline_size: usize,
    ) -> Self {
        if key_size > MAX_KEY {
            call.refuse("the key is over 16 MiB");
        }
        if let Err(error) = check_name("the name", &instance.table.name) {
            call.refuse(error);
        }
        call.set_key_bytes(key_size.saturating_sub(inline_size));
        Self::Open(call, instance)
    }

    #[inline]
    pub(super) fn open(&mut self) -> (&mut Call, &'static Instance) {
        match self {
            Self::Open(call, instance) => (call, instance),
            _ => unreachable!("the expansion gives all options before it fetches"),
        }
    }

    pub(super) fn set_abilities(&mut self, describe: Option<Describe>, compare: Option<Compare>) {
        let (call, instance) = self.open();
        describe.inspect(|&describe| _ = instance.table.describe_key.get_or_init(|| describe));
        call.set_compare(compare);
    }

    pub(super) fn into_call(self) -> Option<Box<Call>> {
        if let Self::Open(call, _) = self {
            Some(call)
        } else {
            None
        }
    }

    fn persist(
        &mut self,
        codec: Codec,
        stable_hash: u128,
        key: Option<Vec<u8>>,
        tenant: Option<&str>,
        is_sharded: bool,
    ) {
        let (call, instance) = self.open();
        let identity = &instance.table.identity;
        let key = (
            key.filter(|_| !instance.is_ambiguous),
            identity.key(stable_hash),
        );
        call.persist(codec, key, tenant, is_sharded);
        // An instance's table has a name of its own, by which it can be cleared from outside.
        let own_table = tag::table(&instance.table.name);
        if own_table != identity.table {
            call.declare(Dependency::Tag(identity.clone(), own_table));
        }
    }

    #[inline(never)]
    pub(super) fn fetch(self, parameters: &[Parameter<'_>]) -> Fetched {
        match self {
            Self::Open(call, _) => complete(engine::fetch(call, parameters)),
            Self::Fetched(fetched) => fetched,
            Self::Taken => unreachable!("a call is fetched once"),
        }
    }

    pub(super) fn fetch_later<'a>(self, parameters: &'a [Parameter<'a>]) -> Later<'a, Fetched> {
        Box::pin(async move {
            let Self::Open(call, _) = self else {
                return self.fetch(&[]);
            };
            let frame = call.frame().clone();
            let mut fetching = std::pin::pin!(engine::fetch(call, parameters));
            poll_fn(|cx| Call::poll_in(&frame, cx, |cx| fetching.as_mut().poll(cx))).await
        })
    }
}

impl<S: Shape, K: Owned> Miss<S, K> {
    #[inline]
    pub(super) fn new(instance: &'static Instance, call: Box<Call>, key_size: usize) -> Self {
        Self {
            stage: Stage::new(instance, call, key_size, size_of::<K>()),
            cache_if: None,
            key: PhantomData,
        }
    }

    /// Stands for the key's type.
    #[inline(always)]
    pub fn key_type(&self) -> TypeOf<K> {
        TypeOf(PhantomData)
    }

    /// Stands for the cached value's type.
    #[inline(always)]
    pub fn value_type(&self) -> TypeOf<S::Value> {
        TypeOf(PhantomData)
    }

    /// How `explain` shows keys, and how an audit compares values.
    #[inline]
    pub fn capable(&mut self, describe: impl Ability<Describe>, compare: impl Ability<Compare>) {
        self.stage
            .set_abilities(function_of(describe), function_of(compare));
    }

    /// The `ttl` option.
    pub fn ttl(&mut self, ttl: impl IntoTtl) {
        self.stage.open().0.set_ttl(Some(ttl.into_ttl()));
    }

    /// One path of the `depends_on` option.
    pub fn depends_on(&mut self, path: impl IntoPath) {
        self.stage.open().0.declare_path(path.into_path());
    }

    /// The `tenant` option.
    pub fn tenant(&mut self, tenant: &str) {
        if let Err(error) = check_name("the tenant", tenant) {
            self.stage.open().0.refuse(error);
        }
    }

    /// The `weigh` option.
    pub fn weigh(&mut self, weigh: fn(&S::Value) -> usize) {
        self.stage
            .open()
            .0
            .set_weigh(Box::new(move |value| value.downcast_ref().map_or(0, weigh)));
    }

    /// The `cache_if` option.
    pub fn cache_if(&mut self, test: fn(&S::Result) -> bool) {
        self.cache_if = Some(test);
    }

    /// The `refresh_after` option, with the slot that calls the function again.
    pub fn rerun(&mut self, slot: Slot) {
        self.stage.open().0.set_rerun(slot, None);
    }

    /// The `cutoff` option, with the same slot.
    pub fn cutoff(&mut self, slot: Slot, digest: Capability<Digest>) {
        self.stage.open().0.set_rerun(slot, digest.0);
    }

    /// The `persist` option. With `is_sharded`, the versions take no argument but the tenant.
    pub fn persist(&mut self, tenant: Option<&str>, is_sharded: bool)
    where
        K: Serialize,
        S::Value: StoredValue,
    {
        let key = self
            .stage
            .open()
            .0
            .key()
            .get::<K>()
            .expect("a table has keys of one type");
        let stable_hash = hashing::stable(key);
        let bytes = codec::identify_hashed(key, stable_hash);
        self.stage.persist(
            S::Value::codec::<K>().0,
            stable_hash,
            bytes,
            tenant,
            is_sharded,
        );
    }

    /// Looks for an answer while the call's skipped `parameters` and handles can still be borrowed.
    #[inline]
    pub fn fetch(&mut self, parameters: &[Parameter<'_>]) {
        self.stage = Stage::Fetched(mem::replace(&mut self.stage, Stage::Taken).fetch(parameters));
    }

    /// The same for an async function.
    pub fn fetch_async<'a>(
        &'a mut self,
        parameters: &'a [Parameter<'a>],
    ) -> impl Future<Output = ()> + Send + use<'a, S, K> {
        let stage = &mut self.stage;
        async move {
            *stage = Stage::Fetched(
                mem::replace(stage, Stage::Taken)
                    .fetch_later(parameters)
                    .await,
            )
        }
    }

    /// What the call would do. A version function that failed leaves no miss to explain.
    pub fn explain<'a>(
        found: Option<Self>,
        (name, is_bypassed): (&str, bool),
        parameters: &'a [Parameter<'a>],
    ) -> Later<'a, Explanation> {
        let failed = Explanation::new(
            name,
            Err(Cause::Unproven.about("the version function failed")),
        );
        let call = Self::call_of(found, is_bypassed);
        Box::pin(async move {
            match call {
                Some(call) => call.explain(parameters).await,
                None => failed,
            }
        })
    }

    /// The answer, if there is a valid one.
    pub fn peek<'a>(
        found: Option<Self>,
        is_bypassed: bool,
        parameters: &'a [Parameter<'a>],
    ) -> Peek<'a, S> {
        let call = Self::call_of(found, is_bypassed);
        Peek(
            Box::pin(async move { call?.peek(parameters).await }),
            PhantomData,
        )
    }

    fn call_of(found: Option<Self>, is_bypassed: bool) -> Option<Box<Call>> {
        let mut call = found?.stage.into_call()?;
        if is_bypassed {
            call.bypass(Cause::Bypassed.into());
        }
        Some(call)
    }
}

/// The future of [`Miss::peek`].
pub struct Peek<'a, S>(
    Later<'a, Option<crate::graph::Entry>>,
    PhantomData<fn() -> S>,
);

impl<S: Shape> Future for Peek<'_, S> {
    type Output = Option<S::Result>;

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Self::Output> {
        self.0
            .as_mut()
            .poll(cx)
            .map(|entry| entry.as_ref().map(answer_of::<S>))
    }
}

/// Runs a future of a sync function's helper.
pub fn now<T>(future: impl Future<Output = T>) -> T {
    complete(future)
}
