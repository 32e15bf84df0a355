//! Runs a body, and passes its result to and from the engine.

use std::{
    any::Any,
    marker::PhantomData,
    pin::Pin,
    task::{self, Poll},
};

use super::{
    find::{Calling, RunningBody},
    key::Owned,
    miss::{Later, Miss, Stage},
    returns::{Shape, Types},
    type_witness::absent,
};
use crate::{
    base::{dyn_key::DynKey, wait::complete},
    engine::{Answer, Committed, Entered, Fetched, Output, Run},
    graph::{Entry, EntryHeader},
};

pub(super) type CacheIf<S> = Option<fn(&<S as Types>::Result) -> bool>;

pub(super) fn answer_of<S: Shape>(entry: &Entry) -> S::Result {
    // If the value's `Clone` panics, the calling function has no answer after all.
    let unanswered = RunningBody;
    let value = entry.value::<S::Value>().clone();
    unanswered.finish();
    S::result(value)
}

/// The same, without a clone if nothing has kept the entry.
fn into_answer<S: Shape, K: Owned>(entry: Entry) -> S::Result {
    entry
        .into_value::<K, S::Value>()
        .map_or_else(|entry| answer_of::<S>(&entry), S::result)
}

fn final_answer<S: Shape>(answer: Answer) -> S::Result {
    match answer {
        Answer::Own(entry) | Answer::Other(entry) => answer_of::<S>(&entry),
        Answer::Absent => S::absent().unwrap_or_else(absent),
    }
}

#[inline]
fn entry_of<K: Owned, V: Any + Clone + Send + Sync>(
    header: EntryHeader,
    key: &dyn DynKey,
    value: &V,
) -> Entry {
    let key = key.get::<K>().expect("a table has keys of one type");
    Entry::new(header, key.clone(), value.clone())
}

/// Shows `commit` a body's result in the engine's terms.
#[inline]
pub(super) fn with_output<S: Shape, K: Owned, T>(
    result: &S::Result,
    is_wanted: bool,
    commit: impl FnOnce(Output<'_>) -> T,
) -> T {
    let is_error = S::is_error(result);
    let Some(value) = S::value(result).filter(|_| is_wanted) else {
        return commit(match S::value(result) {
            _ if is_error => Output::Failed,
            Some(_) => Output::Rejected,
            None => Output::Absent,
        });
    };
    let make = &|header, key: &dyn DynKey| entry_of::<K, _>(header, key, value);
    commit(Output::Value {
        value,
        make,
        is_error,
    })
}

#[inline]
fn commit<S: Shape, K: Owned>(run: Run, cache_if: CacheIf<S>, result: &S::Result) -> Committed {
    let is_wanted = S::value(result).is_none() || cache_if.is_none_or(|test| test(result));
    with_output::<S, K, _>(result, is_wanted, |output| run.commit(output))
}

/// A sync body that is running.
pub(super) struct Running<S: Types, K>(pub(super) Entered, CacheIf<S>, PhantomData<fn() -> K>);

/// What comes of fetching.
pub(super) enum Next<S: Types, K> {
    Answer(S::Result),
    Body(Running<S, K>),
}

impl<S: Shape, K: Owned> Miss<S, K> {
    /// Answers the call, with `body` if need be. Only this is compiled for each function, and only
    /// its few words are on the stack while the body runs.
    #[inline]
    pub fn run(self, body: impl FnOnce() -> S::Result) -> S::Result {
        match self.enter() {
            Next::Answer(result) => result,
            Next::Body(running) => running.finish(body()),
        }
    }

    #[inline(never)]
    pub(super) fn enter(self) -> Next<S, K> {
        match self.stage.fetch(&[]) {
            Fetched::Hit(entry) => Next::Answer(into_answer::<S, K>(entry)),
            Fetched::Run(run) => {
                // SAFETY: `run` and the expansion of a plain function finish or drop the guard before they return.
                Next::Body(Running(unsafe { run.enter() }, self.cache_if, PhantomData))
            }
        }
    }

    /// The same for an async function.
    #[inline]
    pub fn run_async<F: Future<Output = S::Result>>(self, body: F) -> RunLater<S, K, F> {
        let step = match self.stage {
            Stage::Fetched(fetched) => Step::Fetched(fetched),
            stage => Step::Fetching(stage.fetch_later(&[])),
        };
        RunLater {
            body: Some(body),
            step,
            cache_if: self.cache_if,
            key: PhantomData,
        }
    }
}

impl<S: Shape, K: Owned> Running<S, K> {
    #[inline(never)]
    fn finish(self, result: S::Result) -> S::Result {
        finish::<S, K>(self.0.leave(), self.1, result)
    }
}

/// Commits the result of a sync body, and gives the answer.
#[inline(never)]
pub(super) fn finish<S: Shape, K: Owned>(
    run: Run,
    cache_if: CacheIf<S>,
    result: S::Result,
) -> S::Result {
    let answer = match commit::<S, K>(run, cache_if, &result) {
        Committed::Own => return result,
        Committed::Other(entry) => Answer::Other(entry),
        Committed::Saving(saving) => saving.finish_now(),
        Committed::Replacing(replacing) => complete(replacing.finish()),
        Committed::Later(later) => complete(later),
    };
    if matches!(answer, Answer::Own(_)) {
        result
    } else {
        final_answer::<S>(answer)
    }
}

/// An async body with its type erased, so that functions of one signature share the code around it.
/// It is dropped as soon as it ends.
trait AsyncBody<R> {
    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<R>;
}

impl<F: Future> AsyncBody<F::Output> for Option<F> {
    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<F::Output> {
        let Some(body) = self.as_mut().as_pin_mut() else {
            absent()
        };
        let result = task::ready!(body.poll(cx));
        self.set(None);
        Poll::Ready(result)
    }
}

enum Step {
    Fetching(Later<'static, Fetched>),
    Fetched(Fetched),
    Finishing(Later<'static, Answer>),
    Done,
}

pin_project_lite::pin_project! {
    /// An async miss. It is written by hand so that it holds the body once, and never holds a
    /// result, which may not be `Send`.
    #[must_use]
    pub struct RunLater<S: Types, K, F> {
        // Dropped first, so that calls within the body end before this one.
        #[pin]
        body: Option<F>,
        step: Step,
        cache_if: CacheIf<S>,
        key: PhantomData<fn() -> K>,
    }
}

impl<S: Shape, K: Owned, F: Future<Output = S::Result>> Future for RunLater<S, K, F> {
    type Output = S::Result;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<S::Result> {
        let this = self.project();
        this.step.poll::<S, K>(this.body, *this.cache_if, cx)
    }
}

impl Step {
    #[inline(never)]
    fn poll<S: Shape, K: Owned>(
        &mut self,
        mut body: Pin<&mut dyn AsyncBody<S::Result>>,
        cache_if: CacheIf<S>,
        cx: &mut task::Context<'_>,
    ) -> Poll<S::Result> {
        loop {
            // The step is taken out, so that a panic ends the call even if the future is kept.
            let (step, is_pending) = match std::mem::replace(self, Self::Done) {
                Self::Fetching(mut fetching) => match fetching.as_mut().poll(cx) {
                    Poll::Ready(fetched) => (Self::Fetched(fetched), false),
                    Poll::Pending => (Self::Fetching(fetching), true),
                },
                Self::Fetched(Fetched::Hit(entry)) => {
                    return Poll::Ready(into_answer::<S, K>(entry));
                }
                Self::Fetched(Fetched::Run(run)) => match run.poll(cx, |cx| body.as_mut().poll(cx))
                {
                    Poll::Ready(result) => match commit::<S, K>(run, cache_if, &result) {
                        Committed::Own => return Poll::Ready(result),
                        Committed::Other(entry) => return Poll::Ready(answer_of::<S>(&entry)),
                        Committed::Saving(saving) => {
                            (Self::Finishing(saving.finish_later()), false)
                        }
                        Committed::Replacing(it) => (Self::Finishing(Box::pin(it.finish())), false),
                        Committed::Later(later) => (Self::Finishing(later), false),
                    },
                    Poll::Pending => (Self::Fetched(Fetched::Run(run)), true),
                },
                Self::Finishing(mut finishing) => match finishing.as_mut().poll(cx) {
                    Poll::Ready(answer) => return Poll::Ready(final_answer::<S>(answer)),
                    Poll::Pending => (Self::Finishing(finishing), true),
                },
                Self::Done => panic!("a cached call was polled after it ended"),
            };
            *self = step;
            if is_pending {
                return Poll::Pending;
            }
        }
    }
}
