//! Reads a function's own versions, once for each session, before anything is looked up.

use std::sync::Arc;

use super::validate;
use crate::{
    base::{
        clock::{self, Time},
        dyn_key::DynKey,
        wait::Wait,
    },
    graph::{Arguments, EntryHeader, SessionRead, Slot, SlotKey, VersionRead},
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

    fn erased(&self) -> &dyn OwnVersion;
    /// The read as `session` has it, or `None` if the call had no use for it. The reads of the
    /// entry `like` are reused if they are equal.
    fn session_read(&self, session: &SessionRef, like: Option<&EntryHeader>)
    -> Option<SessionRead>;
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
    /// Read it, under the session's claim if there is a session.
    Read(ReadTime, Option<Claim>),
    /// Wait for this session's other reader.
    Wait(SessionRef),
}

/// When a version is read.
#[derive(Clone, Copy)]
pub(crate) struct ReadTime {
    /// No later than the read.
    pub(crate) at: Time,
    /// Whether that is the time just before it, and not [`clock::latest_read`].
    is_timed: bool,
}

impl ReadTime {
    /// The clock takes longer than all the rest of a hit. Only a store needs it, to order our reads
    /// with those of other processes, and a session that was reset, to tell what came before that.
    #[inline(always)]
    pub(crate) fn before_read(table: &Table, was_reset: bool) -> Self {
        let is_timed = table.has_store || was_reset;
        let at = if is_timed {
            clock::now()
        } else {
            clock::latest_read()
        };
        Self { at, is_timed }
    }

    /// A new read of `slot` with this value.
    pub(super) fn new_read(self, slot: Arc<Slot>, value: Arc<dyn DynKey>) -> Arc<VersionRead> {
        let read_at = if self.is_timed { self.at } else { clock::now() };
        // Reads that begin later must not be dated before this one.
        clock::note_read(read_at);
        Arc::new(VersionRead {
            slot,
            value,
            read_at,
        })
    }

    /// The version `value`, which the caller has read. `is_value` compares it with an old one.
    #[inline]
    pub(crate) fn to_read(
        self,
        slot: &OwnSlot<'_>,
        like: Option<&EntryHeader>,
        is_value: impl Fn(&dyn DynKey) -> bool,
        value: impl FnOnce() -> Arc<dyn DynKey>,
    ) -> SessionRead {
        let old = slot.among(like).filter(|old| is_value(&*old.value));
        let read = old
            .cloned()
            .unwrap_or_else(|| self.new_read(Arc::new((slot.make)()), value()));
        SessionRead { read, at: self.at }
    }
}

impl OwnSlot<'_> {
    #[inline]
    pub(crate) fn turn(
        &self,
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
            _ => OwnTurn::Read(ReadTime::before_read(table, false), None),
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
    fn take(&self, table: &Table, session: &SessionRef, turn: Turn) -> OwnTurn {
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
        OwnTurn::Read(
            ReadTime::before_read(table, session.generation() > 0),
            Some(claim),
        )
    }

    #[inline]
    fn made(&self, slot: &Slot) -> bool {
        std::ptr::eq(slot.owner, self.owner) && slot.element == self.element
    }

    /// This function's read of this slot for an entry of the same key.
    #[inline]
    fn among<'e>(&self, entry: Option<&'e EntryHeader>) -> Option<&'e Arc<VersionRead>> {
        let mut reads = entry?.own_reads(usize::from(self.element) + 1);
        reads.find(|old| self.made(&old.slot) && old.slot.is(self.key))
    }

    /// The session's read, under a slot of this call's. Another function's slot may have other
    /// handles, and computed arguments belong to one call.
    pub(crate) fn adopt(self, known: &SessionRead, like: Option<&EntryHeader>) -> SessionRead {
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
