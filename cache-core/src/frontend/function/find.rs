//! The first look of every call. A hit ends here.

use std::{any::Any, marker::PhantomData, mem, sync::Arc};

use super::{
    key::Borrowed,
    miss::Miss,
    returns::{Shape, Types},
};
use crate::{
    base::{dyn_key::DynKey, hashing, wait::Wait},
    engine::{self, Lookup, OwnVersion, Warm},
    graph::Parameter,
    session::{
        Frame,
        scope::{self, Intent},
    },
    table::{
        Settings,
        site::{Instance, Marker, Site},
    },
};

/// One call of a cached function of shape `S`, with its borrowed key.
#[derive(Clone, Copy)]
pub struct Function<S, Q> {
    pub(super) instance: &'static Instance,
    pub(super) key: Q,
    pub(super) intent: Intent,
    shape: PhantomData<S>,
}

/// The function's answer, or what is needed to get one.
pub enum FirstLook<S: Types, K> {
    /// The answer.
    Answer(S::Result),
    /// No answer yet.
    Miss(Miss<S, K>),
}

/// Made before any option is evaluated. If the call ends while this lives, by a `?`, a panic or a
/// dropped future, the calling function got no answer and is not cached.
pub struct Unanswered<C>(pub(super) C);

/// Says which cached call is the calling one.
pub trait Calling {
    /// Whether the call that it belongs to is async.
    const IS_ASYNC: bool;
    /// The call has an answer, or the engine is in charge of it now.
    fn finish(self);
}

/// A sync call ends where it began, so the caller is whichever body is running then.
pub struct RunningBody;

/// An async call may be dropped anywhere, so it counts itself in its caller's frame.
pub struct CallingFrame(Option<Arc<Frame>>);

impl Unanswered<RunningBody> {
    /// For a sync call.
    #[inline]
    pub fn now() -> Self {
        Self(RunningBody)
    }

    /// For when the engine is about to take charge of the call.
    #[inline]
    pub fn pass_on(self) {
        self.0.finish();
    }
}

impl Unanswered<CallingFrame> {
    /// For an async call.
    #[inline(always)]
    pub fn later() -> Self {
        let caller = scope::with(|scope| scope.frame.cloned());
        Self(CallingFrame(
            caller.inspect(|caller| caller.begin_inner_call()),
        ))
    }
}

impl Drop for RunningBody {
    fn drop(&mut self) {
        scope::set_uncacheable();
    }
}

impl Calling for RunningBody {
    const IS_ASYNC: bool = false;

    #[inline(always)]
    fn finish(self) {
        mem::forget(self);
    }
}

impl Calling for CallingFrame {
    const IS_ASYNC: bool = true;

    #[inline(always)]
    fn finish(self) {
        self.0.inspect(|caller| caller.end_inner_call());
    }
}

impl<S: Shape, Q: Borrowed> Function<S, Q> {
    /// A call of the instance that `marker` names.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(
        site: &'static Site,
        marker: Marker,
        settings: fn() -> Settings,
        _: S,
        key: Q,
        intent: Intent,
    ) -> Self {
        Self::of_instance(
            site.instance::<Q::Owned, S::Value>(marker, settings),
            key,
            intent,
        )
    }

    #[inline(always)]
    pub(super) fn of_instance(instance: &'static Instance, key: Q, intent: Intent) -> Self {
        Self {
            instance,
            key,
            intent,
            shape: PhantomData,
        }
    }

    /// A number that no other function or instance has.
    pub fn tag(self) -> u64 {
        std::ptr::from_ref(self.instance).addr() as u64
    }

    /// The answer that the session gave to this key before, for a function whose key tells its slots.
    #[inline(always)]
    pub fn repeat<C: Calling>(self, unanswered: Unanswered<C>) -> Result<S::Result, Unanswered<C>> {
        let is_in_scope = self.intent == Intent::Call && !scope::is_empty();
        match is_in_scope.then(|| held(self.instance, self.key)).flatten() {
            Some(value) => {
                unanswered.0.finish();
                Ok(S::result(value))
            }
            None => Err(unanswered),
        }
    }

    /// Looks for the result. `parameters` are the call's skipped parameters and handles.
    #[inline]
    pub fn find<C: Calling, O: OwnVersion + ?Sized, const N: usize>(
        self,
        unanswered: Unanswered<C>,
        versions: [&O; N],
        parameters: &[Parameter<'_>],
    ) -> FirstLook<S, Q::Owned> {
        let hit = match self.intent {
            Intent::Call if N == 0 => hot_without_versions(self.instance, self.key),
            Intent::Call => hot(self.instance, self.key, &versions),
            _ => None,
        };
        let wait = if C::IS_ASYNC {
            Wait::Yield
        } else {
            Wait::Block
        };
        let found = match hit {
            Some(value) => FirstLook::Answer(S::result(value)),
            None => self.find_further(wait, &versions.map(O::erased), parameters),
        };
        unanswered.0.finish();
        found
    }

    #[inline(never)]
    pub(super) fn find_further(
        self,
        wait: Wait,
        versions: &[&dyn OwnVersion],
        parameters: &[Parameter<'_>],
    ) -> FirstLook<S, Q::Owned> {
        let table = &self.instance.table;
        let warm = scope::with(|scope| {
            let lookup = Lookup {
                table,
                hash: hashing::quick(table.seed, &self.key),
                key: &|other| other.get().is_some_and(|other| self.key.matches(other)),
                own_key: &|| Arc::new(self.key.own()) as Arc<dyn DynKey>,
                intent: scope.intent_for(&table.identity, self.intent),
                wait,
                versions,
                parameters,
            };
            engine::fetch_warm(&lookup, scope)
        });
        match warm {
            Warm::Hit(entry) => FirstLook::Answer(S::result(entry.value::<S::Value>().clone())),
            Warm::Cold(call) => {
                FirstLook::Miss(Miss::new(self.instance, call, hashing::size(&self.key)))
            }
        }
    }
}

/// It takes and gives a few words, which pass in registers, and all functions of these types share it.
#[inline(never)]
pub(super) fn hot_without_versions<Q: Borrowed, V: Any + Clone>(
    instance: &Instance,
    key: Q,
) -> Option<V> {
    hot::<Q, V, dyn OwnVersion>(instance, key, &[])
}

#[inline(always)]
fn hot<Q: Borrowed, V: Any + Clone, O: OwnVersion + ?Sized>(
    instance: &Instance,
    key: Q,
    versions: &[&O],
) -> Option<V> {
    let table = &instance.table;
    engine::fetch_hot::<Q::Owned, V, O>(
        table,
        hashing::quick(table.seed, &key),
        |other| key.matches(other),
        versions,
    )
}

#[inline(never)]
fn held<Q: Borrowed, V: Any + Clone>(instance: &Instance, key: Q) -> Option<V> {
    let matches = |other: &dyn DynKey| other.get().is_some_and(|other| key.matches(other));
    let hash = hashing::quick(instance.table.seed, &key);
    let entry = scope::with(|scope| engine::fetch_held(&instance.table, hash, &matches, scope))?;
    Some(entry.value::<V>().clone())
}
