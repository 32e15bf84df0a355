//! A call of a `batch` function: one call of the engine for each element, and a map of the answers.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, Hash},
    marker::PhantomData,
    pin::Pin,
    task::{self, Poll},
};

use hashbrown::HashTable;

use super::{
    find::FirstLook,
    key::Owned,
    miss::Later,
    returns::Shape,
    run::{answer_of, with_output},
};
use crate::{
    base::host,
    engine::{self, Output, Run},
    graph::Parameter,
    session::{
        SessionKind, SessionRef,
        scope::{self, Context, Scoped, SessionFor},
    },
};

/// Runs a batch. With no session in force its elements share one, and so read each version once.
#[inline]
pub fn in_one_session<R>(batch: impl FnOnce() -> R) -> R {
    one_session(false).enter(batch)
}

/// The same for an async function.
#[inline]
pub fn in_one_session_async<F: Future>(batch: F) -> Scoped<F> {
    Scoped::new(one_session(true), batch)
}

fn one_session(is_async: bool) -> Context {
    scope::with(|scope| Context {
        session: match scope.session_for_call(is_async) {
            SessionFor::ThisCall(_) => None,
            // On a pool's thread, no call takes its versions from an implicit session.
            _ if host::is_pool_thread() => Some(SessionRef::new(SessionKind::Shared)),
            _ => Some(SessionRef::new(SessionKind::Implicit)),
        },
        helper: scope.helper.cloned(),
        ..Context::default()
    })
}

/// What a `batch` function returns.
#[diagnostic::on_unimplemented(
    message = "a `batch` function cannot return `{Self}`",
    note = "return a `HashMap` or `BTreeMap` from the slice's elements to their values, bare or in a `Result`"
)]
pub trait BatchResult: Sized {
    /// The map.
    type Map: Map<Value = Self::Value>;
    /// The value of one element.
    type Value;
    /// What `f::one` returns.
    type One;
    /// The map, unless it is an error.
    fn map(&mut self) -> Option<&mut Self::Map>;
    /// A result with this map.
    fn of(map: Self::Map) -> Self;
    /// The value of the one element that was asked for.
    fn into_one(self) -> Self::One;
}

/// A map that a batch can fill.
#[allow(missing_docs)]
pub trait Map: IntoIterator<Item = (Self::Id, Self::Value)> {
    type Id: Clone + PartialEq;
    type Value;
    fn with_room(count: usize) -> Self;
    fn put(&mut self, id: Self::Id, value: Self::Value);
    fn take(&mut self, id: &Self::Id) -> Option<Self::Value>;
}

macro_rules! maps {
    ($([$($generics:tt)*] $map:ty: |$count:pat_param| $new:expr;)*) => {$(
        impl<$($generics)*> Map for $map {
            type Id = I;
            type Value = V;
            fn with_room($count: usize) -> Self { $new }
            #[inline]
            fn put(&mut self, id: I, value: V) { self.insert(id, value); }
            fn take(&mut self, id: &I) -> Option<V> { self.remove(id) }
        }

        #[diagnostic::do_not_recommend]
        impl<$($generics)*> BatchResult for $map {
            type Map = Self;
            type Value = V;
            type One = Option<V>;
            fn map(&mut self) -> Option<&mut Self> { Some(self) }
            fn of(map: Self) -> Self { map }
            fn into_one(self) -> Option<V> { self.into_values().next() }
        }
    )*};
}

maps! {
    [I: Clone + Hash + Eq, V, H: BuildHasher + Default] HashMap<I, V, H>:
        |count| Self::with_capacity_and_hasher(count, H::default());
    [I: Clone + Ord, V] BTreeMap<I, V>: |_| Self::new();
}

#[diagnostic::do_not_recommend]
impl<M: Map, E> BatchResult for Result<M, E> {
    type Map = M;
    type Value = M::Value;
    type One = Result<Option<M::Value>, E>;

    fn map(&mut self) -> Option<&mut M> {
        self.as_mut().ok()
    }

    fn of(map: M) -> Self {
        Ok(map)
    }

    fn into_one(self) -> Self::One {
        self.map(|map| map.into_iter().next().map(|(_, value)| value))
    }
}

/// A batch that fills a map `M` from elements `I`, each with the shape `S` and a key of type `K`.
pub struct Batch<M, I, V, S, K> {
    answers: M,
    /// The elements that missed, by their numbers.
    missed: Vec<I>,
    /// Their numbers, by the hashes of their keys.
    numbers: HashTable<(u64, usize)>,
    asked: Vec<usize>,
    engine: engine::Batch,
    cache_if: Option<fn(&V) -> bool>,
    types: PhantomData<fn() -> (S, K)>,
}

impl<M: Map, S: Shape<Result = Option<M::Value>>, K: Owned> Batch<M, M::Id, M::Value, S, K> {
    /// For a function that returns `R`, and is asked for `ids`.
    pub fn new<R: BatchResult<Map = M>>(_: PhantomData<R>, ids: &[M::Id]) -> Self {
        Self {
            answers: M::with_room(ids.len()),
            missed: Vec::new(),
            numbers: HashTable::new(),
            asked: Vec::new(),
            engine: engine::Batch::default(),
            cache_if: None,
            types: PhantomData,
        }
    }

    /// The `cache_if` option, which is shown each value.
    pub fn cache_if(&mut self, test: fn(&M::Value) -> bool) {
        self.cache_if = Some(test);
    }

    /// Adds an element, with what its first look gave.
    #[inline]
    pub fn add(&mut self, id: M::Id, found: FirstLook<S, K>) {
        let call = match found {
            FirstLook::Answer(value) => {
                return value
                    .into_iter()
                    .for_each(|value| self.answers.put(id.clone(), value));
            }
            FirstLook::Miss(miss) => miss.stage.into_call(),
        };
        let Some(call) = call else { return };
        let (hash, number) = (call.hash(), self.missed.len());
        if self
            .numbers
            .find(hash, |&(_, number)| self.missed[number] == id)
            .is_some()
        {
            return call.mark_answered();
        }
        self.numbers.insert_unique(hash, (hash, number), |it| it.0);
        self.missed.push(id);
        self.engine.add(number, call);
    }

    /// Finds what it can. Then [`Self::asked`] has the elements that are left for the body.
    pub fn fetch<'a>(&'a mut self, parameters: &'a [Parameter<'a>]) -> Later<'a, ()> {
        let (engine, asked) = (&mut self.engine, &mut self.asked);
        Box::pin(async move { *asked = engine.next_run(parameters).await })
    }

    /// The elements for the body's next run, if it has to run.
    pub fn asked(&self) -> Option<Vec<M::Id>> {
        (!self.asked.is_empty()).then(|| {
            self.asked
                .iter()
                .map(|&number| self.missed[number].clone())
                .collect()
        })
    }

    /// Runs a sync body.
    pub fn run<R>(&self, _: PhantomData<R>, body: impl FnOnce() -> R) -> R {
        self.engine
            .run()
            .expect("some element was asked for")
            .execute(body)
    }

    /// Runs an async body.
    pub fn run_async<R, F: Future<Output = R>>(
        &self,
        _: PhantomData<R>,
        body: F,
    ) -> BatchBody<'_, F> {
        BatchBody {
            body,
            run: self.engine.run().expect("some element was asked for"),
        }
    }

    /// Records what the body gave. Gives its error back, unless old values stand in for all elements.
    pub fn commit<R: BatchResult<Map = M>>(&mut self, mut result: R) -> Option<R> {
        let (mut map, mut has_failed) = (result.map(), false);
        self.engine.commit(|number, commit| {
            let Some(map) = &mut map else {
                return has_failed |= commit(Output::Failed);
            };
            let id = &self.missed[number];
            let value = map.take(id);
            let is_wanted = value
                .as_ref()
                .zip(self.cache_if)
                .is_none_or(|(value, test)| test(value));
            if with_output::<S, K, _>(&value, is_wanted, commit) {
                value
                    .into_iter()
                    .for_each(|value| self.answers.put(id.clone(), value));
            }
        });
        has_failed.then_some(result)
    }

    /// The function's result.
    pub fn finish<R: BatchResult<Map = M>>(mut self, _: PhantomData<R>) -> R {
        for (number, entry) in self.engine.take_answers() {
            if let Some(value) = entry.as_ref().and_then(answer_of::<S>) {
                self.answers.put(self.missed[number].clone(), value);
            }
        }
        R::of(self.answers)
    }
}

pin_project_lite::pin_project! {
    /// An async body of a batch.
    #[must_use]
    pub struct BatchBody<'a, F> {
        #[pin]
        body: F,
        run: &'a Run,
    }
}

impl<F: Future> Future for BatchBody<'_, F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.run.poll(cx, |cx| this.body.poll(cx))
    }
}
