//! Writes committed results to the store.

use std::{pin::Pin, sync::Arc};

use super::{Accepted, Answer, Call};
use crate::{
    Error,
    base::{
        clock::{NEVER, Time},
        wait::complete,
    },
    format::{backend::Record, codec::Encoded},
    graph::Entry,
    persist::{self, Order, Place, Write},
};

/// A result that is in memory, and whose waiters get it once it is in the store.
pub(crate) struct Saving {
    pub(super) call: Box<Call>,
    pub(super) found: Accepted,
    pub(super) value: Encoded,
    pub(super) answer: Answer,
}

impl Saving {
    /// Writes results of one function to the store. Only then do waiters get them, here and in
    /// other processes.
    pub(crate) async fn finish_all(all: Vec<Self>) -> Vec<Answer> {
        let (mut calls, mut writes) = (Vec::new(), Vec::new());
        for Self {
            mut call,
            found,
            value,
            answer,
        } in all
        {
            writes.extend(call.pending_write(&found, value));
            calls.push((call, found.entry, answer));
        }
        let Some((first, ..)) = calls.first() else {
            return Vec::new();
        };
        let saved = write_all(first, writes).await;
        let finished = calls
            .into_iter()
            .enumerate()
            .map(|(at, (mut call, entry, answer))| {
                let saved = saved
                    .as_ref()
                    .map(|saved| saved.get(at) == Some(&true))
                    .map_err(Clone::clone);
                call.hand_over(entry, matches!(saved, Ok(true)));
                call.mark_answered();
                call.terms
                    .stored
                    .as_mut()
                    .and_then(|it| it.receipt.take())
                    .map(|receipt| receipt.set(saved));
                answer
            });
        finished.collect()
    }

    pub(crate) fn finish_later(self) -> Pin<Box<dyn Future<Output = Answer> + Send>> {
        Box::pin(async { Self::finish_all(vec![self]).await.remove(0) })
    }

    pub(crate) fn finish_now(self) -> Answer {
        complete(Self::finish_all(vec![self])).remove(0)
    }
}

/// A write that owns its parts, so that it can go to another thread.
pub(super) struct PendingWrite {
    place: Arc<Place>,
    entry: Entry,
    value: Encoded,
    began: Time,
    order: Order,
    foreign: Option<Record>,
}

impl Call {
    pub(super) fn pending_write(
        &mut self,
        found: &Accepted,
        value: Encoded,
    ) -> Option<PendingWrite> {
        let (entry, began) = (found.entry.clone(), self.progress.began);
        // No run that began earlier may displace the record of a prime or a refresh.
        let own_moment = if self.replaces() { began } else { 0 };
        let oldest_read = Some(found.oldest_read).filter(|&at| at != NEVER);
        let stored = self.terms.stored.as_mut()?;
        let order = Order {
            moment: entry.header.newest_read().max(own_moment),
            replaces: oldest_read.unwrap_or(began).max(stored.replaces),
        };
        Some(PendingWrite {
            place: stored.place.clone()?,
            entry,
            value,
            began,
            order,
            foreign: stored.foreign.take(),
        })
    }
}

pub(super) async fn write_all(
    call: &Call,
    mut writes: Vec<PendingWrite>,
) -> Result<Vec<bool>, Error> {
    let table = call.table.clone();
    let write = move || {
        for PendingWrite { place, foreign, .. } in &writes {
            if let Some((backend, record)) = table.log.backend().zip(foreign.as_ref()) {
                let moved = backend.put(&place.aside().address(&table), record, NEVER);
                let _ = moved.inspect_err(|error| table.note_fault(error));
            }
        }
        let all = writes.iter_mut().map(|it| Write {
            place: &it.place,
            header: &it.entry.header,
            value: std::mem::take(&mut it.value),
            began: it.began,
            order: it.order,
        });
        persist::save_all(&table, all.collect()).inspect_err(|error| table.note_fault(error))
    };
    call.wait.on(write).await
}
