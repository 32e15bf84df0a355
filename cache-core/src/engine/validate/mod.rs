//! Decides whether a result may be served. Nothing else does.
//!
//! A result is valid if all of these hold:
//!
//! 1. We have applied the invalidations of every store that it depends on.
//! 2. Neither it nor anything below it was invalidated.
//! 3. Every version below it is the one that the caller's session reads.
//! 4. Its deadline has not passed.
//!
//! [`entry`] checks that for a result in memory, and [`record`] turns a stored one into an entry by
//! the same rules. [`is_valid_shallow`] is the hit path: it says "valid" or "don't know".
//! `item.rs` applies the second to the items of named caches, which can be written.
//! [`held`] is the one exception: a session repeats its answers whatever has happened elsewhere.

#[cfg(feature = "test-util")]
mod agreement;
mod caller;
mod cutoff;
mod item;
mod record;
mod versions;

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

#[cfg(feature = "test-util")]
pub use self::agreement::check_invariants;
pub(crate) use self::{
    caller::Accepted,
    item::{ItemTerms, OwnWrite, Revalidated},
};
pub(super) use self::{
    caller::Caller,
    cutoff::by_cutoff,
    record::{record, stored_versions},
    versions::is_same_handle,
};
use super::OwnVersion;
use crate::{
    base::{
        cause::{Cause, Reason},
        clock::{self, COARSE_LAG, NEVER, Time},
        dyn_key::Matcher,
    },
    graph::{Dependencies, Dependency, Entry, EntryHeader, Extras},
    session::scope::SessionFor,
    table::Table,
};

pub(crate) enum Verdict {
    /// With the time at which the session read the earliest of its versions.
    Valid(Time),
    /// It is valid but for its age: it has expired, or this is a refresh and it is due.
    Aged(Time),
    Invalid(Reason),
    /// Finding out takes a wait that this caller can't make.
    MustWait,
}

impl Verdict {
    pub(super) fn into_reason(self) -> Reason {
        match self {
            Self::Invalid(reason) => reason,
            _ => Cause::Unproven.into(),
        }
    }
}

/// Whether a result that depends on no version but the function's `own` is plainly valid.
#[inline(always)]
pub(super) fn is_valid_shallow(
    table: &Table,
    header: &EntryHeader,
    own: &[&(impl OwnVersion + ?Sized)],
) -> bool {
    // The store comes first: its invalidations are in the table by the time we look there.
    let mut limit = if table.has_store {
        table.log.trusted_until()
    } else {
        NEVER
    };
    if header.deadline != NEVER {
        limit = limit.min(header.deadline.saturating_sub(COARSE_LAG));
    }
    let has_same_versions = match &header.dependencies {
        None => own.is_empty(),
        Some(node) => {
            if let Some(extras) = &node.extras {
                limit = limit.min(shallow_limit(extras));
            }
            let items = node.version_items();
            items.len() == own.len()
                && own
                    .iter()
                    .zip(items)
                    .all(|(own, old)| old.as_read().is_some_and(|old| own.gave(old)))
        }
    };
    has_same_versions
        && (limit == NEVER || clock::coarse() < limit)
        && header.is_valid(&table.identity)
}

fn shallow_limit(extras: &Extras) -> Time {
    match &extras.timers {
        _ if !extras.logs.is_empty() => 0,
        Some(timers) if timers.idle_at.load(Relaxed) != NEVER => 0,
        Some(timers) if timers.refresh_at != NEVER => timers.refresh_at.saturating_sub(COARSE_LAG),
        _ => NEVER,
    }
}

/// Judges a result in memory. Its age is taken at `asked_at`, or else after the versions are read.
pub(super) async fn entry(caller: &Caller<'_>, entry: &Entry, asked_at: Option<Time>) -> Verdict {
    let (table, header) = (caller.table, &entry.header);
    if let Some(verdict) = follow_logs(caller, header.dependencies.as_deref()).await {
        return verdict;
    }
    if !header.is_valid(&table.identity) {
        return Verdict::Invalid(caller.reason(Cause::Invalidated, || invalidated(table, header)));
    }
    let mut oldest_read = NEVER;
    if !(header.version_items().is_empty() && caller.versions.is_empty()) {
        if is_past(caller, table.hard_expiry(header.deadline), asked_at) {
            return Verdict::Invalid(Cause::Expired.into());
        }
        oldest_read = match versions::compare(caller, header).await {
            Ok(oldest_read) => oldest_read,
            Err(verdict) => return verdict,
        };
    }
    by_age(caller, header, oldest_read, asked_at)
}

/// Applies the invalidations of the function's store and of named caches below `node`, or says why not.
#[inline]
async fn follow_logs(caller: &Caller<'_>, node: Option<&Dependencies>) -> Option<Verdict> {
    let own = (caller.follows_store() && !caller.has_followed_store).then_some(&caller.table.log);
    for log in own
        .into_iter()
        .chain(node.map_or(&[][..], Dependencies::logs))
    {
        if log.is_current() {
            continue;
        } else if !caller.may_wait {
            return Some(Verdict::MustWait);
        } else if !Box::pin(log.catch_up(caller.wait)).await {
            return Some(Verdict::Invalid(
                Cause::Unproven.about("the store is out of reach"),
            ));
        }
    }
    None
}

/// The verdict on a result whose tags and versions are valid.
#[inline]
pub(super) fn by_age(
    caller: &Caller<'_>,
    header: &EntryHeader,
    oldest_read: Time,
    at: Option<Time>,
) -> Verdict {
    let timers = header.timers();
    if is_past(
        caller,
        timers.map_or(NEVER, |it| it.idle_at.load(Relaxed)),
        at,
    ) {
        Verdict::Invalid(Cause::Expired.into())
    } else if is_past(caller, header.deadline, at) {
        match is_past(caller, caller.table.hard_expiry(header.deadline), at) {
            true => Verdict::Invalid(Cause::Expired.into()),
            false => Verdict::Aged(oldest_read),
        }
    } else if caller.renews && is_past(caller, timers.map_or(NEVER, |it| it.due_at), at) {
        Verdict::Aged(oldest_read)
    } else {
        Verdict::Valid(oldest_read)
    }
}

/// Whether `time` has come, by the time `at` or else by the caller's clock.
#[inline]
pub(super) fn is_past(caller: &Caller<'_>, time: Time, at: Option<Time>) -> bool {
    let is_far = || caller.clock().is_none() && clock::is_far(time);
    time != NEVER && at.map_or_else(|| !is_far() && time <= caller.now(), |at| time <= at)
}

/// Whether an aged result may stand in: it is at most `allowance` past its deadline, and nothing
/// has invalidated it since it was judged.
pub(super) fn may_serve_stale(
    caller: &Caller<'_>,
    header: &EntryHeader,
    allowance: Duration,
) -> bool {
    !is_past(caller, clock::after(header.deadline, allowance), None)
        && (!caller.follows_store() || caller.table.log.is_current())
        && header.is_valid(&caller.table.identity)
}

/// The `answer` that the session gave before, or else one that a running recursion has kept.
#[inline]
pub(super) fn held(
    caller: &Caller<'_>,
    key: Matcher<'_>,
    answer: Option<(Entry, Time)>,
    in_force: SessionFor<'_>,
) -> Option<Accepted> {
    let private = || {
        let (SessionFor::ThisCall(session) | SessionFor::BodyOnly(session)) = in_force else {
            return None;
        };
        let outermost = caller.frame?.outermost_call_of(caller.table.address())?;
        outermost.private_result((caller.hash, key), session, |entry| {
            caller.has_own_versions(&entry.header)
        })
    };
    let answer = answer.filter(|(entry, _)| caller.has_own_slots(&entry.header));
    answer
        .or_else(private)
        .map(|(entry, oldest_read)| Accepted { entry, oldest_read })
}

/// What was invalidated: the result itself, or something below it.
fn invalidated(table: &Table, header: &EntryHeader) -> Option<String> {
    let own = Dependency::Call(table.identity.clone(), header.hash);
    let below = || header.dependencies.as_ref()?.first_invalidated();
    let own = Some(&own).filter(|_| !header.is_own_key_valid(&table.identity));
    own.or_else(below).map(Dependency::to_string)
}
