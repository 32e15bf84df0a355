//! Early cut-off: a result whose dependencies have failed is still valid if only `cutoff` functions
//! below it were affected, and they give what they gave before.
//!
//! They are called in the result's own frame, so what they read this time becomes the result's new
//! dependencies, and its next hit is an ordinary one.

use std::{
    cell::Cell,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    task::Poll,
};

use super::{
    Caller, Verdict, follow_logs, is_past,
    versions::{self, NoValue},
};
use crate::{
    base::{cause::Cause, clock::NEVER, host, sync, wait::Wait},
    graph::{Arguments, CutoffView, EntryHeader, ReadSet, Reread, Route, Slot, VersionRead},
    session::{
        Frame,
        scope::{EnteredBy, Scope},
    },
    table::site,
};

/// Checks nest up to this depth. The rest of a chain is called from the bottom up.
const MAX_NESTED: u8 = 8;

sync::thread_local! {
    /// How many checks are calling a function on this thread, one within the other.
    static NESTED: Cell<u8> = const { Cell::new(0) };
}

/// The new dependencies of a result that is valid by its cutoff view, with that view.
pub(in crate::engine) async fn by_cutoff(
    caller: &Caller<'_>,
    header: &EntryHeader,
) -> Result<(ReadSet, Option<CutoffView>), Verdict> {
    let mut reads = ReadSet::new();
    let view = header
        .extras()
        .and_then(|extras| extras.cutoff_view.as_ref());
    if let Some(verdict) = follow_logs(caller, view.map(|view| &*view.dependencies)).await {
        return Err(verdict);
    }
    let view = header
        .valid_cutoff_view(&caller.table.identity)
        .filter(|view| !is_past(caller, view.deadline, None));
    let view = view.ok_or(Verdict::Invalid(Cause::Invalidated.into()))?;
    let routes = header.extras().map_or(&[][..], |extras| &extras.routes);
    let (own_count, oldest_read) =
        versions::compare_own(caller, view.dependencies.version_items())?;
    versions::check_routes(caller, routes)?;

    let all = view
        .dependencies
        .versions
        .as_ref()
        .map(|list| list.reads())
        .unwrap_or_default();
    let (own, inner) = all.split_at(own_count);
    own.iter()
        .for_each(|read| reads.add_version(read, oldest_read));
    reads.expire_at(view.deadline);
    reads.add_edges_of(&view.dependencies);
    let frame = start(caller, reads)?;
    let confirmed = async {
        for old in inner {
            let outcome = match old.slot.arguments {
                Arguments::Cutoff => match call(caller, &old.slot, routes).await {
                    Ok(new) if new.value.same(&*old.value) => Ok(()),
                    Ok(_) => Err(NoValue::Changed),
                    Err(NoValue::Changed) => {
                        // The check and then the body call a failing function. If each level of a
                        // chain kept doing both, the runs would double with each.
                        view.dependencies.validity.set_invalid();
                        Err(NoValue::Changed)
                    }
                    Err(why) => Err(why),
                },
                _ => versions::confirm(caller, old, routes)
                    .await
                    .map(|at| frame.update(|it| it.add_version(old, at))),
            };
            outcome.map_err(|why| why.verdict(caller, || old.slot.label()))?;
        }
        Ok(())
    };
    let mut reads = finish(frame, confirmed.await)?;
    // The calls were given kept handles, so only the old run can tell where those came from.
    reads.override_routes(routes);
    Ok((reads, Some(view.clone())))
}

pub(super) fn start<'a>(caller: &Caller<'a>, reads: ReadSet) -> Result<&'a Arc<Frame>, Verdict> {
    let must_call =
        || Verdict::Invalid(Cause::Unproven.about("a cutoff function has to be called"));
    let frame = caller
        .own_frame
        .filter(|_| caller.may_call)
        .ok_or_else(must_call)?;
    frame.start(reads);
    Ok(frame)
}

/// Takes what the calls in `frame` read, and leaves it ready for the body.
pub(super) fn finish(frame: &Arc<Frame>, outcome: Result<(), Verdict>) -> Result<ReadSet, Verdict> {
    let reads = frame.take_reads();
    outcome?;
    (!reads.is_uncacheable)
        .then_some(reads)
        .ok_or(Verdict::Invalid(Cause::Unproven.into()))
}

/// Calls a `cutoff` function with its kept arguments, and gives the version that its result is.
/// [`NoValue::Changed`] says that it failed, or gave a result that isn't cached.
pub(super) async fn call(
    caller: &Caller<'_>,
    slot: &Slot,
    routes: &[Route],
) -> Result<Arc<VersionRead>, NoValue> {
    let nested = NESTED.with(Cell::get);
    if nested >= MAX_NESTED {
        Box::pin(call_all_below(caller, slot, routes)).await;
    }
    call_at(nested % MAX_NESTED + 1, caller, slot, routes).await
}

/// Makes the calls that a check of `slot` would, in the same order, with a stack of its own.
async fn call_all_below(caller: &Caller<'_>, slot: &Slot, routes: &[Route]) {
    let mut seen = foldhash::HashSet::default();
    let (mut stack, mut reads) = (Vec::new(), reads_to_check(slot).into_iter());
    loop {
        let is_same = match reads.next() {
            Some(old) if !matches!(old.slot.arguments, Arguments::Cutoff) => {
                versions::confirm(caller, &old, routes).await.is_ok()
            }
            Some(old) => {
                let is_new = seen.insert(old.slot.hash);
                let below = is_new.then(|| reads_to_check(&old.slot));
                let above = std::mem::replace(&mut reads, below.unwrap_or_default().into_iter());
                stack.push((old, above));
                continue;
            }
            None => {
                let Some((old, above)) = stack.pop() else {
                    return;
                };
                reads = above;
                let new = call_at(1, caller, &old.slot, routes).await;
                new.is_ok_and(|new| new.value.same(&*old.value))
            }
        };
        if !is_same {
            reads = Vec::new().into_iter();
        }
    }
}

/// The versions in the cutoff view of the result that `slot` has in memory, unless it is plainly valid.
fn reads_to_check(slot: &Slot) -> Vec<Arc<VersionRead>> {
    let mut instances = site::find(slot.owner)
        .into_iter()
        .flat_map(|it| it.instances());
    let reads = instances.find_map(|instance| {
        let of = &instance.table.identity;
        let entry = instance.table.memory.find(slot.call_hash, &|_| true)?;
        let header = &entry.header;
        let is_its = header.extras()?.as_version.as_ref()?.slot.same(slot);
        let is_plain = header.version_items().is_empty() && header.deadline == NEVER;
        let view = header.valid_cutoff_view(of);
        let view = view.filter(|_| is_its && !(is_plain && header.is_valid(of)))?;
        Some(view.dependencies.versions.as_ref()?.reads())
    });
    reads.unwrap_or_default()
}

async fn call_at(
    nested: u8,
    caller: &Caller<'_>,
    slot: &Slot,
    routes: &[Route],
) -> Result<Arc<VersionRead>, NoValue> {
    let is_sync = caller.wait == Wait::Block;
    let reader = slot
        .reader
        .as_ref()
        .filter(|reader| !(is_sync && reader.is_async()));
    let (reader, frame) = reader.zip(caller.own_frame).ok_or(NoValue::Unreadable)?;
    let (handles, _, None) = versions::choose_handles(caller, slot, routes)? else {
        return Err(NoValue::Unreadable);
    };
    let read = || reader.read(&*slot.args, &handles, None, is_sync);
    if let Some(Reread::Later(mut future)) = within(nested, caller, frame, read) {
        poll_fn(|cx| {
            let poll = within(nested, caller, frame, || future.as_mut().poll(cx));
            poll.map_or(Poll::Ready(()), |poll| poll.map(drop))
        })
        .await;
    }
    let version = frame.update(|reads| reads.take_last_cutoff());
    version
        .filter(|version| version.slot.same(slot))
        .ok_or(NoValue::Changed)
}

/// Runs `work` as the caller's body would. A panic gives `None`: the body may be prepared for it.
fn within<T>(
    nested: u8,
    caller: &Caller<'_>,
    frame: &Arc<Frame>,
    work: impl FnOnce() -> T,
) -> Option<T> {
    let entered_by = match caller.wait {
        Wait::Block => EnteredBy::SyncBody,
        Wait::Yield => EnteredBy::AsyncBody,
    };
    let scope = Scope::of_body(
        caller.session,
        frame,
        caller.mode,
        entered_by,
        host::current_task(),
    );
    let before = NESTED.with(|it| it.replace(nested));
    let outcome = catch_unwind(AssertUnwindSafe(|| scope.enter(work)));
    NESTED.with(|it| it.set(before));
    outcome.ok()
}
