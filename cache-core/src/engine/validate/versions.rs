//! Compares the versions below a result with those that the caller's session reads.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use smallvec::SmallVec;

use super::{Caller, Verdict};
use crate::{
    base::{
        cause::Cause,
        clock::{NEVER, Time},
        dyn_key::DynKey,
        wait::Wait,
    },
    engine::ReadTime,
    graph::{
        Arguments, EntryHeader, HandleSource, KeptHandle, ListItem, Parameter, Reader, Reread,
        Route, SessionRead, Slot, VersionRead,
    },
    session::{Claim, ListCheck, Through, Turn},
};

type Handles = Arc<[KeptHandle]>;

/// Why a slot gave no value to compare.
#[derive(Clone, Copy)]
pub(super) enum NoValue {
    MustWait,
    Unreadable,
    /// Its arguments have changed.
    Changed,
}

impl NoValue {
    pub(super) fn verdict(self, caller: &Caller<'_>, name: impl FnOnce() -> String) -> Verdict {
        Verdict::Invalid(match self {
            Self::MustWait => return Verdict::MustWait,
            Self::Unreadable => {
                caller.reason(Cause::Unproven, || Some(format!("cannot read {}", name())))
            }
            Self::Changed => caller.reason(Cause::VersionChanged, || Some(name())),
        })
    }
}

/// Compares in the order first read, up to the first change. If all are the same, it tells when the
/// session read the earliest of them.
pub(super) async fn compare(caller: &Caller<'_>, header: &EntryHeader) -> Result<Time, Verdict> {
    let (own_count, mut oldest) = compare_own(caller, header.version_items())?;
    let Some(node) = header
        .dependencies
        .as_ref()
        .filter(|it| it.version_items().len() > own_count)
    else {
        return Ok(oldest);
    };
    check_routes(caller, node.routes())?;
    let (session, generation) = (caller.session, caller.session.generation());
    // The shared lists that are being compared, each with its oldest read so far.
    let mut stack = SmallVec::<[_; 4]>::new();
    let mut items = node.version_items()[own_count..].iter();
    let (why, slot) = loop {
        let read_at = match items.next() {
            Some(ListItem::Read(old)) => match confirm(caller, old, node.routes()).await {
                Ok(read_at) => read_at,
                Err(why) => break (why, Some(&old.slot)),
            },
            Some(ListItem::Shared(list)) => match session.list_check(list) {
                Some(ListCheck::Same(oldest)) => oldest,
                Some(ListCheck::Changed) if !caller.explains => break (NoValue::Changed, None),
                _ => {
                    stack.push((
                        list,
                        std::mem::replace(&mut items, list.items.iter()),
                        oldest,
                    ));
                    oldest = NEVER;
                    continue;
                }
            },
            None => {
                let Some((list, outer_items, outer_oldest)) = stack.pop() else {
                    return Ok(oldest);
                };
                session.note_list_check(generation, list, ListCheck::Same(oldest));
                items = outer_items;
                outer_oldest
            }
        };
        oldest = oldest.min(read_at);
    };
    for (list, ..) in stack.iter().filter(|_| matches!(why, NoValue::Changed)) {
        session.note_list_check(generation, list, ListCheck::Changed);
    }
    Err(why.verdict(caller, || slot.map(|slot| slot.label()).unwrap_or_default()))
}

/// Compares the function's own versions, which come first. Returns how many items they are, and
/// when the earliest was read.
#[inline]
pub(super) fn compare_own(
    caller: &Caller<'_>,
    items: &[ListItem],
) -> Result<(usize, Time), Verdict> {
    let (mut count, mut oldest) = (0, NEVER);
    for own in caller.versions {
        let is_own = |item: &ListItem| item.as_read().is_some_and(|old| old.same(&own.read));
        if items.get(count).is_some_and(is_own) {
            count += 1;
        } else if !items[..count].iter().any(is_own) {
            return Err(NoValue::Changed.verdict(caller, || own.read.slot.label()));
        }
        oldest = oldest.min(own.at);
    }
    Ok((count, oldest))
}

/// A body that passed on its handle may just as well have had a clone of it from elsewhere. So the
/// first call with another handle runs the body, which shows whether the route is real.
#[inline]
pub(super) fn check_routes(caller: &Caller<'_>, routes: &[Route]) -> Result<(), Verdict> {
    for route in routes {
        if let (HandleSource::Parameter(number), Some(target)) = (route.source, route.only_target)
            && caller
                .parameters
                .get(usize::from(number))
                .is_some_and(|it| it.target() != Some(target))
        {
            caller.table.has_seen_other_handle.store(true, Relaxed);
            return Err(Verdict::Invalid(
                caller.reason(Cause::Unproven, || Some("a handle was replaced".into())),
            ));
        }
    }
    Ok(())
}

/// When the session read the slot of `old`, if it read the same version.
pub(super) async fn confirm(
    caller: &Caller<'_>,
    old: &Arc<VersionRead>,
    routes: &[Route],
) -> Result<Time, NoValue> {
    let now = read(caller, &old.slot, Some(old), routes).await?;
    now.read
        .value
        .same(&*old.value)
        .then_some(now.at)
        .ok_or(NoValue::Changed)
}

/// The session's value of `slot`, which is read now if the session has none. `old` is reused if
/// the value is the same.
pub(super) async fn read(
    caller: &Caller<'_>,
    slot: &Arc<Slot>,
    old: Option<&Arc<VersionRead>>,
    routes: &[Route],
) -> Result<SessionRead, NoValue> {
    let session = caller.session;
    if matches!(slot.arguments, Arguments::Unrepeatable | Arguments::Cutoff) {
        return Err(NoValue::Unreadable);
    }
    let (handles, through, also) = choose_handles(caller, slot, routes)?;
    if let Some((kept, old)) = also.zip(old) {
        Box::pin(check_through(caller, old, &kept)).await?;
    }
    if let Arguments::Computed {
        parameters,
        compute,
        ..
    } = &slot.arguments
    {
        let args = call(
            caller,
            &**compute,
            (&**parameters, &handles),
            Some(&*slot.args),
            None,
        )
        .await?;
        args.is_none().then_some(()).ok_or(NoValue::Changed)?;
    }
    let Some(reader) = slot.reader.as_deref() else {
        return slot
            .with_key(|key| session.known(key))
            .ok_or(NoValue::Unreadable);
    };
    let turn = || slot.with_key(|key| session.turn(key, !reader.is_async()));
    let mut next = turn();
    if caller.may_wait && matches!(next, Turn::Busy(..)) {
        next = Box::pin(session.wait_for_turn(caller.table.waiter(caller.wait), turn)).await;
    }
    let claim = match next {
        Turn::Known(known, how) if through != Through::Present || is_same_handle(how, &handles) => {
            return Ok(known);
        }
        Turn::Known(..) => session.claim_anyway(),
        Turn::Yours(claim) => claim,
        Turn::Busy(..) => return Err(NoValue::MustWait),
    };
    let time = ReadTime::before_read(caller.table, session.generation() > 0);
    let value = call(
        caller,
        reader,
        (&*slot.args, &handles),
        old.map(|old| &*old.value),
        Some(&claim),
    )
    .await?;
    let read = match value {
        Some(value) => time.new_read(slot.clone(), value),
        None => old.ok_or(NoValue::Unreadable)?.clone(),
    };
    Ok(claim.finish(SessionRead { read, at: time.at }, through))
}

/// Reads the slot of `old` through these very handles, apart from the session.
async fn check_through(
    caller: &Caller<'_>,
    old: &VersionRead,
    handles: &Handles,
) -> Result<(), NoValue> {
    let slot = &old.slot;
    let arguments = match &slot.arguments {
        Arguments::Computed {
            parameters,
            compute,
            ..
        } => Some((&**compute, &**parameters, &*slot.args)),
        _ => None,
    };
    let version = slot
        .reader
        .as_deref()
        .map(|reader| (reader, &*slot.args, &*old.value));
    for (reader, args, old) in arguments.into_iter().chain(version) {
        let changed = call(caller, reader, (args, handles), Some(old), None).await?;
        changed.is_none().then_some(()).ok_or(NoValue::Changed)?;
    }
    Ok(())
}

/// Calls a reader. Gives `None` if the value is still `old`.
async fn call(
    caller: &Caller<'_>,
    reader: &dyn Reader,
    (args, handles): (&dyn DynKey, &Handles),
    old: Option<&dyn DynKey>,
    claim: Option<&Claim>,
) -> Result<Option<Arc<dyn DynKey>>, NoValue> {
    let is_sync = caller.wait == Wait::Block;
    if reader.is_async() && (is_sync || !caller.may_wait) {
        return Err(if is_sync {
            NoValue::Unreadable
        } else {
            NoValue::MustWait
        });
    }
    let value = match reader.read(args, handles, old, is_sync) {
        Reread::Same => return Ok(None),
        Reread::Value(value) => Some(value),
        Reread::Failed => None,
        Reread::Later(_) if !caller.may_wait => return Err(NoValue::MustWait),
        Reread::Later(future) => match claim {
            Some(claim) => claim.drive(future).await,
            None => future.await,
        },
    };
    let value = value.ok_or(NoValue::Unreadable)?;
    Ok(Some(value).filter(|value| old.is_none_or(|old| !old.same(&**value))))
}

/// The handles to read `slot` through, whose they are, and kept ones that must agree with them.
pub(super) fn choose_handles(
    caller: &Caller<'_>,
    slot: &Slot,
    routes: &[Route],
) -> Result<(Handles, Through, Option<Handles>), NoValue> {
    use HandleSource::{Kept, ParameterOrKept, Unreachable};
    let kept = slot.handles.lock().clone();
    let source = |handle: &KeptHandle| {
        routes
            .iter()
            .find(|it| it.is_for(handle.of_type))
            .map_or(Kept, |it| it.source)
    };
    let parameter = |handle: &KeptHandle| match source(handle) {
        HandleSource::Parameter(number) | ParameterOrKept(number) => {
            caller.parameters.get(usize::from(number))
        }
        Kept | Unreachable => None,
    };
    if kept.iter().any(|handle| source(handle) == Unreachable) {
        return Err(NoValue::Unreadable);
    }
    let is_present = kept
        .iter()
        .all(|handle| parameter(handle).is_some() || handle.target == Some(0));
    let through = |handles: &Handles| {
        if is_present {
            Through::Present
        } else {
            Through::Kept(target(handles))
        }
    };
    let Some(present) = replaced(&kept, parameter) else {
        return Ok((kept.clone(), through(&kept), None));
    };
    let is_unsure = kept
        .iter()
        .any(|handle| matches!(source(handle), ParameterOrKept(_)));
    if !is_unsure {
        slot.keep_handles(present.clone());
    }
    Ok((
        present.clone(),
        through(&present),
        is_unsure.then_some(kept),
    ))
}

/// `kept` with clones of the parameters that take their places, if any differs.
pub(super) fn replaced<'a>(
    kept: &[KeptHandle],
    parameter: impl Fn(&KeptHandle) -> Option<&'a Parameter<'a>>,
) -> Option<Handles> {
    let new: SmallVec<[_; 2]> = kept
        .iter()
        .map(|handle| handle.replaced_by(parameter(handle)?))
        .collect();
    let is_any_new = new.iter().any(Option::is_some);
    is_any_new.then(|| {
        new.into_iter()
            .zip(kept)
            .map(|(new, old)| new.unwrap_or_else(|| old.clone()))
            .collect()
    })
}

/// What all of the handles point to, as one number.
fn target(handles: &[KeptHandle]) -> Option<usize> {
    handles.iter().try_fold(0_usize, |all, handle| {
        Some(all.rotate_left(7) ^ handle.target?)
    })
}

/// Whether a version that was read `through` some handles is what `present` would give.
pub(in crate::engine) fn is_same_handle(through: Through, present: &[KeptHandle]) -> bool {
    match through {
        Through::Present => true,
        Through::Kept(kept) => kept.is_some() && kept == target(present),
    }
}
