//! The first look of every call: session, version, memory. A hit ends here.

use std::{marker::PhantomData, sync::Arc};

use event_listener::EventListener;

use super::{
    key::{Borrowed, Owned},
    miss::Miss,
    quick::{Look, Readings},
    returns::{Shape, Types},
    run::result_of,
    version::{Read, Rereader, SEED, Version},
};
use crate::{
    clock::{self, Time},
    datum::Datum,
    entry::{Entry, Head},
    graph::{Frame, Reading, Seen, Slot},
    hashing, memory,
    session::{
        scope::{self, Intent, Scope},
        state::{Sought, Turn},
        versions::{Claim, PATIENCE},
    },
    site::{Instance, Site},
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
    at: Time,
    claim: Option<Claim>,
    /// Spoiled unless the read succeeds: a body that swallows the failure rests on no version.
    caller: Option<Arc<Frame>>,
}

impl Drop for Reader {
    #[inline]
    fn drop(&mut self) {
        self.caller.as_ref().inspect(|caller| caller.spoil());
    }
}

impl<S: Shape, Q: Borrowed> Function<S, Q> {
    /// `settings` lies within the function, so its type tells a generic function's instances apart.
    #[inline]
    pub fn new(
        site: &'static Site,
        settings: impl FnOnce() -> Settings,
        _: S,
        key: Q,
        intent: Intent,
    ) -> Self {
        Self {
            instance: site.instance::<Q::Owned, S::Value, _>(settings),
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
        let is_plain = |head: &Head| head.basis.as_ref().is_none_or(|basis| basis.is_plain());
        match self.is_bare().then(|| self.peek(is_plain)).flatten() {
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

    /// The whole of a plain hit. It takes no lock, and writes nothing that another thread reads.
    #[inline]
    fn peek(self, versions_hold: impl FnOnce(&Head) -> bool) -> Option<S::Value> {
        let table = &*self.instance.table;
        let hash = hashing::quick(table.seed, &self.key);
        let pin = memory::pin();
        let entry = table
            .memory
            .peek::<Q::Owned, S::Value>(&pin, hash, |key| self.key.matches(key))?;
        (table.is_fresh(&entry.head) && versions_hold(&entry.head)).then(|| {
            table.note_hit(&entry.head, &pin);
            entry.data.value.clone()
        })
    }

    #[inline(never)]
    fn find_in_scope(self) -> Found<S, Q> {
        self.look(|look, intent| {
            let mut read = Readings::new();
            let hit = || {
                look.in_session(None)
                    .or_else(|| look.accept(look.candidate()?, None, &mut read))
            };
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
            return Step::Read(Reader {
                at: clock::now(),
                claim: None,
                caller: None,
            });
        }
        self.before_version_in_scope(asked, patient, blocks)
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
            let args = |args: &dyn Datum| asked.has_args(args);
            let slot = Sought {
                id: asked.version.id,
                hash: asked.hash(),
                args: &args,
            };
            let held = (intent == Intent::Call)
                .then(|| look.in_session(Some(slot)))
                .flatten();
            // With nobody to depend on it, a bypassed call has no use for its version.
            if held.is_some() || intent == Intent::Bypass && frame.is_none() {
                return Step::Done(self.conclude(held, look, intent, None, Readings::new()));
            }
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
            Step::Read(Reader {
                at: clock::now(),
                claim,
                caller,
            })
        })
    }

    #[inline]
    fn after_version<A: Borrowed, T: Owned>(
        self,
        asked: &Asked<'_, A, T>,
        turn: Reader,
        value: T,
    ) -> Found<S, Q> {
        let is_only = |head: &Head| {
            let only = head.basis.as_ref().and_then(|basis| basis.only_reading());
            only.is_some_and(|old| asked.gave(old, &value))
        };
        match self.is_bare().then(|| self.peek(is_only)).flatten() {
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
                        read_at: turn.at,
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
        let table = &*self.instance.table;
        let key = |key: &dyn Datum| key.get().is_some_and(|key| self.key.matches(key));
        let hash = hashing::quick(table.seed, &self.key);
        scope::with(|scope| {
            let hash = hash ^ scope.sandbox.map_or(0, |sandbox| sandbox.salt);
            let asked = scope
                .intent
                .filter(|&(site, _)| site == self.instance.site.address());
            let intent = asked
                .filter(|_| self.intent == Intent::Call)
                .map_or(self.intent, |(_, it)| it);
            look(
                Look {
                    table,
                    scope,
                    hash,
                    key: &key,
                },
                intent,
            )
        })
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

    /// Whether `old` is a reading of this slot with this value.
    #[inline]
    fn gave(&self, old: &Reading, value: &T) -> bool {
        old.slot.id == self.version.id
            && self.has_args(&*old.slot.args)
            && old.value.get() == Some(value)
    }

    fn slot(&self, site: &'static Site) -> Arc<Slot> {
        Arc::new(
            self.version
                .slot_with_hash(site, self.args.own(), self.hash(), (self.reader)()),
        )
    }
}
