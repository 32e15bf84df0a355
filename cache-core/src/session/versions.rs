//! Reads each slot once for a session, and compares a result's versions with the session's.

use std::{sync::Arc, time::Duration};

use super::state::{Sought, State, Turn};
use crate::{
    cause::{Cause, Reason},
    clock::{self, NEVER, Time},
    graph::{Item, Reading, Reread, Seen, Slot, Versions},
    sync::Wait,
};

/// How long to wait for someone else's read of a slot before reading it too.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// A read of a slot in progress. If it is dropped unfinished, the next caller reads.
pub(crate) struct Claim {
    session: Arc<State>,
    generation: u64,
    hash: Option<u64>,
}

impl Claim {
    /// For the slot with this hash, after [`Turn::Claimed`].
    pub(crate) fn new(session: &Arc<State>, generation: u64, hash: u64) -> Self {
        Self {
            session: session.clone(),
            generation,
            hash: Some(hash),
        }
    }

    /// For a read beside someone else's claim.
    pub(crate) fn beside(session: &Arc<State>) -> Self {
        Self {
            session: session.clone(),
            generation: session.generation(),
            hash: None,
        }
    }

    /// Returns the value that the session goes by, which is the first that it got.
    pub(crate) fn finish(mut self, read: Seen) -> Seen {
        self.session
            .release(self.generation, self.hash.take(), Some(&read))
            .unwrap_or(read)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.hash.is_some() {
            self.session.release(self.generation, self.hash, None);
        }
    }
}

pub(crate) fn with_sought<T>(slot: &Slot, look: impl FnOnce(Sought<'_>) -> T) -> T {
    look(Sought {
        id: slot.id,
        hash: slot.hash,
        args: &|args| args.same(&*slot.args),
    })
}

/// The session's value of `slot`, read now if it has none. `None` if that fails or can't be done.
/// `old` is a reading to reuse if the value is the same.
pub(crate) async fn read(
    session: &Arc<State>,
    slot: &Arc<Slot>,
    old: Option<&Arc<Reading>>,
    wait: Wait,
) -> Option<Seen> {
    let reader = slot
        .reader
        .as_ref()
        .filter(|reader| wait == Wait::Yield || !reader.is_async());
    let Some(reader) = reader else {
        return with_sought(slot, |slot| session.seen(slot));
    };
    let claim = loop {
        match with_sought(slot, |slot| session.turn(slot, !reader.is_async())) {
            Turn::Known(seen) => return Some(seen),
            Turn::Claimed(generation) => break Claim::new(session, generation, slot.hash),
            Turn::Unclaimed => break Claim::beside(session),
            Turn::Busy(event) => {
                if !wait.until(event, PATIENCE).await {
                    break Claim::beside(session);
                }
            }
        }
    };
    let at = clock::now();
    let value = match reader.read(&*slot.args, old.map(|old| &*old.value)) {
        Reread::Same => {
            return Some(claim.finish(Seen {
                reading: old?.clone(),
                at,
            }));
        }
        Reread::Failed => return None,
        Reread::Value(value) => value,
        Reread::Later(future) => future.await?,
    };
    let reading = Arc::new(Reading {
        slot: slot.clone(),
        value,
        read_at: at,
    });
    Some(claim.finish(Seen { reading, at }))
}

/// Compares `versions` with the session's, in order and up to the first change. If all are the
/// same, it tells when the session read the earliest of them.
pub(crate) async fn compare(
    session: &Arc<State>,
    versions: &Arc<Versions>,
    wait: Wait,
) -> Result<Time, Reason> {
    let generation = session.generation();
    let mut stack = vec![(versions, versions.items.iter(), NEVER)];
    let changed = loop {
        let (list, items, oldest) = stack.last_mut().expect("the loop ends with the first list");
        let read_at = match items.next() {
            Some(Item::Reading(old)) => match read(session, &old.slot, Some(old), wait).await {
                Some(seen) if seen.reading.value.same(&*old.value) => seen.at,
                Some(_) => break Cause::VersionChanged.about(old.slot.name),
                None => {
                    return Err(
                        Cause::Unproven.about(format_args!("cannot read {}", old.slot.name))
                    );
                }
            },
            Some(Item::Shared(below)) => match session.compared(below) {
                Some(Some(oldest)) => oldest,
                Some(None) => break Cause::VersionChanged.into(),
                None => {
                    stack.push((below, below.items.iter(), NEVER));
                    continue;
                }
            },
            None => {
                let (list, oldest) = (*list, *oldest);
                stack.pop();
                if stack.is_empty() {
                    return Ok(oldest);
                }
                session.note_compared(generation, list, Some(oldest));
                oldest
            }
        };
        stack
            .last_mut()
            .into_iter()
            .for_each(|top| top.2 = read_at.min(top.2));
    };
    for (list, ..) in stack.iter().skip(1) {
        session.note_compared(generation, list, None);
    }
    Err(changed)
}
