//! A call's dealings with the store: looking there, and waiting for another process's run.

use std::{any::Any, sync::Arc, time::Duration};

use super::{Call, memory::Found};
use crate::{
    Error,
    backend::Record,
    cause::{Cause, Reason},
    clock::{self, NEVER, Time},
    codec::{self, Encoded},
    datum::Datum,
    entry::{Entry, Head},
    graph::{Basis, Edge, Seen, Versions, VersionsBuilder},
    ledger,
    persist::{
        self, CONSTANT, Fetched, NO_TENANT, Place, StoredReading,
        lease::{self, Name},
    },
    session::{scope::Intent, state::State, versions},
    site,
    sync::Wait,
};

/// Where the record of another build is moved, so that two builds can share a store.
pub(super) const ASIDE: &str = "\0aside";
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

/// How a function's keys and values become bytes.
#[derive(Clone, Copy)]
pub(crate) struct Codec {
    pub(crate) encode: fn(&dyn Any) -> Result<Encoded, Error>,
    pub(crate) decode: fn(&Encoded, Head, &dyn Datum) -> Option<Arc<Entry>>,
}

pub(crate) struct Stored {
    pub(super) codec: Codec,
    /// `None` if there is no store, or the result can't be kept there.
    pub(super) place: Option<Arc<Place>>,
    /// The latest version read among the dead records that were in the place.
    pub(super) replaces: Time,
    /// Another build's record that was in the place.
    pub(super) foreign: Option<Record>,
    /// The lease that the call's flight was given.
    pub(super) lease: Option<Name>,
}

impl Stored {
    /// A place that is only looked at takes no result and no lease.
    pub(super) fn writes(&self) -> bool {
        self.place.as_ref().is_some_and(|place| place.read_at != 0)
    }
}

impl Call {
    /// Makes the call leave the store as it is.
    pub(crate) fn only_read_store(&mut self) {
        let place = self
            .stored
            .as_mut()
            .and_then(|stored| stored.place.as_mut());
        place
            .into_iter()
            .for_each(|place| Arc::make_mut(place).read_at = 0);
    }

    /// Lets the call use the store. `key` is `None` if it can't be stored. With `sharded`, the
    /// function's version is the same for all of the tenant's keys.
    pub(crate) fn persist(
        &mut self,
        codec: Codec,
        key: Option<Vec<u8>>,
        tenant: Option<&str>,
        sharded: bool,
    ) {
        let mut place = None;
        if self.table.link.backend().is_some() && self.context.sandbox.is_none() {
            place = key
                .and_then(|key| self.place(key, tenant, sharded))
                .map(Arc::new);
            self.table
                .counters
                .rare
                .not_persisted
                .add(u64::from(place.is_none()));
        }
        self.stored = Some(Stored {
            codec,
            place,
            replaces: 0,
            foreign: None,
            lease: None,
        });
    }

    fn place(&self, key: Vec<u8>, tenant: Option<&str>, sharded: bool) -> Option<Place> {
        let (freshness, read_at) = match self.version.as_ref().filter(|_| sharded) {
            Some(own) => (
                codec::freshness(&StoredReading::of(&own.reading)?.version),
                own.at,
            ),
            None => (CONSTANT.into(), clock::now()),
        };
        let read_at = if self.intent == Intent::Explain {
            0
        } else {
            read_at
        };
        Some(Place {
            tenant: tenant.unwrap_or(NO_TENANT).into(),
            freshness,
            read_at,
            key,
        })
    }

    /// A result from the store. With none, the lease to run the body has been taken if need be.
    pub(super) async fn look_in_store_or_lease(&mut self) -> Option<Found> {
        let place = self.stored.as_ref()?.place.clone()?;
        if self.intent == Intent::Refresh {
            // Only to learn what is there: the refresh has invalidated it.
            self.look_in_store().await;
            return None;
        }
        let mut found = self.look_in_store().await;
        let leads = self.flight.is_some() && self.stored.as_ref()?.writes();
        if found.is_none() && leads && !self.table.settings.max_wait.is_zero() {
            found = self.lease(&place).await.unwrap_or_else(|error| {
                self.table.note_fault(&error);
                None
            });
        }
        found.inspect(|_| self.table.counters.rare.store_hits.add(1))
    }

    /// Takes the lease, or waits for the result of the process that has it.
    async fn lease(&mut self, place: &Arc<Place>) -> Result<Option<Found>, Error> {
        let (table, at, declared) = (self.table.clone(), place.clone(), self.declared.clone());
        let version = self.version.as_ref().map(|own| own.reading.clone());
        let first_try = move || {
            let name = Name::of(&table, &at, version.as_deref(), &declared)?;
            Ok::<_, Error>((name, name.try_run(&table)?))
        };
        let named_at = ledger::now();
        let (mut name, mut held) = self.wait.on(first_try).await?;
        // An invalidation gives the lease another name, which later callers must be free to take.
        self.frame()
            .update(|it| (it.started, it.under_way) = (named_at, true));
        let (mut since, mut pause) = (clock::now(), FIRST_PAUSE);
        let (mut waiting, mut first_notice) = (None, None);
        loop {
            // Even with the lease in hand: its last holder may have finished since our first look.
            if let Some(found) = self.look_in_store().await {
                return Ok(Some(found));
            }
            if let (Some(stored), Some(flight), Some(_)) = (&mut self.stored, &self.flight, &held) {
                stored.lease = Some(name);
                flight.swap_lease(held);
                first_notice.inspect(|_| self.table.note_takeover());
                return Ok(None);
            }
            if let Some(found) = self.forgiven(self.table.settings.grace) {
                return Ok(Some(found));
            }
            if clock::now() >= clock::after(since, self.table.settings.max_wait) {
                (name, since, waiting) = (name.successor(), clock::now(), None);
            }
            let (table, at) = (self.table.clone(), place.clone());
            let next_try = move || {
                let notice = lease::last_uncached(&table, &at);
                let waiting = if waiting.is_some() {
                    waiting
                } else {
                    name.try_wait(&table)?
                };
                Ok::<_, Error>((notice, waiting, name.try_run(&table)?))
            };
            if first_notice.is_some() {
                self.wait.sleep(pause).await;
                pause = LONGEST_PAUSE.min(pause * 2);
            }
            let notice;
            (notice, waiting, held) = self.wait.on(next_try).await?;
            if *first_notice.get_or_insert(notice) != notice {
                return Ok(None);
            }
        }
    }

    /// A current result from the store, which is put into memory. Otherwise it notes why there is none.
    pub(super) async fn look_in_store(&mut self) -> Option<Found> {
        let place = self.stored.as_ref()?.place.clone()?;
        let mut loaded = self.load(place.clone(), true).await;
        if self.stored.as_ref()?.foreign.is_some() {
            loaded = self
                .load(Arc::new(place.beside(ASIDE)), false)
                .await
                .or(loaded);
        }
        match loaded {
            Ok((found, size)) => {
                if self.intent == Intent::Call {
                    self.table.remember(
                        &found.entry,
                        self.weight(&found.entry, size),
                        found.oldest_read,
                    );
                }
                self.unless_aged(found, self.now())
            }
            Err(reason) => {
                // What memory said is more telling than an empty store.
                if reason.cause != Cause::NeverComputed {
                    self.reason = reason;
                }
                None
            }
        }
    }

    /// The result in `place` with its encoded size. `ours` says that the call's result will go there.
    async fn load(&mut self, place: Arc<Place>, ours: bool) -> Result<(Found, usize), Reason> {
        let table = self.table.clone();
        let fetch = move || {
            let mut record = persist::get(&table, &place)?;
            Ok::<_, Reason>((persist::examine(&table, &mut record), record))
        };
        let (fetched, mut record) = self.wait.on(fetch).await?;
        let is_examined = fetched.is_ok();
        let loaded = match fetched {
            Ok(fetched) => {
                let found = self.revive(&fetched).await;
                record.value = fetched.value.bytes;
                found.map(|found| (found, record.value.len()))
            }
            Err(reason) => Err(reason),
        };
        if let Some(stored) = self.stored.as_mut().filter(|_| ours) {
            let cause = loaded
                .as_ref()
                .map_or_else(|reason| reason.cause, |_| Cause::Expired);
            // A record that only its versions rule out may be a later session's, and so stays protected.
            let may_hold = is_examined && matches!(cause, Cause::VersionChanged | Cause::Unproven);
            if !may_hold && record.moment != NEVER {
                stored.replaces = clock::from_wall(record.moment);
            }
            stored.foreign = (cause == Cause::CodeChanged).then_some(record);
        }
        loaded
    }

    async fn revive(&self, fetched: &Fetched) -> Result<Found, Reason> {
        let Fetched {
            value,
            notes,
            moved,
            checked,
        } = fetched;
        if let Some((part, _)) = moved.first() {
            return Err(Cause::Invalidated.about(part));
        }
        // The `ttl` may be a constant that has been lowered since.
        let deadline = self
            .ttl
            .map_or(NEVER, |ttl| clock::after(notes.began, ttl))
            .min(notes.deadline);
        if self.now() >= self.table.useless_at(deadline) {
            return Err(Cause::Expired.into());
        }
        let own = self.version.as_ref();
        let (versions, oldest_read) =
            restore_versions(&self.session, own, &notes.readings, self.wait).await?;
        let edges = notes.parts.iter().cloned().map(Edge::from).collect();
        let head = Head::new(
            self.hash,
            *checked,
            deadline,
            Some(Basis::new(*checked, edges, versions)),
        );
        let entry = self
            .stored
            .as_ref()
            .and_then(|stored| (stored.codec.decode)(value, head, &*self.key));
        let entry = entry.ok_or_else(|| Cause::CodeChanged.about("the value has another shape"))?;
        Ok(Found { entry, oldest_read })
    }
}

/// The session's readings of the `stored` slots, if it reads the same versions, with the time of
/// the earliest. The first must be the caller's `own`, if it has one.
pub(crate) async fn restore_versions(
    session: &Arc<State>,
    mut own: Option<&Seen>,
    stored: &[StoredReading],
    wait: Wait,
) -> Result<(Option<Arc<Versions>>, Time), Reason> {
    let (mut list, mut oldest) = (VersionsBuilder::default(), NEVER);
    for old in stored {
        let seen = match own.take() {
            Some(own) => Some(own.clone()),
            None => read_again(session, old, wait).await,
        };
        let unreadable = || Cause::Unproven.about(format_args!("cannot read {}", old.function));
        let Seen { reading, at } = seen.ok_or_else(unreadable)?;
        let new = StoredReading::of(&reading).ok_or_else(unreadable)?;
        if (&new.args, &new.version) != (&old.args, &old.version) {
            return Err(Cause::VersionChanged.about(&old.function));
        }
        list.add_reading(reading);
        oldest = oldest.min(at);
    }
    Ok((list.build(), oldest))
}

async fn read_again(session: &Arc<State>, old: &StoredReading, wait: Wait) -> Option<Seen> {
    let restored = site::find(&old.owner).and_then(|site| site.source.restore?(site, &old.args));
    if let Some(slot) = restored.map(Arc::new) {
        let seen = versions::read(session, &slot, None, wait).await?;
        return Some(seen.under(&slot));
    }
    session.all_seen().into_iter().find(|seen| {
        let slot = &seen.reading.slot;
        slot.name == &*old.function
            && (slot.id.tag == 0 || slot.owner == &*old.owner)
            && slot
                .encode_args
                .and_then(|encode| encode(&*slot.args))
                .as_ref()
                == Some(&old.args)
    })
}
