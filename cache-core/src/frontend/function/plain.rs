//! A call of a sync function that has no option to evaluate but its key. All of it but the body is
//! compiled once for each signature, and stays off the stack while the body runs.

use std::{marker::PhantomData, time::Duration};

use super::{
    capabilities::{Capability, TypeOf},
    find::{Calling, Found, Function, RunningBody, Unanswered, hot_without_versions},
    key::{Borrowed, Owned},
    returns::{Shape, Types},
    run::{self, Next},
};
use crate::{
    base::{dyn_key::Describe, hashing, wait::Wait},
    engine::{Compare, Entered, PlainRun},
    format::backend::MAX_KEY,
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

type Terms = (Option<Duration>, Capability<Describe>, Capability<Compare>);

impl<S: Shape, Q: Borrowed> Function<S, Q> {
    /// Stands for the key's type.
    #[inline]
    pub fn key_type(&self) -> TypeOf<Q::Owned> {
        TypeOf(PhantomData)
    }

    /// Stands for the cached value's type.
    #[inline]
    pub fn value_type(&self) -> TypeOf<S::Value> {
        TypeOf(PhantomData)
    }

    /// Looks for the result, and otherwise begins a run. The other arguments are the same for every call.
    ///
    /// The body that it gives must be finished or dropped before the function returns.
    #[inline]
    pub fn start(
        self,
        unanswered: Unanswered<RunningBody>,
        ttl: Option<Duration>,
        describe: Capability<Describe>,
        compare: Capability<Compare>,
    ) -> Started<S, Q::Owned> {
        let started = match hot_without_versions(self.instance, self.key) {
            Some(value) => Started::Answer(S::result(value)),
            None => self.start_further((ttl, describe, compare)),
        };
        unanswered.0.finish();
        started
    }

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
            Found::Answer(result) => return Started::Answer(result),
            Found::Miss(miss) => miss,
        };
        let (ttl, describe, compare) = terms;
        miss.capable(describe, compare);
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
