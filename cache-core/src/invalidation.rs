//! What a program says about its data: what a body depends on, and what has changed.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use smallvec::SmallVec;

use crate::{
    Error,
    clock::{self, Time},
    graph::Part,
    key::Key,
    mark::{self, Mark},
    session::{scope, state::State},
    store::{Link, Published, primary},
    sync::{Wait, complete},
};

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
    let marks = mark::invalidation(&path);
    publish(primary(), &marks, &marks, wait).await.result
}

/// Invalidates `here` in this process and `elsewhere` in the store, as the present sessions' doing.
pub(crate) async fn publish(
    link: &Arc<Link>,
    here: &[Mark],
    elsewhere: &[Mark],
    wait: Wait,
) -> Published {
    let sessions: SmallVec<[Arc<State>; 2]> = scope::with(|scope| {
        scope
            .and_outer()
            .filter_map(|scope| scope.session)
            .cloned()
            .collect()
    });
    let wait = if link.backend().is_some() {
        wait
    } else {
        Wait::Block
    };
    let (here, elsewhere) = (
        SmallVec::<[_; 4]>::from(here),
        SmallVec::<[_; 4]>::from(elsewhere),
    );
    let link = link.clone();
    wait.on(move || {
        let published = link.publish_as(&here, &elsewhere);
        for session in sessions {
            session.note_own(
                here.iter().map(|mark| mark ^ link.salt),
                published.stamped.tick,
            );
        }
        published
    })
    .await
}

/// Makes the result of the running cached body depend on `path`. Outside one it does nothing.
///
/// It may come at any point in the body: an invalidation of `path` since the body began counts.
///
/// ```
/// use versioned_cache::{depends_on, invalidate, versioned_cache};
/// # fn members(_: &str) -> Vec<u32> { vec![7, 8] }
///
/// #[versioned_cache(helpers)]
/// fn team_page(team: &str) -> String {
///     let members = members(team);
///     for id in &members {
///         depends_on(("user", id));
///     }
///     format!("{team}: {members:?}")
/// }
///
/// team_page("sales");
/// invalidate(("user", 8))?;
/// assert!(!team_page::explain("sales").is_hit());
/// # Ok::<(), versioned_cache::Error>(())
/// ```
pub fn depends_on(path: impl Into<Key>) {
    let path = path.into();
    scope::with(|scope| match (scope.frame, path.check()) {
        (Some(frame), Ok(())) => frame.update(|gathered| gathered.add(Part::Path(path))),
        (Some(frame), Err(_)) => frame.refuse(),
        (None, _) => {}
    });
}

/// Makes the result of the running cached body, and all that depend on it, expire by `time`.
/// Outside a cached body it does nothing.
pub fn expire_at(time: SystemTime) {
    set_deadline(|_| clock::at(time));
}

/// [`expire_at`] for a time that is `duration` from now.
///
/// It suits a lifetime that only the body learns. For one that is known before, there is `ttl`.
///
/// ```
/// use std::time::Duration;
/// use versioned_cache::{expire_in, versioned_cache};
/// # fn log_in(_: &str) -> (String, Duration) { ("token".into(), Duration::from_secs(3600)) }
///
/// #[versioned_cache]
/// fn access_token(account: &str) -> String {
///     let (token, lifetime) = log_in(account);
///     expire_in(lifetime / 2);
///     token
/// }
/// # let clock = versioned_cache::TestClock::new();
/// # clock.run(|| {
/// #     access_token("shop");
/// #     clock.advance(Duration::from_secs(1800));
/// #     access_token("shop");
/// # });
/// # assert_eq!(versioned_cache::stats()[0].misses, 2);
/// ```
pub fn expire_in(duration: Duration) {
    set_deadline(|now| clock::after(now, duration));
}

fn set_deadline(deadline: impl FnOnce(Time) -> Time) {
    scope::with(|scope| {
        if let Some(frame) = scope.frame {
            let deadline = deadline(
                scope
                    .sandbox
                    .map_or_else(clock::now, |sandbox| sandbox.now()),
            );
            frame.update(|gathered| gathered.expire_at(deadline));
        }
    });
}
