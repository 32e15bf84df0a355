//! Invalidates paths and keys, here and in the store.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use crate::{
    Error, Key,
    base::wait::{Wait, complete},
    format::tag::{self, Tag},
    graph::Identity,
    revision::{LogFollower, Published, Revision, primary},
    session::{SessionRef, scope},
    table::janitor,
};

/// What one invalidation reaches in this process, and what it writes to the store's log.
#[derive(Clone)]
pub(crate) struct Tags {
    pub(crate) here: SmallVec<[Tag; 4]>,
    pub(crate) in_store: SmallVec<[Tag; 4]>,
}

/// Invalidates all that depends on `path` or on any path below it.
///
/// Once it has returned, no session that starts later sees an old value, in this process or in one
/// that shares the store. It may block on the store: async code has [`invalidate_async`].
///
/// Call it after the write, or after its transaction has committed.
///
/// ```
/// use versioned_cache::{invalidate, versioned_cache};
///
/// #[versioned_cache(depends_on(("user", id, "profile")), helpers)]
/// fn card(id: u32) -> String {
///     format!("card {id}")
/// }
///
/// card(1);
/// card(10);
/// invalidate(("user", 1))?;
/// assert!(!card::explain(1).is_hit());
/// assert!(card::explain(10).is_hit());
/// # Ok::<(), versioned_cache::Error>(())
/// ```
///
/// # Errors
/// If the path is empty or past a limit, or if the store fails. In the last case it has taken
/// effect in this process, and is delivered when the store is back.
pub fn invalidate(path: impl Into<Key>) -> Result<(), Error> {
    complete(invalidate_path(path.into(), Wait::Block))
}

/// [`invalidate`] without blocking the executor.
///
/// # Errors
/// As for [`invalidate`].
pub fn invalidate_async(path: impl Into<Key>) -> impl Future<Output = Result<(), Error>> + Send {
    invalidate_path(path.into(), Wait::Yield)
}

async fn invalidate_path(path: Key, wait: Wait) -> Result<(), Error> {
    path.check()?;
    Tags::everywhere(&tag::invalidation(&path))
        .invalidate(wait)
        .await
}

/// Many invalidations as one.
impl FromIterator<Self> for Tags {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut all = Self::everywhere(&[]);
        for part in parts {
            all.here.extend(part.here);
            all.in_store.extend(part.in_store);
        }
        for tags in [&mut all.here, &mut all.in_store] {
            tags.sort_unstable();
            tags.dedup();
        }
        all
    }
}

impl Tags {
    pub(crate) fn everywhere(tags: &[Tag]) -> Self {
        Self {
            here: tags.into(),
            in_store: tags.into(),
        }
    }

    /// For one key of a function. `stored` is its tag, if the function has `persist`. Any other key
    /// may hash otherwise in another process, so there all keys go.
    pub(crate) fn of_key(of: &Identity, hash: u64, stored: Option<Tag>) -> Self {
        match stored {
            Some(key) => Self {
                here: smallvec![hash, key, of.any_key],
                in_store: smallvec![key, of.any_key],
            },
            None => Self {
                here: smallvec![hash, of.any_key],
                in_store: smallvec![of.table, of.any_key],
            },
        }
    }

    /// Invalidates tags of the cached functions' store, or leaves that to the open transaction.
    pub(crate) async fn invalidate(self, wait: Wait) -> Result<(), Error> {
        let is_deferred = scope::with(|scope| {
            scope
                .transaction()
                .is_some_and(|it| it.defer(&self.here, &self.in_store))
        });
        match is_deferred {
            true => Ok(()),
            false => self.publish(primary(), wait).await.result,
        }
    }

    /// [`Self::publish`] for code that can't await. An async caller tells this process at once, and
    /// leaves the store to another thread or to the next call. Faults of the store are reported by its follower.
    pub(crate) fn publish_unawaited(self, wait: Wait) {
        let log = primary();
        if wait == Wait::Block || log.backend().is_none() {
            complete(self.publish(log, Wait::Block));
            return;
        }
        log.owe(&self.in_store);
        self.note_own(&own_sessions(), log, log.stamp(&self.here).revision);
        wait.detach(|| _ = complete(self.publish(log, Wait::Block)));
    }

    fn note_own(&self, sessions: &[SessionRef], log: &LogFollower, revision: Revision) {
        for session in sessions {
            session.note_own(self.here.iter().map(|tag| tag ^ log.salt), revision);
        }
    }

    /// Invalidates the tags now. The sessions that this code runs in count that as their own doing.
    pub(crate) async fn publish(self, log: &Arc<LogFollower>, wait: Wait) -> Published {
        let sessions = own_sessions();
        let (wait, log) = (
            if log.backend().is_some() {
                wait
            } else {
                Wait::Block
            },
            log.clone(),
        );
        wait.on(move || {
            let published = log.publish_as(&self.here, &self.in_store);
            self.note_own(&sessions, &log, published.stamped.revision);
            janitor::wake_if_behind();
            published
        })
        .await
    }
}

/// The sessions that this code runs in, for an invalidation that it is about to make.
fn own_sessions() -> SmallVec<[SessionRef; 2]> {
    scope::with(|scope| {
        scope.frame.inspect(|frame| frame.forget_private_results());
        let mut sessions = SmallVec::<[SessionRef; 2]>::new();
        for session in scope.and_outer().filter_map(|scope| scope.session) {
            if sessions.last().is_none_or(|last| !last.is(session)) {
                sessions.push(session.clone());
            }
        }
        sessions
    })
}
