//! Reads a function's own versions, which keep their types for as long as the call may be a plain hit.

use std::{
    any::type_name,
    marker::PhantomData,
    pin::Pin,
    sync::Arc,
    task::{self, Poll},
};

use super::{
    find::Function,
    key::{Borrowed, KeyAdapter, Owned},
    requirements::{StoredKey, VersionValue},
    returns::Types,
    slot::{Version, slot_hash},
};
use crate::{
    base::{
        clock::{NEVER, Time},
        dyn_key::DynKey,
        wait::{Heartbeat, Wait, complete},
    },
    engine::{OwnSlot, OwnTurn, OwnVersion, ReadTime},
    graph::{EntryHeader, SessionRead, Slot, SlotId, SlotKey, VersionRead},
    memory,
    session::{Claim, SessionRef, Through, scope},
    table::site::Instance,
};

type MakeSlot<'a> = &'a (dyn Fn() -> Slot + Sync);

/// A closure or future that reads a version of type `T`, or fails with what the function is to return.
pub struct Read<F, T>(F, PhantomData<fn() -> T>);

impl<F, T> Read<F, T> {
    /// For a sync function of this shape.
    #[inline(always)]
    pub fn now<S: Types>(_: S, read: F) -> Self
    where
        F: FnOnce() -> Result<T, S::Result>,
    {
        Self(read, PhantomData)
    }

    /// For an async function of this shape.
    #[inline(always)]
    pub fn later<S: Types>(_: S, read: F) -> Self
    where
        F: Future<Output = Result<T, S::Result>>,
    {
        Self(read, PhantomData)
    }

    /// Only to learn the type of the version.
    pub fn never(read: F) -> Self
    where
        F: Future<Output = Option<T>>,
    {
        Self(read, PhantomData)
    }

    /// Itself, and the version that `function` gives, or a method of it with a `tag` other than 0.
    /// It is taken by value, since an async function keeps room for whatever was once borrowed.
    #[inline(always)]
    pub fn version<C: ?Sized, K: KeyAdapter>(
        self,
        _function: &C,
        (tag, name): (u64, Option<&'static str>),
        _: K,
        (element, object): (u8, u64),
    ) -> (Self, Version<K::Owned, T>) {
        let id = SlotId {
            types: typeid::of::<(&C, K::Owned, T)>(),
            tag,
            object,
        };
        (
            self,
            Version {
                id,
                name: name.unwrap_or(type_name::<C>()),
                element,
                types: PhantomData,
            },
        )
    }
}

/// The requirements of a read's version. As methods of [`Read`] they would not give their messages.
pub trait CheckedRead<T>: Sized {
    /// Fails to compile unless `T` can be a version.
    #[inline]
    fn comparable<Impl>(self) -> T::Then<Self>
    where
        T: VersionValue<Impl>,
    {
        T::then(self)
    }

    /// Fails to compile unless the version can be stored.
    #[inline]
    fn stored<Impl>(self) -> T::Then<Self>
    where
        T: StoredKey<Impl>,
    {
        T::then(self)
    }
}
impl<F, T> CheckedRead<T> for Read<F, T> {}

/// A version function with the borrowed arguments of this call.
#[derive(Clone, Copy)]
struct Asked<'a, A> {
    instance: &'static Instance,
    id: SlotId,
    element: u8,
    args: A,
    make: MakeSlot<'a>,
}

/// One of the call's own versions.
pub struct Own<'a, A, T> {
    asked: Asked<'a, A>,
    value: OwnValue<T>,
}

enum OwnValue<T> {
    Skipped,
    InSession(SessionRead),
    /// It was read with no session.
    Fresh(T, ReadTime),
}

impl<'a, A: Borrowed> Asked<'a, A> {
    #[inline]
    fn has_args(&self, args: &dyn DynKey) -> bool {
        args.get().is_some_and(|args| self.args.matches(args))
    }

    #[inline]
    fn slot<'b>(&self, args: &'b (dyn Fn(&dyn DynKey) -> bool + Sync)) -> OwnSlot<'b>
    where
        'a: 'b,
    {
        let key = SlotKey {
            id: self.id,
            hash: slot_hash(self.id, &self.args),
            args,
        };
        OwnSlot {
            key,
            owner: &self.instance.table.identity.unique,
            element: self.element,
            make: self.make,
        }
    }

    /// The time of the read, if the call has no session to ask.
    #[inline(always)]
    fn if_alone(&self, intent: scope::Intent) -> Option<ReadTime> {
        let is_alone = intent == scope::Intent::Call && scope::is_empty();
        is_alone.then(|| ReadTime::before_read(&self.instance.table, false))
    }

    #[inline(never)]
    fn turn(self, intent: scope::Intent, wait: Wait, blocks: bool) -> OwnTurn {
        let (table, args) = (&self.instance.table, |args: &dyn DynKey| {
            self.has_args(args)
        });
        let turn = scope::with(|scope| {
            self.slot(&args).turn(
                table,
                scope,
                scope.intent_for(&table.identity, intent),
                wait,
                blocks,
            )
        });
        match turn {
            OwnTurn::Wait(session) if wait == Wait::Block => {
                complete(self.wait(session, wait, blocks))
            }
            turn => turn,
        }
    }

    async fn wait(self, session: SessionRef, wait: Wait, blocks: bool) -> OwnTurn {
        let args = |args: &dyn DynKey| self.has_args(args);
        self.slot(&args)
            .wait(&self.instance.table, &session, wait, blocks)
            .await
    }

    #[inline]
    fn to_read<T: Owned>(
        self,
        time: ReadTime,
        value: &T,
        like: Option<&EntryHeader>,
    ) -> SessionRead {
        let args = |args: &dyn DynKey| self.has_args(args);
        let is_value = |old: &dyn DynKey| old.get() == Some(value);
        time.to_read(&self.slot(&args), like, is_value, || {
            Arc::new(value.clone())
        })
    }

    #[inline(always)]
    fn with_value<T: Owned>(
        self,
        key: impl Borrowed,
        (time, claim): (ReadTime, Option<Claim>),
        value: T,
    ) -> Own<'a, A, T> {
        let value = match claim {
            None => OwnValue::Fresh(value, time),
            Some(claim) => OwnValue::InSession(self.finish_claim(key, time, claim, value)),
        };
        Own { asked: self, value }
    }

    /// Gives the session the version at once, so that no claim is held while the next one is read.
    #[inline(never)]
    fn finish_claim<T: Owned>(
        self,
        key: impl Borrowed,
        time: ReadTime,
        claim: Claim,
        value: T,
    ) -> SessionRead {
        let table = &self.instance.table;
        let hash =
            crate::base::hashing::quick(table.seed, &key) ^ scope::with(|scope| scope.salt());
        let pin = memory::pin();
        // The read of any entry of this function will do, if it is equal.
        let read = self.to_read(time, &value, table.memory.peek_header(&pin, hash));
        claim.finish(read, Through::Present)
    }

    fn without_read<T>(self, turn: OwnTurn) -> Own<'a, A, T> {
        let value = if let OwnTurn::Known(read) = turn {
            OwnValue::InSession(read)
        } else {
            OwnValue::Skipped
        };
        Own { asked: self, value }
    }
}

#[allow(private_interfaces)]
impl<A: Borrowed, T: Owned> OwnVersion for Own<'_, A, T> {
    #[inline(always)]
    fn gave(&self, old: &VersionRead) -> bool {
        match &self.value {
            OwnValue::Fresh(value, _) => {
                old.slot.id == self.asked.id
                    && self.asked.has_args(&*old.slot.args)
                    && old.value.get() == Some(value)
            }
            OwnValue::InSession(own) => own.read.same(old),
            OwnValue::Skipped => false,
        }
    }

    #[inline]
    fn read_at(&self) -> Time {
        match &self.value {
            OwnValue::Fresh(_, time) => time.at,
            OwnValue::InSession(own) => own.at,
            OwnValue::Skipped => NEVER,
        }
    }

    fn erased(&self) -> &dyn OwnVersion {
        self
    }

    fn session_read(
        &self,
        session: &SessionRef,
        like: Option<&EntryHeader>,
    ) -> Option<SessionRead> {
        let args = |args: &dyn DynKey| self.asked.has_args(args);
        match &self.value {
            OwnValue::Fresh(value, time) => {
                let read = self.asked.to_read(*time, value, like);
                session.note_read(read.clone());
                Some(read)
            }
            OwnValue::InSession(own) => Some(self.asked.slot(&args).adopt(own, like)),
            OwnValue::Skipped => None,
        }
    }
}

impl<S: Copy, Q: Borrowed> Function<S, Q> {
    /// Reads a version of a sync function, unless the session has.
    #[inline(always)]
    pub fn read<'a, A: Borrowed, T: Owned, R>(
        self,
        version: Version<A::Owned, T>,
        args: A,
        read: Read<impl FnOnce() -> Result<T, R>, T>,
        make: MakeSlot<'a>,
    ) -> Result<Own<'a, A, T>, R> {
        let asked = Asked {
            instance: self.instance,
            id: version.id,
            element: version.element,
            args,
            make,
        };
        if let Some(time) = asked.if_alone(self.intent) {
            return Ok(asked.with_value(self.key, (time, None), read.0()?));
        }
        match asked.turn(self.intent, Wait::Block, true) {
            OwnTurn::Read(time, claim) => Ok(asked.with_value(self.key, (time, claim), read.0()?)),
            turn => Ok(asked.without_read(turn)),
        }
    }

    /// The same for an async function. `blocks` says that its version function is not async.
    #[inline(always)]
    pub fn read_async<'a, A: Borrowed, T: Owned, R, F: Future<Output = Result<T, R>>>(
        self,
        version: Version<A::Owned, T>,
        args: A,
        read: Read<F, T>,
        make: MakeSlot<'a>,
        blocks: bool,
    ) -> ReadLater<'a, Q, A, F> {
        let asked = Asked {
            instance: self.instance,
            id: version.id,
            element: version.element,
            args,
            make,
        };
        let turn = Step::Turn(match asked.if_alone(self.intent) {
            Some(time) => OwnTurn::Read(time, None),
            None => asked.turn(self.intent, Wait::Yield, blocks),
        });
        ReadLater {
            read: read.0,
            key: self.key,
            asked,
            blocks,
            step: turn,
            heartbeat: None,
        }
    }
}

enum Step<'a> {
    Turn(OwnTurn),
    Waiting(Pin<Box<dyn Future<Output = OwnTurn> + Send + 'a>>),
}

pin_project_lite::pin_project! {
    /// An async read of a version. It is written by hand so that it holds the user's future once.
    #[must_use]
    pub struct ReadLater<'a, Q, A, F> {
        #[pin]
        read: F,
        key: Q,
        asked: Asked<'a, A>,
        blocks: bool,
        step: Step<'a>,
        heartbeat: Option<Arc<Heartbeat>>,
    }
}

impl<'a, Q: Borrowed, A: Borrowed + 'a, T: Owned, R, F: Future<Output = Result<T, R>>> Future
    for ReadLater<'a, Q, A, F>
{
    type Output = Result<Own<'a, A, T>, R>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let asked = *this.asked;
        loop {
            // The step is taken out, so that a panic gives up the claim even if the future is kept.
            *this.step = match std::mem::replace(this.step, Step::Turn(OwnTurn::Skip)) {
                Step::Turn(OwnTurn::Read(time, claim)) => {
                    let poll = match &claim {
                        Some(claim) => {
                            claim.poll(this.heartbeat, cx, |cx| this.read.as_mut().poll(cx))
                        }
                        None => this.read.as_mut().poll(cx),
                    };
                    let Poll::Ready(value) = poll else {
                        *this.step = Step::Turn(OwnTurn::Read(time, claim));
                        return Poll::Pending;
                    };
                    return Poll::Ready(
                        value.map(|value| asked.with_value(*this.key, (time, claim), value)),
                    );
                }
                Step::Turn(OwnTurn::Wait(session)) => {
                    Step::Waiting(Box::pin(asked.wait(session, Wait::Yield, *this.blocks)))
                }
                Step::Turn(turn) => return Poll::Ready(Ok(asked.without_read(turn))),
                Step::Waiting(mut waiting) => match waiting.as_mut().poll(cx) {
                    Poll::Ready(turn) => Step::Turn(turn),
                    Poll::Pending => {
                        *this.step = Step::Waiting(waiting);
                        return Poll::Pending;
                    }
                },
            };
        }
    }
}
