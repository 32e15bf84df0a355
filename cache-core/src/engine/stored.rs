//! A call's dealings with the store: looking there, and waiting for another process's run.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use smallvec::SmallVec;

use super::{
    Call, Codec,
    validate::{self, Accepted, Verdict},
};
use crate::{
    Error,
    base::{
        cause::{Cause, Reason},
        clock::{self, NEVER, Time},
    },
    format::{
        backend::{MAX_KEY, Record},
        codec::{self, Encoded},
        tag::Tag,
    },
    graph::{Dependency, Parameter, VersionList},
    persist::{
        self, Examined, Loaded, Place, StoredRead,
        lease::{self, LeaseName},
    },
    session::scope::Intent,
    table::{flights::FlightOutcome, site},
};

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

/// Takes the outcome of the write to the store.
pub(crate) type Receipt = Arc<OnceLock<Result<bool, Error>>>;

pub(super) struct Stored {
    pub(super) codec: Codec,
    pub(super) key_tag: Option<Tag>,
    /// `None` if there is no store, or the result can't be kept there.
    pub(super) place: Option<Arc<Place>>,
    /// The latest version read among the invalid records that were in the place.
    pub(super) replaces: Time,
    /// Another build's record that was in the place.
    pub(super) foreign: Option<Record>,
    /// The lease that the call's flight was given.
    lease: Option<LeaseName>,
    pub(super) receipt: Option<Receipt>,
}

impl Stored {
    /// A place that is only looked at takes no result and no lease.
    pub(super) fn writes(&self) -> bool {
        self.place.as_ref().is_some_and(|place| place.read_at != 0)
    }
}

impl Call {
    /// Lets the call use the store. `key` is `None` if it can't be stored. With `is_sharded`, the
    /// function's versions are the same for all of the tenant's keys.
    pub(crate) fn persist(
        &mut self,
        codec: Codec,
        (key, key_tag): (Option<Vec<u8>>, Tag),
        tenant: Option<&str>,
        is_sharded: bool,
    ) {
        self.terms
            .declared
            .insert(0, Dependency::Tag(self.table.identity.clone(), key_tag));
        let mut place = None;
        if self.table.has_store && !self.has_test_clock() && self.uses_cache() {
            place = key
                .and_then(|key| self.place(key, key_tag, tenant, is_sharded))
                .map(Arc::new);
            self.table
                .counters
                .rare
                .not_persisted
                .add(u64::from(place.is_none()));
        }
        let key_tag = Some(key_tag);
        self.terms.stored = Some(Box::new(Stored {
            codec,
            key_tag,
            place,
            replaces: 0,
            foreign: None,
            lease: None,
            receipt: None,
        }));
    }

    /// Makes the call leave the store as it is.
    pub(crate) fn only_read_store(&mut self) {
        let place = self
            .terms
            .stored
            .as_mut()
            .and_then(|stored| stored.place.as_mut());
        place
            .into_iter()
            .for_each(|place| Arc::make_mut(place).read_at = 0);
    }

    /// Tells the caller whether the result went into the store.
    pub(crate) fn ask_for_receipt(&mut self) -> Receipt {
        let receipt = Receipt::default();
        self.terms
            .stored
            .iter_mut()
            .for_each(|stored| stored.receipt = Some(receipt.clone()));
        receipt
    }

    fn place(
        &self,
        key: Vec<u8>,
        key_tag: Tag,
        tenant: Option<&str>,
        is_sharded: bool,
    ) -> Option<Place> {
        // The engine's own records beside a key have a suffix.
        (key.len() + 16 <= MAX_KEY).then_some(())?;
        let mut place = Place::new(key, 0);
        place.key_tag = Some(key_tag);
        tenant
            .into_iter()
            .for_each(|tenant| place.tenant = tenant.to_owned().into());
        if let Some(read_at) = self
            .versions
            .iter()
            .map(|own| own.at)
            .min()
            .filter(|_| is_sharded)
        {
            let versions = self
                .versions
                .iter()
                .map(|own| own.read.slot.encode_version?(&*own.read.value));
            place.freshness =
                codec::freshness(&versions.collect::<Option<SmallVec<[_; 1]>>>()?).into();
            place.read_at = read_at;
        } else {
            place.read_at = clock::now();
        }
        if self.intent == Intent::Explain {
            place.read_at = 0;
        }
        Some(if self.table.identity.is_bound_to_build {
            place.for_this_build()
        } else {
            place
        })
    }

    #[inline]
    pub(super) fn uses_store(&self) -> bool {
        self.place_in_store().is_some()
    }

    #[inline]
    pub(super) fn place_in_store(&self) -> Option<&Arc<Place>> {
        self.terms.stored.as_ref()?.place.as_ref()
    }

    /// A result from the store. With none, the lease to run the body has been taken if need be.
    pub(super) async fn find_in_store_or_lease(
        &mut self,
        parameters: &[Parameter<'_>],
    ) -> Option<Accepted> {
        // A refresh or a prime looks only to learn what it will displace.
        let found = self
            .find_in_store(parameters)
            .await
            .filter(|_| self.shares_runs());
        let is_leader = self.progress.flight.is_some() && self.terms.stored.as_ref()?.writes();
        if found.is_some() || !is_leader || self.table.settings.max_wait.is_zero() {
            return found;
        }
        Box::pin(self.lease(parameters))
            .await
            .inspect_err(|error| self.table.note_fault(error))
            .ok()?
    }

    /// Takes the lease, or waits for the result of the process that has it.
    async fn lease(&mut self, parameters: &[Parameter<'_>]) -> Result<Option<Accepted>, Error> {
        let (Some(place), Some(flight)) = (self.place_in_store().cloned(), self.progress.flight)
        else {
            return Ok(None);
        };
        // An invalidation gives the lease another name, which later callers must be free to take.
        self.frame.start(self.declared_reads());
        let (table, at, is_refresh) = (
            self.table.clone(),
            place.clone(),
            self.intent == Intent::Renew,
        );
        let (versions, declared) = (self.versions.clone(), self.terms.declared.clone());
        let first_try = move || {
            let name = LeaseName::of(&table, &at, &versions, &declared)?;
            let name = if is_refresh { name.for_refresh() } else { name };
            Ok::<_, Error>((name, name.try_run(&table)?))
        };
        let (mut name, mut held) = self.wait.on(first_try).await?;
        let table = self.table.clone();
        let (mut waiter, mut pause) = (None, FIRST_PAUSE);
        let (mut waiting, mut first_notice) = (None, None);
        loop {
            // Even with the lease in hand: its last holder may have finished since our first look.
            if let Some(found) = self.find_in_store(parameters).await {
                return Ok(Some(found));
            }
            if let (Some(stored), Some(_)) = (&mut self.terms.stored, &held) {
                stored.lease = Some(name);
                table.swap_lease(flight, &self.frame, held);
                first_notice.inspect(|_| table.note_takeover());
                return Ok(None);
            }
            if let Some(found) = self.serve_in_grace() {
                return Ok(Some(found));
            }
            let waiter = waiter.get_or_insert_with(|| table.waiter(self.wait));
            if waiter.is_overdue() {
                (name, waiting) = (name.successor(), None);
                waiter.owner_changed();
            }
            let (table, at) = (table.clone(), place.clone());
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

    /// A valid result from the store, which is put into memory. Otherwise it notes why there is none.
    pub(super) async fn find_in_store(&mut self, parameters: &[Parameter<'_>]) -> Option<Accepted> {
        let place = self.place_in_store()?;
        let loaded = match persist::load_at_once(&self.table, place) {
            Some(loaded) => loaded,
            None => Box::pin(self.load(place.clone())).await,
        };
        if let Some(found) = self.take_record(loaded, true, parameters).await {
            return Some(found);
        }
        for place in self.other_places() {
            let loaded = Box::pin(self.load(Arc::new(place))).await;
            if let Some(found) = Box::pin(self.take_record(loaded, false, parameters)).await {
                return Some(found);
            }
        }
        None
    }

    async fn load(&self, place: Arc<Place>) -> Loaded {
        let table = self.table.clone();
        self.wait
            .on(move || persist::load(&table, &[place]).remove(0))
            .await
    }

    /// Where else the result may be, once its own place has been looked at.
    pub(super) fn other_places(&self) -> Vec<Place> {
        let Some(Stored {
            place: Some(place),
            foreign,
            ..
        }) = self.terms.stored.as_deref()
        else {
            return Vec::new();
        };
        let may_be_bound = !self.table.identity.is_bound_to_build && site::any_is_bound_to_build();
        let aside = foreign.as_ref().map(|_| place.aside());
        may_be_bound
            .then(|| place.for_this_build())
            .into_iter()
            .chain(aside)
            .collect()
    }

    /// Judges what a place held. `is_own_place` says that the call's result will go there.
    pub(super) async fn take_record(
        &mut self,
        loaded: Loaded,
        is_own_place: bool,
        parameters: &[Parameter<'_>],
    ) -> Option<Accepted> {
        let Loaded {
            mut record,
            examined,
        } = loaded;
        let is_examined = examined.is_ok();
        let outcome = match (examined, &mut record) {
            (Ok(examined), Some(record)) => self.revive(&examined, record, parameters).await,
            (examined, _) => Err(examined.err().unwrap_or(Cause::NeverComputed.into())),
        };
        if let (Some(stored), Some(record)) = (&mut self.terms.stored, record) {
            let cause = outcome
                .as_ref()
                .map_or_else(|reason| reason.cause, |_| Cause::Expired);
            // A record that only its versions rule out may be a later session's, and so stays protected.
            let may_be_valid =
                is_examined && matches!(cause, Cause::VersionChanged | Cause::Unproven);
            if !may_be_valid && record.moment != NEVER {
                stored.replaces = stored.replaces.max(clock::from_wall(record.moment));
            }
            if is_own_place {
                stored.foreign = (cause == Cause::CodeChanged).then_some(record);
            }
        }
        match outcome {
            Ok(Accepted { entry, oldest_read }) => {
                let verdict =
                    validate::by_age(&self.caller(parameters), &entry.header, oldest_read, None);
                return self.accept(entry, verdict);
            }
            // What memory said is more telling than an empty store.
            Err(reason) if reason.cause == Cause::NeverComputed => {}
            Err(reason) => self.progress.reason = reason,
        }
        None
    }

    /// Makes an entry of a record that is valid, its age aside.
    async fn revive(
        &mut self,
        examined: &Examined,
        record: &mut Record,
        parameters: &[Parameter<'_>],
    ) -> Result<Accepted, Reason> {
        let mut caller = self.caller(parameters);
        caller.may_call &= self.shares_runs();
        let (mut reads, view) = validate::record(&caller, examined, self.terms.ttl)
            .await
            .map_err(Verdict::into_reason)?;
        let (bytes, digest) = (std::mem::take(&mut record.value), examined.meta.digest);
        let value = Encoded {
            bytes,
            encoding: record.encoding,
            digest,
        };
        let mut header = |value: &dyn std::any::Any| {
            self.header(&mut reads, Some(value), examined.meta.began, view.clone())
        };
        let entry = self
            .terms
            .stored
            .as_ref()
            .and_then(|it| (it.codec.decode)(&value, &*self.key, &mut header));
        record.value = value.bytes;
        let entry = entry.ok_or_else(|| Cause::CodeChanged.about("the value has another shape"))?;
        let found = Accepted {
            entry,
            oldest_read: reads.oldest_read,
        };
        if matches!(self.intent, Intent::Call | Intent::Renew | Intent::Peek) {
            self.remember(&found, record.value.len());
        }
        Ok(found)
    }

    /// The session's reads of the `stored` slots of a named cache's item, if it reads the same
    /// versions, with the time of the earliest.
    pub(crate) async fn restore_versions(
        &mut self,
        stored: &[StoredRead],
    ) -> Option<(Option<Arc<VersionList>>, Time)> {
        let restored = validate::stored_versions(&self.caller(&[]), stored).await;
        restored
            .map_err(|verdict| self.progress.reason = verdict.into_reason())
            .ok()
    }

    /// Ends the flight of a run whose result is not in the store, and tells the processes that wait.
    pub(super) fn end_flight_unstored(&mut self, outcome: FlightOutcome) {
        if let Some(Stored {
            place: Some(place),
            lease: Some(name),
            ..
        }) = self.terms.stored.as_deref()
            && let Some(held) = self
                .progress
                .flight
                .and_then(|it| self.table.swap_lease(it, &self.frame, None))
        {
            let (table, place, name) = (self.table.clone(), place.clone(), *name);
            self.wait.detach(move || {
                let _ = name
                    .announce_uncached(&table, &place)
                    .inspect_err(|error| table.note_fault(error));
                drop(held);
            });
        }
        self.end_flight(|| outcome);
    }
}
