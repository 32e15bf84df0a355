//! Records what the body gave: in memory, in the store, in the session and with the caller.

use std::{pin::Pin, sync::Arc};

use super::{
    Call,
    memory::Found,
    stored::{ASIDE, Stored},
};
use crate::{
    cause::Cause,
    clock::{self, Time},
    codec::Encoded,
    datum::Datum,
    entry::{Entry, Head},
    flight::Landing,
    graph::Gathered,
    persist::{self, Order},
    session::scope::Intent,
    sync::Wait,
};

/// Makes an entry of a head and a key.
type MakeEntry<'a> = &'a dyn Fn(Head, &dyn Datum) -> Option<Arc<Entry>>;

/// What the body gave.
pub(crate) struct Outcome<'a> {
    /// Makes the entry, if the result is one to cache.
    pub(crate) entry: Option<MakeEntry<'a>>,
    pub(crate) is_error: bool,
}

pub(crate) enum Ending {
    /// The body's result is the answer.
    AsItIs,
    /// The session's earlier answer stands, or an aged one takes an error's place.
    Replaced(Arc<Entry>),
    /// The answer is ready once it is in the store.
    Saving(Pin<Box<dyn Future<Output = Arc<Entry>> + Send>>),
}

impl Call {
    pub(crate) fn finish(mut self: Box<Self>, outcome: Outcome<'_>) -> Ending {
        let ended = self.stop_clock();
        let aged = outcome
            .is_error
            .then(|| self.forgiven(self.table.settings.stale_if_error))
            .flatten();
        let Some(make) = outcome
            .entry
            .filter(|_| aged.is_none() && self.may_be_cached())
        else {
            self.report_unkept();
            self.announce_unstored();
            self.land(Landing::Uncached);
            return aged.map_or(Ending::AsItIs, |aged| Ending::Replaced(self.answer(aged)));
        };
        let (head, oldest_read) = self.close();
        let Some(entry) = make(head, &*self.key) else {
            return Ending::AsItIs;
        };

        let found = Found {
            entry: entry.clone(),
            oldest_read,
        };
        let answer = self.answer(found.clone());
        match self.record(&found, ended) {
            Some(value) if self.wait == Wait::Yield => Ending::Saving(Box::pin(async move {
                self.save(found, value).await;
                answer
            })),
            value => {
                match value {
                    Some(value) => crate::sync::complete(self.save(found, value)),
                    None => self.hand_over(entry.clone(), false),
                }
                if Arc::ptr_eq(&answer, &entry) {
                    Ending::AsItIs
                } else {
                    Ending::Replaced(answer)
                }
            }
        }
    }

    /// Counts the time of the body, and returns when it ended.
    pub(crate) fn stop_clock(&self) -> Time {
        let ended = self.now();
        self.table
            .counters
            .rare
            .compute_nanos
            .add(ended.saturating_sub(self.began));
        ended
    }

    pub(crate) fn may_be_cached(&mut self) -> bool {
        let (spoiled, over_limit) = self.frame().update(|it| (it.spoiled, it.over_limit));
        if over_limit {
            self.table.recount_miss(self.reason.cause, Cause::OverLimit);
        }
        self.intent != Intent::Bypass && !spoiled
    }

    /// Ends the frame. Returns the terms of the result, and when its oldest version was read.
    pub(crate) fn close(&mut self) -> (Head, Time) {
        let mut gathered = self.frame().close();
        // Should a `Clone` panic before the caller is told, what the body read is lost.
        gathered.spoiled |= std::mem::replace(&mut self.closed, true);
        let basis = gathered.basis().map(|basis| self.table.share(basis));
        let Gathered {
            started,
            deadline,
            oldest_read,
            stale,
            spoiled,
            ..
        } = gathered;
        let head = Head::new(self.hash, started, deadline, basis);
        if stale || spoiled {
            head.set_broken();
        }
        if let Some(caller) = self.context.frame.as_ref().filter(|_| spoiled) {
            caller.spoil();
        }
        (head, oldest_read)
    }

    /// Puts the result into memory if it may be shared, and returns what is to go into the store.
    fn record(&mut self, Found { entry, oldest_read }: &Found, now: Time) -> Option<Encoded> {
        let head = &entry.head;
        let in_time = now < self.table.useless_at(head.deadline);
        if !(self.uses_cache() && in_time && head.holds(&self.table.identity)) {
            return None;
        }
        let weighed_by_size = self.weigh.is_none() && self.table.settings.max_memory != usize::MAX;
        let stored = self
            .stored
            .as_ref()
            .filter(|stored| stored.place.is_some() || weighed_by_size);
        let value = match stored.map(|stored| (stored.codec.encode)(entry.data.value())) {
            Some(Err(error)) => {
                self.table.note_unencodable(&error);
                None
            }
            value => value.and_then(Result::ok),
        };
        if value.is_some() || !weighed_by_size {
            let size = value.as_ref().map_or(0, |value| value.bytes.len());
            self.table
                .remember(entry, self.weight(entry, size), *oldest_read);
        }
        value.filter(|_| self.stored.as_ref().is_some_and(Stored::writes))
    }

    pub(super) fn weight(&self, entry: &Entry, encoded_size: usize) -> usize {
        self.weigh
            .as_ref()
            .map_or(encoded_size, |weigh| weigh(entry.data.value()))
    }

    /// Writes the result to the store. Only then do waiters get it, here and in other processes.
    async fn save(&mut self, Found { entry, oldest_read }: Found, value: Encoded) {
        let Some(Stored {
            place: Some(place),
            replaces,
            foreign,
            ..
        }) = &mut self.stored
        else {
            return self.hand_over(entry, false);
        };
        let (place, foreign, replaces) =
            (place.clone(), foreign.take(), oldest_read.max(*replaces));
        let (table, result, began) = (self.table.clone(), entry.clone(), self.began);
        let write = move || {
            if let Some((backend, record)) = table.link.backend().zip(foreign) {
                let moved =
                    backend.put(&place.beside(ASIDE).address(&table), &record, clock::NEVER);
                let _ = moved.inspect_err(|error| table.note_fault(error));
            }
            let order = Order {
                moment: result.head.newest_read(),
                replaces,
            };
            let saved = persist::save(&table, &place, &result.head, value, began, order);
            saved.inspect_err(|error| table.note_fault(error))
        };
        let saved = self.wait.on(write).await;
        let is_stored = matches!(saved, Ok(true));
        self.receipt.take().map(|receipt| receipt.set(saved));
        self.hand_over(entry, is_stored);
    }

    /// Gives the result to all who wait. After an invalidation one more run serves them all.
    fn hand_over(&mut self, entry: Arc<Entry>, is_stored: bool) {
        if !is_stored && self.stored.is_some() && entry.head.holds(&self.table.identity) {
            self.announce_unstored();
        }
        self.land(Landing::Result(entry));
    }

    /// Tells the processes that wait that no result will reach the store.
    fn announce_unstored(&mut self) {
        if let Some(Stored {
            place: Some(place),
            lease: Some(name),
            ..
        }) = self.stored.take()
            && let Some(held) = self.flight.as_ref().and_then(|it| it.swap_lease(None))
        {
            let table = self.table.clone();
            self.wait.detach(move || {
                let _ = name
                    .announce_uncached(&table, &place)
                    .inspect_err(|error| table.note_fault(error));
                drop(held);
            });
        }
    }

    /// Makes the caller depend on all that was read, although there is no result to keep.
    fn report_unkept(&mut self) {
        if let Some(caller) = self.context.frame.clone() {
            let (head, oldest_read) = self.close();
            head.report(&self.table.identity, &caller, oldest_read);
        }
        self.reported = true;
    }
}

/// A call that panics or is dropped hands its run to a waiter. Its caller may carry on, and then
/// depends on what was read so far.
impl Drop for Call {
    fn drop(&mut self) {
        self.land(Landing::Abandoned);
        if !self.reported && self.intent != Intent::Explain {
            self.report_unkept();
        }
    }
}
