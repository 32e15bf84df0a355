//! A call of a sync function that has no option to evaluate but its key. All of it but the body is
//! compiled once for each signature, and stays off the stack while the body runs.

use std::{marker::PhantomData, time::Duration};

use super::{
    capabilities::{Ability, TypeOf},
    find::{FirstLook, Function, Unanswered, hot_without_versions},
    key::{Borrowed, Owned},
    returns::{Shape, Types},
    run::{self, Next},
};
use crate::{
    base::{dyn_key::Describe, hashing, wait::Wait},
    engine::{Compare, Entered, PlainRun},
    format::backend::MAX_KEY,
    session::scope::Intent,
    table::{
        Settings,
        site::{Marker, Site},
    },
};

/// The answer, or the duty to run the body.
pub enum Started<S: Types, K> {
    /// The answer.
    Answer(S::Result),
    /// The body is to run now.
    Body(Body<S, K>),
}

/// A body whose scope is the thread's. The expansion passes it the body's result, or drops it.
#[must_use]
pub struct Body<S, K>(Kind, PhantomData<fn() -> (S, K)>);

enum Kind {
    Plain(PlainRun),
    Full(Entered),
}

type Terms = (Option<Duration>, Option<Describe>, Option<Compare>);

/// A function's shape, its borrowed key, and how to show and compare. The expansion works them out
/// in a branch that never runs, which costs a debug build no code.
pub struct PlainTypes<S, Q, D = (), C = ()>(PhantomData<(S, Q, D, C)>);

impl<S: Shape, Q: Borrowed> PlainTypes<S, Q> {
    /// The first two.
    pub fn of(_: S, _: Q) -> Self {
        Self::IT
    }

    /// Stands for the key's type.
    pub fn key_type(&self) -> TypeOf<Q::Owned> {
        TypeOf(PhantomData)
    }

    /// Stands for the cached value's type.
    pub fn value_type(&self) -> TypeOf<S::Value> {
        TypeOf(PhantomData)
    }

    /// All four.
    pub fn with<D, C>(&self, _: D, _: C) -> PlainTypes<S, Q, D, C> {
        PlainTypes::IT
    }
}

impl<S, Q, D, C> PlainTypes<S, Q, D, C> {
    /// The only value.
    pub const IT: Self = Self(PhantomData);
}

impl<S: Shape, Q: Borrowed, D: Ability<Describe>, C: Ability<Compare>> PlainTypes<S, Q, D, C> {
    /// Looks for the result, and otherwise begins a run. The `ttl` is the same for every call.
    ///
    /// The body that it gives must be finished or dropped before the function returns.
    #[inline]
    pub fn start(
        self,
        site: &'static Site,
        marker: Marker,
        settings: fn() -> Settings,
        key: Q,
        ttl: Option<Duration>,
    ) -> Started<S, Q::Owned> {
        let unanswered = Unanswered::now();
        let function = Function::of_instance(
            site.instance::<Q::Owned, S::Value>(marker, settings),
            key,
            Intent::Call,
        );
        let started = match hot_without_versions(function.instance, key) {
            Some(value) => Started::Answer(S::result(value)),
            None => function.start_further((ttl, D::IT, C::IT)),
        };
        unanswered.pass_on();
        started
    }
}

impl<S: Shape, Q: Borrowed> Function<S, Q> {
    #[inline(never)]
    fn start_further(self, terms: Terms) -> Started<S, Q::Owned> {
        let table = &self.instance.table;
        let hash = hashing::quick(table.seed, &self.key);
        // SAFETY: the expansion finishes or drops the body before it returns.
        let begin = || unsafe { PlainRun::begin::<_, S::Value>(table, hash, || self.key.own()) };
        match (hashing::size(&self.key) <= MAX_KEY).then(begin).flatten() {
            Some(run) => Started::Body(Body(Kind::Plain(run), PhantomData)),
            None => self.start_in_full(terms),
        }
    }

    #[inline(never)]
    fn start_in_full(self, terms: Terms) -> Started<S, Q::Owned> {
        let mut miss = match self.find_further(Wait::Block, &[], &[]) {
            FirstLook::Answer(result) => return Started::Answer(result),
            FirstLook::Miss(miss) => miss,
        };
        let (ttl, describe, compare) = terms;
        miss.stage.set_abilities(describe, compare);
        miss.stage.open().0.set_ttl(ttl);
        miss.stage.open().0.allow_plain_runs();
        match miss.enter() {
            Next::Answer(result) => Started::Answer(result),
            Next::Body(running) => Started::Body(Body(Kind::Full(running.0), PhantomData)),
        }
    }
}

impl<S: Shape, K: Owned> Body<S, K> {
    /// Runs the body and gives the answer.
    #[inline(always)]
    pub fn run(self, body: impl FnOnce() -> S::Result) -> S::Result {
        self.finish(body())
    }

    #[inline(never)]
    fn finish(self, result: S::Result) -> S::Result {
        let run = match self.0 {
            Kind::Full(entered) => Some(entered.leave()),
            Kind::Plain(run) => run.end::<K, _>(S::value(&result)),
        };
        match run {
            Some(run) => run::finish::<S, K>(run, None, result),
            None => result,
        }
    }
}
