//! The first look of every call: session, version, memory. A hit ends here.

use std::{marker::PhantomData, sync::Arc};

use event_listener::EventListener;

use super::{
    key::{Borrowed, Owned},
    miss::Miss,
    peek,
    quick::{Look, Readings},
    returns::{Shape, Types},
    run::result_of,
    version::{Read, Rereader, SEED, Version},
};
use crate::{
    clock::{self, Time},
    datum::Datum,
    entry::Entry,
    graph::{Frame, Reading, Seen, Slot},
    hashing,
    session::{
        scope::{self, Intent, Scope},
        state::{Sought, Turn},
        versions::{Claim, PATIENCE},
    },
    site::{Instance, Marker, Site},
    sync::{Wait, complete},
    table::Settings,
};

/// One call of a cached function of shape `S`, with its borrowed key.
#[derive(Clone, Copy)]
pub struct Function<S, Q> {
    instance: &'static Instance,
    key: Q,
    intent: Intent,
    shape: PhantomData<S>,
}

/// The function's answer, or what is needed to get one.
type Found<S, Q> = Result<<S as Types>::Result, Miss<S, <Q as Borrowed>::Owned>>;

/// A version function with the arguments of this call.
struct Asked<'a, A: Borrowed, T> {
    version: Version<A::Owned, T>,
    args: A,
    reader: &'a (dyn Fn() -> Option<Rereader> + Sync),
}

/// What is to be done about the version.
enum Step<R> {
    Done(R),
    Read(Reader),
    Wait(EventListener),
}

/// The caller's read of its version.
struct Reader {
    /// No later than the read.
    at: Time,
    /// Whether that is the time just before it, and not [`clock::latest_read`].
    is_timed: bool,
    claim: Option<Claim>,
    /// Spoiled unless the read succeeds: a body that swallows the failure rests on no version.
    caller: Option<Arc<Frame>>,
}

impl Reader {
    /// The clock takes longer than all the rest of a hit, so it is read only if `is_timed`.
    #[inline]
    fn new(is_timed: bool, claim: Option<Claim>, caller: Option<Arc<Frame>>) -> Self {
        let at = if is_timed {
            clock::now()
        } else {
            clock::latest_read()
        };
        Self {
            at,
            is_timed,
            claim,
            caller,
        }
    }

    /// The time of a new reading, which reads that begin later will not be dated before.
    fn read_at(&self) -> Time {
        let time = if self.is_timed { self.at } else { clock::now() };
        clock::note_read(time);
        time
    }
}

impl Drop for Reader {
    #[inline]
    fn drop(&mut self) {
        self.caller.as_ref().inspect(|caller| caller.spoil());
    }
}

impl<S: Shape, Q: Borrowed> Function<S, Q> {
    /// A call of the instance that `marker` names.
    #[inline]
    pub fn new(
        site: &'static Site,
        marker: Marker,
        settings: fn() -> Settings,
        _: S,
        key: Q,
        intent: Intent,
    ) -> Self {
        Self {
            instance: site.instance::<Q::Owned, S::Value>(marker, settings),
            key,
            intent,
            shape: PhantomData,
        }
    }

    /// A number that no other function or instance has.
    pub fn tag(self) -> u64 {
        std::ptr::from_ref(self.instance).addr() as u64
    }

    /// Looks for the result of a function that has no version of its own.
    #[inline]
    pub fn find(self) -> Found<S, Q> {
        let is_call = self.intent == Intent::Call;
        match is_call
            .then(|| peek::plain(self.instance, self.key))
            .flatten()
        {
            Some(value) => Ok(S::result(value)),
            None => self.find_in_scope(),
        }
    }

    /// Looks for the result of a sync function with a version.
    #[inline]
    pub fn find_versioned<A: Borrowed, T: Owned>(
        self,
        version: Version<A::Owned, T>,
        args: A,
        read: Read<impl FnOnce() -> Result<T, S::Result>, T>,
        reader: &(dyn Fn() -> Option<Rereader> + Sync),
    ) -> Found<S, Q> {
        let asked = Asked {
            version,
            args,
            reader,
        };
        let mut patient = true;
        let turn = loop {
            match self.before_version(&asked, patient, true) {
                Step::Done(found) => return found,
                Step::Read(turn) => break turn,
                Step::Wait(event) => patient = complete(Wait::Block.until(event, PATIENCE)),
            }
        };
        read.0().map_or_else(Ok, |value| self.after_version(&asked, turn, value))
    }

    /// The same for an async function. `blocks` says that its version function is not async.
    #[inline]
    pub async fn find_versioned_async<A: Borrowed, T: Owned>(
        self,
        version: Version<A::Owned, T>,
        args: A,
        read: Read<impl Future<Output = Result<T, S::Result>>, T>,
        reader: &(dyn Fn() -> Option<Rereader> + Sync),
        blocks: bool,
    ) -> Found<S, Q> {
        let asked = Asked {
            version,
            args,
            reader,
        };
        let mut patient = true;
        let turn = loop {
            let event = match self.before_version(&asked, patient, blocks) {
                Step::Done(found) => return found,
                Step::Read(turn) => break turn,
                Step::Wait(event) => event,
            };
            patient = Box::pin(Wait::Yield.until(event, PATIENCE)).await;
        };
        read.0
            .await
            .map_or_else(Ok, |value| self.after_version(&asked, turn, value))
    }

    /// Whether this is an ordinary call, outside any session or cached body.
    #[inline]
    fn is_bare(self) -> bool {
        self.intent == Intent::Call && scope::is_empty()
    }

    /// Other processes can order their reads with ours only by the clock.
    #[inline]
    fn has_store(self) -> bool {
        self.instance.table.link.backend().is_some()
    }

    #[inline(never)]
    fn find_in_scope(self) -> Found<S, Q> {
        self.look(|look, intent| {
            let mut read = Readings::new();
            let hit = || look.accept(look.candidate()?, None, &mut read);
            let hit = (intent == Intent::Call).then(hit).flatten();
            self.conclude(hit, look, intent, None, read)
        })
    }

    #[inline]
    fn before_version<A: Borrowed, T: Owned>(
        self,
        asked: &Asked<'_, A, T>,
        patient: bool,
        blocks: bool,
    ) -> Step<Found<S, Q>> {
        if self.is_bare() {
            return Step::Read(Reader::new(self.has_store(), None, None));
        }
        let is_own = |slot: Option<&Slot>| slot.is_some_and(|slot| asked.is(slot));
        let is_call = self.intent == Intent::Call;
        match is_call
            .then(|| peek::in_session(self.instance, self.key, is_own))
            .flatten()
        {
            Some(value) => Step::Done(Ok(S::result(value))),
            None => self.before_version_in_scope(asked, patient, blocks),
        }
    }

    #[inline(never)]
    fn before_version_in_scope<A: Borrowed, T: Owned>(
        self,
        asked: &Asked<'_, A, T>,
        patient: bool,
        blocks: bool,
    ) -> Step<Found<S, Q>> {
        self.look(|look, intent| {
            let Scope { session, frame, .. } = *look.scope;
            // With nobody to depend on it, a bypassed call has no use for its version.
            if intent == Intent::Bypass && frame.is_none() {
                return Step::Done(self.conclude(None, look, intent, None, Readings::new()));
            }
            let args = |args: &dyn Datum| asked.has_args(args);
            let slot = Sought {
                id: asked.version.id,
                hash: asked.hash(),
                args: &args,
            };
            let mut claim = None;
            if let Some(session) = session {
                claim = Some(match session.turn(slot, blocks) {
                    Turn::Known(seen) => {
                        return Step::Done(self.with_version(
                            asked,
                            look,
                            intent,
                            look.candidate(),
                            seen,
                        ));
                    }
                    Turn::Busy(event) if patient => return Step::Wait(event),
                    Turn::Claimed(generation) => Claim::new(session, generation, slot.hash),
                    Turn::Busy(_) | Turn::Unclaimed => Claim::beside(session),
                });
            }
            let caller = frame.filter(|_| intent != Intent::Explain).cloned();
            // A session that was reset goes by the clock to tell what was read before that.
            let was_reset = session.is_some_and(|session| session.generation() > 0);
            Step::Read(Reader::new(self.has_store() || was_reset, claim, caller))
        })
    }

    #[inline]
    fn after_version<A: Borrowed, T: Owned>(
        self,
        asked: &Asked<'_, A, T>,
        turn: Reader,
        value: T,
    ) -> Found<S, Q> {
        let peek = || {
            peek::versioned(&self.instance.table, self.key, |old| {
                asked.gave(old, &value)
            })
        };
        match self.is_bare().then(peek).flatten() {
            Some(value) => Ok(S::result(value)),
            None => self.after_version_in_scope(asked, turn, value),
        }
    }

    #[inline(never)]
    fn after_version_in_scope<A: Borrowed, T: Owned>(
        self,
        asked: &Asked<'_, A, T>,
        mut turn: Reader,
        value: T,
    ) -> Found<S, Q> {
        self.look(|look, intent| {
            let candidate = look.candidate();
            let old = candidate
                .as_ref()
                .and_then(|entry| entry.head.own_reading());
            let reading = old
                .filter(|old| asked.gave(old, &value))
                .cloned()
                .unwrap_or_else(|| {
                    let slot = asked.slot(self.instance.site);
                    Arc::new(Reading {
                        slot,
                        value: Arc::new(value),
                        read_at: turn.read_at(),
                    })
                });
            let mut seen = Seen {
                reading,
                at: turn.at,
            };
            if let Some(claim) = turn.claim.take() {
                seen = claim.finish(seen);
            }
            turn.caller = None;
            self.with_version(asked, look, intent, candidate, seen)
        })
    }

    fn with_version<A: Borrowed, T: Owned>(
        self,
        asked: &Asked<'_, A, T>,
        look: Look<'_>,
        intent: Intent,
        candidate: Option<Arc<Entry>>,
        mut seen: Seen,
    ) -> Found<S, Q> {
        let mut read = Readings::new();
        let candidate = candidate.filter(|_| intent == Intent::Call);
        let hit = candidate.and_then(|entry| look.accept(entry, Some(&seen), &mut read));
        // Another function's slot may lack the handles that this one has.
        if hit.is_none() && seen.reading.slot.owner != &*look.table.identity.unique {
            seen = seen.under(&asked.slot(self.instance.site));
        }
        self.conclude(hit, look, intent, Some((seen, asked.version.sharded)), read)
    }

    fn look<T>(self, look: impl FnOnce(Look<'_>, Intent) -> T) -> T {
        Look::with(self.instance, &self.key, self.intent, look)
    }

    #[inline]
    fn conclude(
        self,
        hit: Option<Arc<Entry>>,
        look: Look<'_>,
        intent: Intent,
        version: Option<(Seen, bool)>,
        read: Readings,
    ) -> Found<S, Q> {
        match hit {
            Some(entry) => Ok(result_of::<S>(&entry)),
            None => Err(Miss::new(
                self.instance,
                &self.key,
                look,
                intent,
                version,
                read,
            )),
        }
    }
}

impl<A: Borrowed, T: Owned> Asked<'_, A, T> {
    fn hash(&self) -> u64 {
        hashing::quick(SEED, &(self.version.id, &self.args))
    }

    #[inline]
    fn has_args(&self, args: &dyn Datum) -> bool {
        args.get().is_some_and(|args| self.args.matches(args))
    }

    #[inline]
    fn is(&self, slot: &Slot) -> bool {
        slot.id == self.version.id && self.has_args(&*slot.args)
    }

    /// Whether `old` is a reading of this slot with this value.
    #[inline]
    fn gave(&self, old: &Reading, value: &T) -> bool {
        self.is(&old.slot) && old.value.get() == Some(value)
    }

    fn slot(&self, site: &'static Site) -> Arc<Slot> {
        Arc::new(
            self.version
                .slot_with_hash(site, self.args.own(), self.hash(), (self.reader)()),
        )
    }
}
