//! Runs a body, and passes its result to and from the engine.

use std::{
    any::Any,
    marker::PhantomData,
    pin::Pin,
    sync::Arc,
    task::{self, Poll},
};

use super::{
    absent::absent,
    key::Owned,
    returns::{Shape, Types},
};
use crate::{
    call::{Call, Ending, Outcome},
    datum::Datum,
    entry::{Entry, Head},
    session::scope::Context,
};

pub(super) fn value_of<V: Any>(value: &dyn Any) -> &V {
    value
        .downcast_ref()
        .expect("a table holds values of one type")
}

pub(super) fn result_of<S: Shape>(entry: &Entry) -> S::Result {
    S::result(value_of::<S::Value>(entry.data.value()).clone())
}

pub(super) type Later<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// A sync body with its type erased, so that functions of one signature share the code around it.
pub(super) trait Body<R> {
    fn run(&mut self) -> R;
}

impl<R, F: FnOnce() -> R> Body<R> for Option<F> {
    fn run(&mut self) -> R {
        let Some(body) = self.take() else { absent() };
        body()
    }
}

/// The same for an async body, which is dropped as soon as it ends.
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

/// The answer, or the write to the store that must come first.
pub(super) fn finish<S: Shape, K: Owned>(
    call: Box<Call>,
    cache_if: Option<fn(&S::Result) -> bool>,
    result: S::Result,
) -> Result<S::Result, Later<Arc<Entry>>> {
    let value = S::value(&result).filter(|_| cache_if.is_none_or(|test| test(&result)));
    let make = |head: Head, key: &dyn Datum| {
        Some(Entry::new(head, key.get::<K>()?.clone(), value?.clone()))
    };
    let entry = value.map(|_| &make as _);
    match call.finish(Outcome {
        entry,
        is_error: S::is_error(&result),
    }) {
        Ending::AsItIs => Ok(result),
        Ending::Replaced(entry) => Ok(result_of::<S>(&entry)),
        Ending::Saving(saving) => Err(saving),
    }
}

enum Stage {
    Resolving(Later<Result<Arc<Entry>, Box<Call>>>),
    Body(Context, Box<Call>),
    Saving(Later<Arc<Entry>>),
    Done,
}

pin_project_lite::pin_project! {
    /// An async miss. It is written by hand so that it holds the body once, and never holds a
    /// result, which may not be `Send`.
    #[must_use]
    pub struct Running<S: Types, K, F> {
        // Dropped first, so that calls within the body report to this one before it ends.
        #[pin]
        body: Option<F>,
        stage: Stage,
        cache_if: Option<fn(&S::Result) -> bool>,
        key: PhantomData<fn() -> K>,
    }
}

impl<S: Shape, K, F> Running<S, K, F> {
    pub(super) fn new(
        resolving: Later<Result<Arc<Entry>, Box<Call>>>,
        cache_if: Option<fn(&S::Result) -> bool>,
        body: F,
    ) -> Self {
        Self {
            body: Some(body),
            stage: Stage::Resolving(resolving),
            cache_if,
            key: PhantomData,
        }
    }
}

impl<S: Shape, K: Owned, F: Future<Output = S::Result>> Future for Running<S, K, F> {
    type Output = S::Result;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<S::Result> {
        let this = self.project();
        this.stage.poll::<S, K>(this.body, *this.cache_if, cx)
    }
}

impl Stage {
    #[inline(never)]
    fn poll<S: Shape, K: Owned>(
        &mut self,
        mut body: Pin<&mut dyn AsyncBody<S::Result>>,
        cache_if: Option<fn(&S::Result) -> bool>,
        cx: &mut task::Context<'_>,
    ) -> Poll<S::Result> {
        loop {
            // The stage is taken out, so that a panic ends the call even if the future is kept.
            let (stage, pending) = match std::mem::replace(self, Stage::Done) {
                Stage::Resolving(mut resolving) => match resolving.as_mut().poll(cx) {
                    Poll::Ready(Ok(entry)) => return Poll::Ready(result_of::<S>(&entry)),
                    Poll::Ready(Err(call)) => (Stage::Body(call.inside(), call), false),
                    Poll::Pending => (Stage::Resolving(resolving), true),
                },
                Stage::Body(context, call) => match context.enter(|| body.as_mut().poll(cx)) {
                    Poll::Ready(result) => match finish::<S, K>(call, cache_if, result) {
                        Ok(result) => return Poll::Ready(result),
                        Err(saving) => (Stage::Saving(saving), false),
                    },
                    Poll::Pending => (Stage::Body(context, call), true),
                },
                Stage::Saving(mut saving) => match saving.as_mut().poll(cx) {
                    Poll::Ready(entry) => return Poll::Ready(result_of::<S>(&entry)),
                    Poll::Pending => (Stage::Saving(saving), true),
                },
                Stage::Done => panic!("a cached call was polled after it ended"),
            };
            *self = stage;
            if pending {
                return Poll::Pending;
            }
        }
    }
}
