//! A call of a sync function that has no option to evaluate but its key. All of it but the body is
//! compiled once for each signature, and stays off the stack while the body runs.

use std::marker::PhantomData;

use super::{
    find::{Calling, Found, Function, RunningBody, Unanswered, hot_without_versions},
    key::{Borrowed, Owned},
    miss::Miss,
    returns::{Shape, Types},
    run::{self, Next},
};
use crate::{
    base::{dyn_key::DynKey, hashing, wait::Wait},
    engine::{Entered, PlainRun},
    format::backend::MAX_KEY,
    session::scope,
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

impl<S: Shape, Q: Borrowed> Function<S, Q> {
    /// Looks for the result, and otherwise begins a run. `terms` gives a miss the constant options.
    ///
    /// A [`Body`] must be finished or dropped before the function returns.
    #[inline]
    pub fn start(
        self,
        unanswered: Unanswered<RunningBody>,
        terms: fn(&mut Miss<S, Q::Owned>),
    ) -> Started<S, Q::Owned> {
        let started = match hot_without_versions(self.instance, self.key) {
            Some(value) => Started::Answer(S::result(value)),
            None => self.start_further(terms),
        };
        unanswered.0.finish();
        started
    }

    #[inline(never)]
    fn start_further(self, terms: fn(&mut Miss<S, Q::Owned>)) -> Started<S, Q::Owned> {
        let table = &self.instance.table;
        let hash = hashing::quick(table.seed, &self.key);
        // SAFETY: the expansion finishes or drops the body before it returns.
        let begin = |scope: &scope::Scope<'_>| unsafe {
            PlainRun::begin(table, hash, scope, || self.key.own())
        };
        match (hashing::size(&self.key) <= MAX_KEY)
            .then(|| scope::with(begin))
            .flatten()
        {
            Some(run) => Started::Body(Body(Kind::Plain(run), PhantomData)),
            None => self.start_in_full(terms),
        }
    }

    #[inline(never)]
    fn start_in_full(self, terms: fn(&mut Miss<S, Q::Owned>)) -> Started<S, Q::Owned> {
        let mut miss = match self.find_further(Wait::Block, &[], &[]) {
            Found::Answer(result) => return Started::Answer(result),
            Found::Miss(miss) => miss,
        };
        terms(&mut miss);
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
        let run =
            match self.0 {
                Kind::Full(entered) => Some(entered.leave()),
                Kind::Plain(run) => run.end(S::value(&result).map(|value| {
                    |header, key: &dyn DynKey| run::entry_of::<K, _>(header, key, value)
                })),
            };
        match run {
            Some(run) => run::finish::<S, K>(run, None, result),
            None => result,
        }
    }
}
