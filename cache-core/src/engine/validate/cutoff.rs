//! Early cut-off: a result whose dependencies have failed is still valid if only `cutoff` functions
//! below it were affected, and they give what they gave before.
//!
//! They are called in the result's own frame, so what they read this time becomes the result's new
//! dependencies, and its next hit is an ordinary one.

use std::{future::poll_fn, sync::Arc};

use super::{
    Caller, Verdict, follow_logs, is_past,
    versions::{self, NoValue},
};
use crate::{
    base::{cause::Cause, wait::Wait},
    graph::{Arguments, CutoffView, EntryHeader, ReadSet, Reread, Route, Slot, VersionRead},
    session::{
        Frame,
        scope::{EnteredBy, Scope},
    },
};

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
                Arguments::Cutoff => call(caller, &old.slot, routes).await.and_then(|new| {
                    new.value
                        .same(&*old.value)
                        .then_some(())
                        .ok_or(NoValue::Changed)
                }),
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
pub(super) async fn call(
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
    let entered_by = if is_sync {
        EnteredBy::SyncBody
    } else {
        EnteredBy::AsyncBody
    };
    let scope = || Scope::of_body(caller.session, frame, caller.mode, entered_by);
    frame.update(|reads| reads.take_last_cutoff());
    if let Reread::Later(mut future) =
        scope().enter(|| reader.read(&*slot.args, &handles, None, is_sync))
    {
        poll_fn(|cx| scope().enter(|| future.as_mut().poll(cx))).await;
    }
    let version = frame.update(|reads| reads.take_last_cutoff());
    version
        .filter(|version| version.slot.same(slot))
        .ok_or(NoValue::Changed)
}
