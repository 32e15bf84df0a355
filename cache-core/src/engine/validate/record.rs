//! Judges a stored result by the same rules as one in memory.

use std::{sync::Arc, time::Duration};

use super::{
    Caller, Verdict, cutoff, is_past,
    versions::{self, NoValue},
};
use crate::{
    base::{
        cause::Cause,
        clock::{self, NEVER, Time},
    },
    graph::{
        Arguments, CutoffView, Dependencies, Edge, ReadSet, Route, SessionRead, Slot, VersionList,
        VersionListBuilder, VersionRead,
    },
    persist::{Examined, StoredArguments, StoredRead},
    table::site::{self, StoredSlot},
};

/// What a valid record depends on, as its entry is to have it. Its age is judged once it is an entry.
pub(in crate::engine) async fn record(
    caller: &Caller<'_>,
    Examined {
        meta,
        invalidated,
        verified_at,
    }: &Examined,
    ttl: Option<Duration>,
) -> Result<(ReadSet, Option<CutoffView>), Verdict> {
    if let Some((dependency, _)) = invalidated.first() {
        return Err(Verdict::Invalid(
            caller.reason(Cause::Invalidated, || Some(dependency.to_string())),
        ));
    }
    // The `ttl` may be a constant that has been lowered since.
    let deadline = ttl
        .map_or(NEVER, |ttl| clock::after(meta.began, ttl))
        .min(meta.deadline);
    if is_past(caller, caller.table.hard_expiry(deadline), None) {
        return Err(Verdict::Invalid(Cause::Expired.into()));
    }
    let mut reads = ReadSet::new();
    reads.started = *verified_at;
    reads.expire_at(deadline);
    meta.dependencies
        .iter()
        .for_each(|dependency| reads.add(dependency.clone()));
    if !meta
        .reads
        .iter()
        .any(|read| read.arguments == StoredArguments::Cutoff)
    {
        restore_all(caller, &meta.reads, |read, at| {
            add_restored(caller, &mut reads, read, at)
        })
        .await?;
        return Ok((reads, None));
    }
    let frame = cutoff::start(caller, reads)?;
    let mut list = VersionListBuilder::default();
    let restored = restore_all(caller, &meta.reads, |read, at| {
        if !matches!(read.slot.arguments, Arguments::Cutoff) {
            frame.update(|reads| add_restored(caller, reads, read, at));
        }
        list.add(read.clone());
    });
    let reads = cutoff::finish(frame, Box::pin(restored).await)?;
    let edges = meta.dependencies.iter().cloned().map(Edge::from).collect();
    let dependencies = Arc::new(Dependencies::new(*verified_at, edges, list.build()));
    Ok((
        reads,
        Some(CutoffView {
            dependencies,
            deadline,
        }),
    ))
}

/// The same check of the versions alone, for an item of a named cache.
pub(in crate::engine) async fn stored_versions(
    caller: &Caller<'_>,
    stored: &[StoredRead],
) -> Result<(Option<Arc<VersionList>>, Time), Verdict> {
    let (mut list, mut oldest) = (VersionListBuilder::default(), NEVER);
    let add = |read: &Arc<VersionRead>, at: Time| {
        list.add(read.clone());
        oldest = oldest.min(at);
    };
    restore_all(caller, stored, add).await?;
    Ok((list.build(), oldest))
}

fn add_restored(caller: &Caller<'_>, reads: &mut ReadSet, read: &Arc<VersionRead>, at: Time) {
    reads.add_version(read, at);
    if caller
        .versions
        .iter()
        .any(|own| Arc::ptr_eq(&own.read, read))
    {
        reads.add_own_routes(&read.slot);
    } else {
        let handles = read.slot.handles.lock().clone();
        handles
            .iter()
            .for_each(|handle| reads.add_route(Route::restored(handle.of_type, caller.parameters)));
    }
}

/// Shows `each` a live read for each stored one, in order, as long as they are the same.
async fn restore_all(
    caller: &Caller<'_>,
    stored: &[StoredRead],
    mut each: impl FnMut(&Arc<VersionRead>, Time),
) -> Result<(), Verdict> {
    // A record has its function's own versions first, each once.
    let is_repeat = |at: usize, own: &SessionRead| {
        caller.versions[..at]
            .iter()
            .any(|it| it.read.repeats(&own.read))
    };
    let mut own = caller
        .versions
        .iter()
        .enumerate()
        .filter(|&(at, own)| !is_repeat(at, own));
    for old in stored {
        let live = match own.next() {
            Some((_, own)) => Ok(own.clone()),
            None => Box::pin(restore(caller, old)).await,
        };
        let live = live.and_then(|live| match StoredRead::bytes_of(&live.read) {
            Some((args, version)) if (&args, &version) == (&old.args, &old.version) => Ok(live),
            Some(_) => Err(NoValue::Changed),
            None => Err(NoValue::Unreadable),
        });
        let live = live.map_err(|why| why.verdict(caller, || label(old)))?;
        each(&live.read, live.at);
    }
    own.next().map_or(Ok(()), |_| {
        Err(Verdict::Invalid(Cause::VersionChanged.into()))
    })
}

fn slot_of(old: &StoredRead) -> Option<Slot> {
    let parameters = match &old.arguments {
        StoredArguments::Computed(parameters) => Some(&parameters[..]),
        StoredArguments::Unrepeatable => return None,
        StoredArguments::Plain | StoredArguments::Cutoff => None,
    };
    let stored = StoredSlot {
        element: old.element,
        args: &old.args,
        parameters,
    };
    site::restore(&old.owner, &stored).filter(|slot| slot.id.object == old.object)
}

fn label(old: &StoredRead) -> String {
    slot_of(old).map_or_else(|| old.function.to_string(), |slot| slot.label())
}

/// Reads a stored slot again: through its owner, or else from another call of the session.
async fn restore(caller: &Caller<'_>, old: &StoredRead) -> Result<SessionRead, NoValue> {
    if let Some(slot) = slot_of(old).map(Arc::new) {
        return match slot.arguments {
            Arguments::Cutoff => cutoff::call(caller, &slot, &[])
                .await
                .map(|read| SessionRead { read, at: NEVER }),
            _ => {
                let live = versions::read(caller, &slot, None, &[]).await?;
                Ok(if Arc::ptr_eq(&live.read.slot, &slot) {
                    live
                } else {
                    live.under(slot)
                })
            }
        };
    }
    // A record of the first release doesn't say that its arguments were computed.
    let is_plain = old.arguments == StoredArguments::Plain;
    let is_any_plain =
        is_plain && site::find(&old.owner).is_none_or(|it| !it.definition.has_computed_version);
    let is_it = |live: &SessionRead| {
        let slot = &live.read.slot;
        let is_owners = (slot.owner, slot.element) == (&*old.owner, old.element);
        matches!(slot.arguments, Arguments::Plain)
            && (is_owners && is_plain
                || slot.id.tag == 0 && is_any_plain && slot.name == &*old.function)
            && slot.id.object == old.object
            && slot
                .encode_args
                .and_then(|encode| encode(&*slot.args))
                .as_ref()
                == Some(&old.args)
    };
    caller.session.find_read(is_it).ok_or(NoValue::Unreadable)
}
