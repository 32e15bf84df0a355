//! Many calls of one function that share one run of the body, and one request to the store.
//!
//! A batch claims the keys that are free, computes and publishes those, and only then waits for the
//! rest. So it never waits while it holds a claim, and overlapping batches can't deadlock.

use std::{future::poll_fn, iter::zip, mem::take, pin::pin, sync::Arc};

use super::{
    Accepted, Answer, Call, Committed, Fetched, Output, Run, Saving, Tags, refresh::Replacing,
    single_flight::JoinState,
};
use crate::{
    base::shared::Shared,
    graph::{Entry, Parameter, ReadSet},
    persist,
    session::{Frame, scope::Tier},
    table::flights::Waiters,
};

/// Elements are known by their numbers, which rise in the order asked.
#[derive(Default)]
pub(crate) struct Batch {
    /// Those that have neither an answer nor a run.
    open: Vec<Element>,
    /// Those that the body is about to compute.
    runs: Vec<(usize, Run)>,
    answers: Vec<(usize, Option<Entry>)>,
    saving: Vec<(usize, Committed)>,
}

struct Element {
    number: usize,
    call: Box<Call>,
    join: JoinState,
    running: Option<Arc<Waiters>>,
}

impl Batch {
    pub(crate) fn add(&mut self, number: usize, call: Box<Call>) {
        self.open.push(Element {
            number,
            call,
            join: JoinState::default(),
            running: None,
        });
    }

    /// Answers what can be answered, and returns the elements for the body's next run. With none,
    /// the batch is done.
    pub(crate) async fn next_run(&mut self, parameters: &[Parameter<'_>]) -> Vec<usize> {
        self.finish_writes().await;
        while self.runs.is_empty() && !self.open.is_empty() {
            self.wait_for_others(parameters).await;
            let Some(first) = self.open.first() else {
                break;
            };
            let frame = first.call.sibling_frame();
            let mut claiming = pin!(self.claim(&frame, parameters));
            poll_fn(|cx| Call::poll_in(&frame, cx, |cx| claiming.as_mut().poll(cx))).await;
            frame.start(ReadSet::new());
        }
        self.runs.sort_by_key(|&(number, _)| number);
        self.runs.iter().map(|&(number, _)| number).collect()
    }

    async fn wait_for_others(&mut self, parameters: &[Parameter<'_>]) {
        for mut element in take(&mut self.open) {
            if let Some(running) = element.running.take()
                && let Some(found) = element
                    .call
                    .join(&running, &mut element.join, parameters)
                    .await
            {
                self.answers.push((
                    element.number,
                    Some(element.call.serve(found, Some(Tier::Memory))),
                ));
            } else {
                self.open.push(element);
            }
        }
    }

    /// The steps of `fetch`, each for all elements at once.
    async fn claim(&mut self, frame: &Arc<Frame>, parameters: &[Parameter<'_>]) {
        // `f::refresh` invalidates its keys first.
        let calls = self.open.iter_mut().map(|it| &mut it.call);
        let tags = calls.filter_map(|it| take(&mut it.terms.invalidates).then(|| it.key_tags()));
        let tags: Tags = tags.collect();
        if let Some(first) = self.open.first().filter(|_| !tags.here.is_empty()) {
            first.call.invalidate(tags).await;
        }
        let mut looked = Vec::new();
        // Checking a version may wait, so all looks come before the first claim.
        for mut element in take(&mut self.open) {
            element.call.frame.set_batch(frame);
            element.call.catch_up().await;
            let looks = element.call.uses_cache() && element.call.shares_runs();
            match if looks {
                element.call.find_in_memory(parameters).await
            } else {
                None
            } {
                Some(found) => self.conclude(element, found, Tier::Memory),
                None => looked.push((element, looks)),
            }
        }
        let mut claimed = Vec::new();
        for (mut element, looks) in looked {
            element.running = (looks && !element.join.runs_alone)
                .then(|| element.call.claim(&element.join))
                .flatten();
            if element.running.is_some() {
                self.open.push(element);
                continue;
            }
            match if looks {
                element.call.find_in_memory(parameters).await
            } else {
                None
            } {
                Some(found) => self.conclude(element, found, Tier::Memory),
                None => claimed.push(element),
            }
        }
        let mut missing = Vec::new();
        for mut element in claimed {
            if element.call.may_be_cut_off()
                && let Some(found) = Box::pin(element.call.revalidate(parameters)).await
            {
                self.conclude(element, found, Tier::Memory);
            } else {
                missing.push(element);
            }
        }
        for element in self.find_in_store(missing, parameters).await {
            self.runs.push((element.number, element.call.begin()));
        }
    }

    /// Returns the elements that the store has no valid result for.
    async fn find_in_store(
        &mut self,
        mut elements: Vec<Element>,
        parameters: &[Parameter<'_>],
    ) -> Vec<Element> {
        for attempt in 0_usize.. {
            let place = |call: &Call| match attempt.checked_sub(1) {
                None => call.place_in_store().cloned(),
                Some(other) => call.other_places().into_iter().nth(other).map(Arc::new),
            };
            let places: Vec<_> = elements.iter().map(|it| place(&it.call)).collect();
            let asked: Vec<_> = places.iter().flatten().cloned().collect();
            let Some(first) = elements.first().filter(|_| !asked.is_empty()) else {
                break;
            };
            let table = first.call.table.clone();
            let mut loaded = first
                .call
                .wait
                .on(move || persist::load(&table, &asked))
                .await
                .into_iter();
            for (mut element, place) in take(&mut elements).into_iter().zip(places) {
                let found = match place.and_then(|_| loaded.next()) {
                    Some(loaded) => {
                        element
                            .call
                            .take_record(loaded, attempt == 0, parameters)
                            .await
                    }
                    None => None,
                };
                match found.filter(|_| element.call.shares_runs()) {
                    Some(found) => self.conclude(element, found, Tier::Store),
                    None => elements.push(element),
                }
            }
        }
        elements
    }

    fn conclude(&mut self, element: Element, found: Accepted, tier: Tier) {
        match element.call.conclude(found, tier) {
            Fetched::Hit(entry) => self.answers.push((element.number, Some(entry))),
            Fetched::Run(run) => self.runs.push((element.number, run)),
        }
    }

    /// The run to execute the body in, after [`Self::next_run`] has named some elements.
    pub(crate) fn run(&self) -> Option<&Run> {
        self.runs.first().map(|(_, run)| run)
    }

    /// Commits the body's run. `output` shows `commit` what the body gave for an element, and
    /// keeps that if `commit` returns `true`.
    pub(crate) fn commit(
        &mut self,
        mut output: impl FnMut(usize, &mut dyn FnMut(Output<'_>) -> bool),
    ) {
        let Some(first) = self.runs.first_mut() else {
            return;
        };
        let (shared, recursion) = first.1.0.frame.body().close();
        recursion
            .into_iter()
            .for_each(|it| first.1.0.table.memory.unpin(it.pinned));
        let shared = shared.share();
        for (at, (number, mut run)) in take(&mut self.runs).into_iter().enumerate() {
            run.0
                .frame
                .update(|reads| reads.add_shared(&run.0.table.identity, &shared));
            // The body's time counts once.
            run.0.progress.timed_runs.take_if(|_| at > 0);
            let mut run = Some(run);
            output(
                number,
                &mut |output| match run.take().map(|run| run.commit(output)) {
                    None | Some(Committed::Own) => true,
                    Some(Committed::Other(entry)) => {
                        self.answers.push((number, Some(entry)));
                        false
                    }
                    Some(later) => {
                        self.saving.push((number, later));
                        false
                    }
                },
            );
        }
    }

    pub(crate) async fn finish_writes(&mut self) {
        let (mut writes, mut replacements) = (Vec::new(), Vec::new());
        let mut answers = Vec::new();
        for (number, committed) in take(&mut self.saving) {
            match committed {
                Committed::Saving(saving) => writes.push((number, saving)),
                Committed::Replacing(replacing) => replacements.push((number, *replacing)),
                Committed::Later(later) => answers.push((number, later.await)),
                Committed::Own | Committed::Other(_) => {}
            }
        }
        let (numbers, writes): (Vec<_>, _) = writes.into_iter().unzip();
        answers.extend(zip(numbers, Saving::finish_all(writes).await));
        let (numbers, replacements): (Vec<_>, _) = replacements.into_iter().unzip();
        answers.extend(zip(numbers, Replacing::finish_all(replacements).await));
        self.answers
            .extend(answers.into_iter().map(|(number, answer)| match answer {
                Answer::Own(entry) | Answer::Other(entry) => (number, Some(entry)),
                Answer::Absent => (number, None),
            }));
    }

    /// The answers that didn't come straight from the body.
    pub(crate) fn take_answers(&mut self) -> Vec<(usize, Option<Entry>)> {
        take(&mut self.answers)
    }
}

impl Call {
    /// A frame beside this call's, for the body that computes it along with others.
    fn sibling_frame(&self) -> Arc<Frame> {
        let owner = Shared::Counted(self.table.identity.clone());
        Frame::new(
            self.frame.parent.clone(),
            owner,
            (self.table.address(), 0),
            self.frame.parameters.clone(),
        )
    }
}
