//! Reads a function's own versions, once for each session, before anything is looked up.

use std::sync::Arc;

use super::validate;
use crate::{
    base::{
        clock::{self, Time},
        dyn_key::DynKey,
        wait::Wait,
    },
    graph::{Arguments, Entry, SessionRead, Slot, SlotKey, VersionRead},
    session::{
        Claim, SessionRef, Through, Turn,
        scope::{Intent, Scope, SessionFor},
    },
    table::Table,
};

/// One of the function's own versions, which has been read and may still have its type.
#[allow(private_interfaces, missing_docs)]
pub trait OwnVersion: Sync {
    /// Whether `old` is a read of this slot with this value.
    fn gave(&self, old: &VersionRead) -> bool;
    fn read_at(&self) -> Time;
    /// The read as `session` has it, or `None` if the call had no use for it. The reads of the
    /// entry `like` are reused if they are equal.
    fn session_read(&self, session: &SessionRef, like: Option<&Entry>) -> Option<SessionRead>;
}

/// One of the function's own slots, with borrowed arguments.
#[derive(Clone, Copy)]
pub(crate) struct OwnSlot<'a> {
    pub(crate) key: SlotKey<'a>,
    pub(crate) owner: &'static str,
    pub(crate) element: u8,
    pub(crate) make: &'a (dyn Fn() -> Slot + Sync),
}

/// What the call is to do about a version.
pub(crate) enum OwnTurn {
    /// Nothing, since no result will be kept.
    Skip,
    Known(SessionRead),
    Read(PendingRead),
    /// Wait for this session's other reader.
    Wait(SessionRef),
}

/// A read that the caller is about to make.
pub(crate) struct PendingRead {
    /// No later than the read.
    pub(crate) at: Time,
    /// Whether that is the time just before it, and not [`clock::latest_read`].
    is_timed: bool,
    pub(crate) claim: Option<Claim>,
}

impl PendingRead {
    /// The clock takes longer than all the rest of a hit. Only a store needs it, to order our reads
    /// with those of other processes, and a session that was reset, to tell what came before that.
    #[inline(always)]
    pub(crate) fn new(table: &Table, was_reset: bool, claim: Option<Claim>) -> Self {
        let is_timed = table.has_store || was_reset;
        Self {
            at: if is_timed {
                clock::now()
            } else {
                clock::latest_read()
            },
            is_timed,
            claim,
        }
    }

    /// The version `value`, which the caller has read. `is_value` compares it with an old one.
    pub(crate) fn to_read(
        &self,
        slot: OwnSlot<'_>,
        like: Option<&Entry>,
        is_value: &dyn Fn(&dyn DynKey) -> bool,
        value: &dyn Fn() -> Arc<dyn DynKey>,
    ) -> SessionRead {
        let read = slot
            .among(like)
            .filter(|old| is_value(&*old.value))
            .cloned()
            .unwrap_or_else(|| {
                let read_at = if self.is_timed { self.at } else { clock::now() };
                // Reads that begin later must not be dated before this one.
                clock::note_read(read_at);
                Arc::new(VersionRead {
                    slot: Arc::new((slot.make)()),
                    value: value(),
                    read_at,
                })
            });
        SessionRead { read, at: self.at }
    }
}

impl OwnSlot<'_> {
    pub(crate) fn turn(
        self,
        table: &Table,
        scope: &Scope<'_>,
        intent: Intent,
        wait: Wait,
        blocks: bool,
    ) -> OwnTurn {
        if scope.transaction().is_some() || intent == Intent::Bypass && scope.frame.is_none() {
            return OwnTurn::Skip;
        }
        match scope.session_for_call(wait == Wait::Yield) {
            SessionFor::ThisCall(session) => {
                self.take(table, session, session.turn(self.key, blocks))
            }
            _ => OwnTurn::Read(PendingRead::new(table, false, None)),
        }
    }

    /// What follows [`OwnTurn::Wait`]. It gives no other wait.
    pub(crate) async fn wait(
        self,
        table: &Table,
        session: &SessionRef,
        wait: Wait,
        blocks: bool,
    ) -> OwnTurn {
        let turn = session.wait_for_turn(table.waiter(wait), || session.turn(self.key, blocks));
        self.take(table, session, turn.await)
    }

    #[inline]
    fn take(self, table: &Table, session: &SessionRef, turn: Turn) -> OwnTurn {
        let claim = match turn {
            Turn::Known(read, Through::Present) => return OwnTurn::Known(read),
            Turn::Known(read, through)
                if validate::is_same_handle(through, &(self.make)().handles.lock()) =>
            {
                return OwnTurn::Known(session.note_read(read));
            }
            Turn::Known(..) => session.claim_anyway(),
            Turn::Yours(claim) => claim,
            Turn::Busy(..) => return OwnTurn::Wait(session.clone()),
        };
        OwnTurn::Read(PendingRead::new(
            table,
            session.generation() > 0,
            Some(claim),
        ))
    }

    #[inline]
    fn made(self, slot: &Slot) -> bool {
        std::ptr::eq(slot.owner, self.owner) && slot.element == self.element
    }

    /// This function's read of this slot for an entry of the same key.
    #[inline]
    fn among(self, entry: Option<&Entry>) -> Option<&Arc<VersionRead>> {
        let mut reads = entry?.header.own_reads(usize::from(self.element) + 1);
        reads.find(|old| self.made(&old.slot) && old.slot.is(self.key))
    }

    /// The session's read, under a slot of this call's. Another function's slot may have other
    /// handles, and computed arguments belong to one call.
    pub(crate) fn adopt(self, known: &SessionRead, like: Option<&Entry>) -> SessionRead {
        let slot = &known.read.slot;
        if self.made(slot) && !matches!(slot.arguments, Arguments::Computed { .. }) {
            return known.clone();
        }
        match self.among(like).filter(|old| old.same(&known.read)) {
            Some(old) => SessionRead {
                read: old.clone(),
                at: known.at,
            },
            None => known.clone().under(Arc::new((self.make)())),
        }
    }
}
