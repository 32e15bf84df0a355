//! What a running body says about its own result: the paths that it depends on, and when it expires.

use std::time::{Duration, SystemTime};

use super::{SessionKind, scope};
use crate::{
    Key,
    base::clock::{self, Time},
    graph::Dependency,
    revision,
};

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
        (Some(frame), Ok(())) => {
            if scope.clock().is_none()
                && scope
                    .session
                    .is_none_or(|it| it.kind != SessionKind::Isolated)
            {
                revision::primary().note_dependent();
            }
            frame.update(|reads| reads.add(Dependency::Path(path)));
        }
        (Some(frame), Err(_)) => frame.set_over_limit(),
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
            let deadline = deadline(clock::now_by(scope.clock()));
            frame.update(|reads| reads.expire_at(deadline));
        }
    });
}
