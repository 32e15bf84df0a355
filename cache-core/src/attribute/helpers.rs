//! What the methods of a function's helper type do.

use std::{hash::Hash, sync::Arc};

use smallvec::{SmallVec, smallvec};

use super::given::{self, GivenPart};
use crate::{
    Error, Stats,
    backend::{Mark, Tables},
    graph::{Identity, Kind},
    hashing,
    invalidation::publish,
    ledger::Holder,
    session::scope::{self, Context, Intent, Scoped},
    site::{Known, Site},
    store::Link,
    sync::{Wait, complete},
};

type Marks = SmallVec<[Mark; 3]>;

/// What invalidating one key moves in this process, and what in the store.
///
/// A key that isn't persisted may hash otherwise in another process, so there all keys go.
pub(super) fn key_marks(of: &Identity, hash: u64, stable_hash: Option<u128>) -> (Marks, Marks) {
    match stable_hash.map(|stable_hash| of.key(stable_hash)) {
        Some(key) => (smallvec![hash, key, of.any_key], smallvec![key, of.any_key]),
        None => (smallvec![hash, of.any_key], smallvec![of.table, of.any_key]),
    }
}

/// What `f::invalidate` is about to do. It no longer borrows the key.
pub struct Invalidation {
    link: &'static Arc<Link>,
    marks: (Marks, Marks),
}

impl Invalidation {
    /// For one key of a function.
    pub fn of(site: &'static Site, key: &impl Hash) -> Self {
        let Known { identity, seed } = site.known();
        let salt = scope::with(|scope| scope.sandbox.map_or(0, |sandbox| sandbox.salt));
        let stable_hash = (identity.kind == Kind::Persisted).then(|| hashing::stable(key));
        let marks = key_marks(identity, hashing::quick(*seed, key) ^ salt, stable_hash);
        Self {
            link: &identity.link,
            marks,
        }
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
        types.retain(|key_type| !given::hash_alike(key_type, given));
        if let Some(expected) = types.first() {
            let function = site.name();
            tracing::warn!(target: "versioned_cache", function, expected, given, "a key of another type invalidates all keys");
        } else if !is_unknown {
            return Self::of(site, key);
        }
        let identity = &site.known().identity;
        Self {
            link: &identity.link,
            marks: (smallvec![identity.table], smallvec![identity.table]),
        }
    }

    /// Does it.
    pub fn invalidate(self) -> Result<(), Error> {
        complete(publish(
            self.link,
            &self.marks.0,
            &self.marks.1,
            Wait::Block,
        ))
        .result
    }

    /// The same for an async function.
    pub async fn invalidate_async(self) -> Result<(), Error> {
        publish(self.link, &self.marks.0, &self.marks.1, Wait::Yield)
            .await
            .result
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
    let marks = [identity.table];
    let published = publish(&identity.link, &marks, &marks, wait).await.result;
    // The mark has done the invalidating. The rest frees the room.
    site.instances()
        .for_each(|instance| _ = instance.table.check_all());
    published?;
    if identity.kind != Kind::Persisted {
        return Ok(());
    }
    wait.on(move || {
        let mut names = site
            .instances()
            .map(|instance| &*instance.table.name)
            .chain([&*identity.unique]);
        names.try_for_each(|name| identity.link.clear(Tables::Named(name)))
    })
    .await
}

/// `f::stats`.
pub fn stats(site: &'static Site) -> Stats {
    crate::stats::of(
        site.name(),
        site.instances().map(|instance| &*instance.table),
    )
}

/// Makes the function's own `call` a refresh or a bypass.
pub fn with_intent<R>(site: &'static Site, intent: Intent, call: impl FnOnce() -> R) -> R {
    context(site, intent).enter(call)
}

/// The same for an async function.
pub fn with_intent_async<F: Future>(site: &'static Site, intent: Intent, call: F) -> Scoped<F> {
    Scoped::new(context(site, intent), call)
}

fn context(site: &Site, intent: Intent) -> Context {
    Context {
        intent: Some((site.address(), intent)),
        ..Context::default()
    }
}
