//! Reads and computes items as calls of the engine, so that they join sessions and the graph.

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};

use super::{
    item::{Item, birth},
    mend::Draft,
    set::{Set, Term},
};
use crate::{
    Error,
    call::{Call, Found, Outcome, restore_versions},
    cause::Cause,
    clock::NEVER,
    codec::{self, COMPACT},
    entry::Entry,
    graph::{Part, Role},
    key::Key,
    mark::Aspect,
    session::scope::{self, Intent},
    store,
    sync::{Wait, complete},
};

/// One look for an item.
pub(super) struct Lookup {
    set: Arc<Set>,
    path: Key,
    pub(super) call: Box<Call>,
}

fn decode<T: Serialize + DeserializeOwned>(entry: &Entry) -> Option<T> {
    codec::decode_item(Item::of(entry).value.as_ref()?)
}

impl Lookup {
    pub(super) fn new(set: &Arc<Set>, path: &Key, wait: Wait) -> Self {
        let context = scope::with(|scope| scope.context());
        let mut call = Call::new(
            set.table.clone(),
            Arc::new(path.clone()),
            set.hash(path),
            context,
        );
        call.wait = wait;
        call.declared.push(set.part(path, Role::Present(birth())));
        if let Err(error) = path.check() {
            call.refuse(error);
        }
        Self {
            set: set.clone(),
            path: path.clone(),
            call,
        }
    }

    /// The entry under the path, and whether memory had it ready.
    async fn find(&mut self) -> Option<(Found, bool)> {
        if self.call.intent == Intent::Bypass {
            return None;
        }
        if !self.set.table.link.catch_up(self.call.wait).await {
            self.call.reason = Cause::Unproven.about("the store is out of reach");
            return None;
        }
        match self.call.look_in_memory(true).await {
            Ok(found) => Some((found, true)),
            Err(_) => self.look_further().await.map(|found| (found, false)),
        }
    }

    /// Mends the entry in memory, or brings the one in the store there.
    async fn look_further(&mut self) -> Option<Found> {
        let (path, hash) = (self.path.clone(), self.call.hash);
        let fetched = self.locked(move |set| {
            let draft = set.current(&path)?;
            // Version functions must not run under the lock, so an item with stored ones waits.
            if !draft.readings.is_empty() {
                return Ok(Err(draft));
            }
            let entry = draft.into_entry(hash);
            let _ = set.admit(&entry, 0);
            Ok(Ok(entry))
        });
        let entry = match fetched.await {
            Ok(Ok(entry)) => entry,
            Ok(Err(draft)) => self.restore(draft).await?,
            Err(reason) => {
                self.call.reason = reason;
                return None;
            }
        };
        // It held under the lock, and being overwritten since doesn't make it absent.
        let is_own = |link| Arc::ptr_eq(link, &self.set.table.link);
        let mut bases = entry.head.basis.iter();
        if bases.all(|basis| basis.versions.is_none() && basis.links.iter().all(is_own)) {
            return Some(Found {
                entry,
                oldest_read: NEVER,
            });
        }
        self.call.consider(entry, self.call.now()).await
    }

    async fn restore(&mut self, draft: Draft) -> Option<Arc<Entry>> {
        let restored =
            restore_versions(&self.call.session, None, &draft.readings, self.call.wait).await;
        let (versions, oldest_read) = restored.map_err(|reason| self.call.reason = reason).ok()?;
        let entry = draft.entry(self.call.hash, versions);
        let admitted = entry.clone();
        let _ = self
            .locked(move |set| set.admit(&admitted, oldest_read))
            .await;
        Some(entry)
    }

    /// Faults of `work` have been counted and reported where they arose.
    async fn locked<T: Send + 'static>(&self, work: impl FnOnce(&Set) -> T + Send + 'static) -> T {
        let set = self.set.clone();
        let wait = if set.table.link.backend().is_some() {
            self.call.wait
        } else {
            Wait::Block
        };
        wait.on(move || {
            let _moving = set.lock();
            work(&set)
        })
        .await
    }

    fn serve(&mut self, found: Found, in_memory: bool) {
        if in_memory {
            self.call.hit(found);
        } else {
            self.set.table.counters.rare.store_hits.add(1);
            self.call.serve(found);
        }
    }

    pub(super) async fn get<T: Serialize + DeserializeOwned>(mut self) -> Option<T> {
        let found = self.find().await;
        if let Some((found, in_memory)) = found.clone()
            && let Some(value) = decode(&found.entry)
        {
            self.serve(found, in_memory);
            return Some(value);
        }
        self.set.table.note_miss(self.call.reason.cause);
        if let Some(caller) = self.call.caller() {
            caller.update(|gathered| {
                gathered.add(self.set.part(&self.path, Role::Absent));
                // It may be there after all, and nothing would say so.
                gathered.spoiled |= self.call.reason.cause == Cause::Unproven;
            });
        }
        match found.filter(|(found, _)| Item::of(&found.entry).value.is_some()) {
            Some((of_another_type, _)) => drop(self.call.serve(of_another_type)),
            None => self.call.dismiss(),
        }
        None
    }

    /// The value, or `None` once it is this caller's turn to compute it.
    pub(super) async fn resolve<T: Serialize + DeserializeOwned>(&mut self) -> Option<T> {
        if store::is_off() {
            self.call.intent = Intent::Bypass;
        }
        let trusted = self.set.table.link.catch_up(self.call.wait).await;
        if self.call.uses_cache() {
            let found = match self.call.take_turn(trusted).await {
                Some(found) => Some((found, true)),
                None if trusted => self.look_further().await.map(|found| (found, false)),
                None => None,
            };
            if let Some((found, in_memory)) = found {
                if let Some(value) = decode(&found.entry) {
                    self.serve(found, in_memory);
                    return Some(value);
                }
                // A value of another type is about to be overwritten.
                if Item::of(&found.entry).value.is_some() {
                    let path = self.path.clone();
                    let _ = self
                        .locked(move |set| set.announce(&[Aspect::Value], &path))
                        .await;
                }
            }
        }
        // First contact with a store voids the runs under way, and this one may call a function.
        store::primary().catch_up(self.call.wait).await;
        self.call.begin();
        let early_terms = self.set.early_terms.lock().get(&self.path).cloned();
        if let Some(terms) = early_terms {
            let (set, path, inside) = (self.set.clone(), self.path.clone(), self.call.inside());
            let apply = move || {
                inside.enter(|| {
                    terms
                        .into_iter()
                        .try_for_each(|term| amend(&set, &path, term))
                })
            };
            let _ = self.call.wait.on(apply).await;
        }
        None
    }

    /// Encodes at once, so that the future needn't hold the value.
    pub(super) fn finish<T: Serialize + DeserializeOwned>(
        mut self,
        value: &T,
    ) -> impl Future<Output = ()> + Send + use<T> {
        let is_kept = self.call.uses_cache() && self.call.may_be_cached();
        let encoded = is_kept
            .then(|| codec::encode(value, COMPACT))
            .and_then(|encoded| {
                encoded
                    .inspect_err(|error| self.set.table.note_unencodable(error))
                    .ok()
            });
        async move {
            let Some(encoded) = encoded else {
                self.call.finish(Outcome {
                    entry: None,
                    is_error: false,
                });
                return;
            };
            self.call.stop_clock();
            let (head, oldest_read) = self.call.close();
            let item = Item {
                value: Some(Arc::new(encoded)),
                is_stored: false.into(),
            };
            let mut entry = Entry::new(head, self.path.clone(), item);
            // One that is broken from the start rests on something stale, which no mark shows.
            if !entry.head.is_broken() {
                entry = self.locked(move |set| set.keep(entry, oldest_read)).await;
            }
            if entry.head.holds(&self.set.table.identity) {
                self.set.early_terms.lock().remove(&self.path);
            }
            self.call.serve(Found { entry, oldest_read });
        }
    }
}

/// Gives `item` a dependency or a deadline: through its run if we are within that, or else where it is.
pub(super) fn amend(set: &Arc<Set>, item: &Key, term: Term) -> Result<(), Error> {
    let (on, deadline) = match &term {
        Term::On(on) => (Some(on), NEVER),
        Term::Until(deadline) => (None, *deadline),
    };
    [item].into_iter().chain(on).try_for_each(Key::check)?;
    let on = on.map(|on| {
        let mut lookup = Lookup::new(set, on, Wait::Block);
        let found = complete(lookup.find());
        lookup.call.dismiss();
        found.map(|(found, _)| found).unwrap_or_else(|| {
            let _moving = set.lock();
            Found {
                entry: set.stand_in(on),
                oldest_read: NEVER,
            }
        })
    });
    let identity = &set.table.identity;
    let is_item = |part: &Part| matches!(part, Part::Item(of, path, _) if Arc::ptr_eq(of, identity) && path == item);
    let Some(run) = scope::with(|scope| scope.frame?.find(is_item)) else {
        return set.amend(item, term, on.as_ref().map(|on| &*on.entry));
    };
    on.inspect(|on| on.entry.head.report(identity, &run, on.oldest_read));
    run.update(|gathered| gathered.expire_at(deadline));
    Ok(())
}
