//! The versions that a session has read, and the claims that make it read each slot once.

use std::{future::poll_fn, pin::pin, sync::Arc};

use event_listener::{Event, EventListener};
use foldhash::HashMap;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{SessionRef, SessionState, state::MAX_SPARE};
use crate::{
    base::{
        clock::Time,
        sync::{self, ThreadId},
        wait::{Heartbeat, Waited, Waiter},
    },
    graph::{SessionRead, SlotKey, VersionList},
};

#[derive(Default)]
pub(super) struct Slots {
    reads: HashTable<(SessionRead, Through)>,
    claims: SmallVec<[Reading; 2]>,
    claim_ended: Option<Event>,
    /// Long lists of versions that were checked already. The `Arc` keeps the address taken.
    lists: Option<HashMap<usize, (Arc<VersionList>, ListCheck)>>,
}

/// A read in progress. Two slots whose hashes collide merely take turns.
struct Reading {
    hash: u64,
    /// The thread that is blocked in it, if the version function is sync.
    thread: Option<ThreadId>,
    heartbeat: Option<Arc<Heartbeat>>,
}

/// The handle that a version was read through.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Through {
    /// That of the call being made, or none.
    Present,
    /// A kept clone, with what it points to. It may be a frozen copy, so its value serves a direct
    /// call only if that has the same handle.
    Kept(Option<usize>),
}

#[derive(Clone, Copy)]
pub(crate) enum ListCheck {
    /// With the time at which the session read the earliest of them.
    Same(Time),
    Changed,
}

pub(crate) enum Turn {
    Known(SessionRead, Through),
    /// The caller is to read the slot.
    Yours(Claim),
    /// Someone else is reading it.
    Busy(EventListener, Option<Arc<Heartbeat>>),
}

/// The right to read a slot. If it is dropped unfinished, the next caller reads.
pub(crate) struct Claim {
    session: SessionRef,
    generation: u64,
    /// `None` for a read beside someone else's claim.
    hash: Option<u64>,
}

impl Slots {
    /// Drops all that it holds, if it is worth reusing.
    #[inline]
    pub(super) fn empty(&mut self) -> bool {
        self.reads.clear();
        self.lists = None;
        self.reads.capacity() <= MAX_SPARE
    }

    pub(super) fn wake_waiters(&mut self) {
        self.claim_ended
            .take()
            .inspect(|event| _ = event.notify(usize::MAX));
    }

    #[inline]
    fn find(&self, slot: SlotKey<'_>) -> Option<&(SessionRead, Through)> {
        self.reads
            .find(slot.hash, |(known, _)| known.read.slot.is(slot))
    }

    /// Keeps `new`, unless there is a value that stands, which is then returned.
    #[inline]
    fn add(&mut self, new: &SessionRead, through: Through) -> Option<SessionRead> {
        let is_same = |(known, _): &(SessionRead, _)| known.read.slot.same(&new.read.slot);
        match self.reads.find_mut(new.read.slot.hash, is_same) {
            Some(known) if known.1 != Through::Present && through == Through::Present => {
                if !known.0.read.same(&new.read) {
                    self.lists = None;
                }
                *known = (new.clone(), through);
            }
            Some((known, _)) => return Some(known.clone()),
            None => {
                _ = self
                    .reads
                    .insert_unique(new.read.slot.hash, (new.clone(), through), |it| {
                        it.0.read.slot.hash
                    })
            }
        }
        None
    }
}

impl SessionState {
    #[inline]
    pub(crate) fn known(&self, slot: SlotKey<'_>) -> Option<SessionRead> {
        self.held
            .lock()
            .slots
            .find(slot)
            .map(|(read, _)| read.clone())
    }

    pub(crate) fn find_read(&self, test: impl Fn(&SessionRead) -> bool) -> Option<SessionRead> {
        let reads: Vec<_> = self
            .held
            .lock()
            .slots
            .reads
            .iter()
            .map(|it| it.0.clone())
            .collect();
        reads.into_iter().find(test)
    }

    /// Notes a version that was read without a claim. Returns the one that the session goes by.
    pub(crate) fn note_read(&self, read: SessionRead) -> SessionRead {
        let earlier = self.held.lock().slots.add(&read, Through::Present);
        earlier.unwrap_or(read)
    }

    pub(crate) fn list_check(&self, list: &Arc<VersionList>) -> Option<ListCheck> {
        let held = self.held.lock();
        Some(held.slots.lists.as_ref()?.get(&Arc::as_ptr(list).addr())?.1)
    }

    pub(crate) fn note_list_check(
        &self,
        generation: u64,
        list: &Arc<VersionList>,
        check: ListCheck,
    ) {
        let mut held = self.held.lock();
        if generation == self.generation() {
            let lists = held.slots.lists.get_or_insert_default();
            lists.insert(Arc::as_ptr(list).addr(), (list.clone(), check));
        }
    }
}

impl SessionRef {
    /// Asks for a slot's value, or for the right to read it. A version function that `blocks` its
    /// thread is not waited for from that thread.
    #[inline]
    pub(crate) fn turn(&self, slot: SlotKey<'_>, blocks: bool) -> Turn {
        let mut held = self.held.lock();
        let slots = &mut held.slots;
        if let Some((read, through)) = slots.find(slot) {
            return Turn::Known(read.clone(), *through);
        }
        let thread = sync::this_thread();
        match slots.claims.iter().find(|claim| claim.hash == slot.hash) {
            Some(claim) if claim.thread == Some(thread) => Turn::Yours(self.claim(None)),
            Some(claim) => {
                let heartbeat = claim.heartbeat.clone();
                Turn::Busy(
                    slots.claim_ended.get_or_insert_default().listen(),
                    heartbeat,
                )
            }
            None => {
                let thread = blocks.then_some(thread);
                slots.claims.push(Reading {
                    hash: slot.hash,
                    thread,
                    heartbeat: None,
                });
                Turn::Yours(self.claim(Some(slot.hash)))
            }
        }
    }

    /// The right to read a slot whatever others do.
    pub(crate) fn claim_anyway(&self) -> Claim {
        self.claim(None)
    }

    #[inline]
    fn claim(&self, hash: Option<u64>) -> Claim {
        Claim {
            session: self.clone(),
            generation: self.generation(),
            hash,
        }
    }

    /// Waits while `turn` is busy. If that takes too long, the caller reads the slot as well.
    pub(crate) async fn wait_for_turn(
        &self,
        mut waiter: Waiter<'_>,
        turn: impl Fn() -> Turn,
    ) -> Turn {
        loop {
            let (event, heartbeat) = match turn() {
                Turn::Busy(event, heartbeat) => (event, heartbeat),
                turn => return turn,
            };
            if waiter.is_overdue()
                || waiter.step(event, heartbeat.as_deref()).await != Waited::Again
            {
                return Turn::Yours(self.claim_anyway());
            }
        }
    }
}

impl Claim {
    /// Returns the value that the session goes by, which is the first that it got.
    #[inline]
    pub(crate) fn finish(mut self, read: SessionRead, through: Through) -> SessionRead {
        self.release(Some((&read, through))).unwrap_or(read)
    }

    #[inline]
    fn release(&mut self, read: Option<(&SessionRead, Through)>) -> Option<SessionRead> {
        let (hash, mut held) = (self.hash.take(), self.session.held.lock());
        if self.generation != self.session.generation() {
            return None;
        }
        held.slots.claims.retain(|claim| Some(claim.hash) != hash);
        let waiters = held.slots.claim_ended.take();
        let earlier = read.and_then(|(read, through)| held.slots.add(read, through));
        drop(held);
        waiters.inspect(|event| _ = event.notify(usize::MAX));
        earlier
    }

    /// Call it around each poll of an async read, so that waiters can tell if nobody polls it.
    #[inline]
    pub(crate) fn poll<T>(
        &self,
        heartbeat: &mut Option<Arc<Heartbeat>>,
        cx: &mut std::task::Context<'_>,
        read: impl FnOnce(&mut std::task::Context<'_>) -> std::task::Poll<T>,
    ) -> std::task::Poll<T> {
        heartbeat.iter().for_each(|it| it.resume());
        let poll = read(cx);
        if poll.is_pending() {
            heartbeat
                .get_or_insert_with(|| self.new_heartbeat())
                .suspend(cx.waker());
        }
        poll
    }

    pub(crate) async fn drive<T>(&self, read: impl Future<Output = T>) -> T {
        let (mut read, mut heartbeat) = (pin!(read), None);
        poll_fn(|cx| self.poll(&mut heartbeat, cx, |cx| read.as_mut().poll(cx))).await
    }

    fn new_heartbeat(&self) -> Arc<Heartbeat> {
        let (heartbeat, mut held) = (Arc::<Heartbeat>::default(), self.session.held.lock());
        let mut claims = held.slots.claims.iter_mut();
        if let Some(claim) = claims.find(|claim| Some(claim.hash) == self.hash) {
            claim.heartbeat = Some(heartbeat.clone());
        }
        heartbeat
    }
}

impl Drop for Claim {
    #[inline]
    fn drop(&mut self) {
        if self.hash.is_some() {
            self.release(None);
        }
    }
}
