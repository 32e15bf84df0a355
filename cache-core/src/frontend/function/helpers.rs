//! What a function's helpers do.

use std::{
    hash::Hash,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{self, Poll},
};

use super::invalidate_key::{self, GivenPart};
use crate::{
    Error, Stats,
    base::{
        hashing,
        wait::{Wait, complete},
    },
    engine::Tags,
    format::backend::Tables,
    graph::Owner,
    session::scope::{self, Context, HelperCall, Intent, Scoped, Tier},
    table::{
        janitor::Holder,
        site::{Known, Site},
        stats,
    },
};

/// Where the answer of `f::with_outcome` came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The session had given this answer before.
    Session,
    /// It was in memory, or came from another caller's run.
    Memory,
    /// It was in the store.
    Store,
    /// The body ran, or a version function failed.
    Miss,
}

impl Outcome {
    /// Whether the answer came from the cache.
    pub fn is_hit(&self) -> bool {
        *self != Self::Miss
    }

    fn of(helper: &HelperCall) -> Self {
        match helper.hit.get() {
            Some(Tier::Session) => Self::Session,
            Some(Tier::Memory) => Self::Memory,
            Some(Tier::Store) => Self::Store,
            None => Self::Miss,
        }
    }
}

/// What `f::invalidate` is about to do. It no longer borrows the key.
pub struct Invalidation(Tags);

impl Invalidation {
    /// For one key of a function.
    pub fn of(site: &'static Site, key: &impl Hash) -> Self {
        let Known { identity, seed } = site.known();
        let hash = hashing::quick(*seed, key) ^ scope::with(|scope| scope.salt());
        let stored = (identity.owner == Owner::PersistedFunction)
            .then(|| identity.key(hashing::stable(key)));
        Self(Tags::of_key(identity, hash, stored))
    }

    /// For a key that was given as values of the caller's own types. `key_type` is the type that
    /// calls have, if the expansion can tell.
    ///
    /// Unless both types are known to hash alike the entry might be missed, so then all keys go.
    pub fn of_given<G: GivenPart>(site: &'static Site, key: &G, key_type: Option<&str>) -> Self {
        let given = std::any::type_name::<G::Type>();
        let mut types = match key_type {
            Some(known) => vec![known],
            None => site.instances().map(|instance| instance.key_type).collect(),
        };
        let is_unknown = types.is_empty();
        types.retain(|key_type| !invalidate_key::hash_alike(key_type, given));
        if let Some(expected) = types.first() {
            let function = site.name();
            tracing::warn!(target: "versioned_cache", function, expected, given, "a key of another type invalidates all keys");
        } else if !is_unknown {
            return Self::of(site, key);
        }
        Self(Tags::everywhere(&[site.known().identity.table]))
    }

    /// Does it.
    pub fn invalidate(self) -> Result<(), Error> {
        complete(self.0.invalidate(Wait::Block))
    }

    /// The same for an async function.
    pub async fn invalidate_async(self) -> Result<(), Error> {
        self.0.invalidate(Wait::Yield).await
    }
}

/// `f::clear`.
pub fn clear(site: &'static Site) -> Result<(), Error> {
    complete(clear_all(site, Wait::Block))
}

/// The same for an async function.
pub async fn clear_async(site: &'static Site) -> Result<(), Error> {
    clear_all(site, Wait::Yield).await
}

async fn clear_all(site: &'static Site, wait: Wait) -> Result<(), Error> {
    let identity = &site.known().identity;
    let invalidated = Tags::everywhere(&[identity.table]).invalidate(wait).await;
    // That has invalidated the results. The rest frees their room.
    site.instances().for_each(|instance| instance.sweep(true));
    invalidated?;
    if identity.owner != Owner::PersistedFunction
        || scope::with(|scope| scope.transaction().is_some())
    {
        return Ok(());
    }
    wait.on(move || {
        let mut names = site
            .instances()
            .map(|instance| &*instance.table.name)
            .chain([&*identity.unique]);
        names.try_for_each(|name| identity.log.clear(Tables::Named(name)))
    })
    .await
}

/// `f::stats`.
pub fn stats(site: &'static Site) -> Stats {
    stats::of(
        site.name(),
        site.instances().map(|instance| &instance.table),
    )
}

/// Gives the function's own `call` an intent.
pub fn with_intent<R>(site: &'static Site, intent: Intent, call: impl FnOnce() -> R) -> R {
    context(site, intent).0.enter(call)
}

/// The same for an async function.
pub fn with_intent_async<F: Future>(site: &'static Site, intent: Intent, call: F) -> Scoped<F> {
    Scoped::new(context(site, intent).0, call)
}

/// The same, and tells where its answer came from.
pub fn with_outcome<R>(
    site: &'static Site,
    intent: Intent,
    call: impl FnOnce() -> R,
) -> (R, Outcome) {
    let (context, helper) = context(site, intent);
    (context.enter(call), Outcome::of(&helper))
}

/// The same for an async function.
pub fn with_outcome_async<F: Future>(
    site: &'static Site,
    intent: Intent,
    call: F,
) -> WithOutcome<F> {
    let (context, helper) = context(site, intent);
    WithOutcome {
        call: Scoped::new(context, call),
        helper,
    }
}

fn context(site: &'static Site, intent: Intent) -> (Context, Arc<HelperCall>) {
    let helper = Arc::new(HelperCall {
        function: &site.known().identity,
        intent,
        hit: OnceLock::new(),
    });
    (
        Context {
            helper: Some(helper.clone()),
            ..Context::default()
        },
        helper,
    )
}

pin_project_lite::pin_project! {
    /// The future of [`with_outcome_async`].
    #[must_use]
    pub struct WithOutcome<F> {
        #[pin]
        call: Scoped<F>,
        helper: Arc<HelperCall>,
    }
}

impl<F: Future> Future for WithOutcome<F> {
    type Output = (F::Output, Outcome);

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call
            .poll(cx)
            .map(|result| (result, Outcome::of(this.helper)))
    }
}
