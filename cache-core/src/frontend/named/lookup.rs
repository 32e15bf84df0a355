//! Reads and computes items as calls of the engine, so that they join sessions and the graph.

use std::{future::poll_fn, pin::pin, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    item::{Item, birth},
    pending::PendingItem,
    set::{Set, Term},
};
use crate::{
    Error, Key,
    base::{
        cause::Cause,
        clock::NEVER,
        wait::{Wait, complete},
    },
    engine::{Accepted, Call, Run},
    format::{
        codec::{self, COMPACT},
        tag::Aspect,
    },
    graph::{Dependency, Entry, InnerCall, ItemState},
    revision,
    session::scope::{self, Intent, Tier},
};

/// One look for an item.
pub(super) struct Lookup {
    set: Arc<Set>,
    path: Key,
    call: Box<Call>,
}

/// An item that its caller is to compute.
pub(super) struct Computing {
    set: Arc<Set>,
    path: Key,
    pub(super) run: Run,
}

/// What the set has under a path, once memory has nothing valid.
enum Further {
    Entry(Entry),
    /// Version functions must not run under the set's lock, so stored versions are compared after it.
    WithVersions(PendingItem),
}

fn decode<T: Serialize + DeserializeOwned>(entry: &Entry) -> Option<T> {
    codec::decode_item(Item::of(entry).value.as_ref()?)
}

/// Does `work` under the set's lock. Its faults have been counted and reported where they arose.
async fn locked<T: Send + 'static>(
    set: &Arc<Set>,
    wait: Wait,
    work: impl FnOnce(&Set) -> T + Send + 'static,
) -> T {
    let (wait, set) = (
        if set.table.has_store {
            wait
        } else {
            Wait::Block
        },
        set.clone(),
    );
    wait.on(move || {
        let _lock = set.lock();
        work(&set)
    })
    .await
}

impl Lookup {
    pub(super) fn new(set: &Arc<Set>, path: &Key, wait: Wait) -> Self {
        let mut call = Call::new(&set.table, Arc::new(path.clone()), set.hash(path), wait);
        call.declare(set.dependency(path, ItemState::Present(birth())));
        if let Err(error) = path.check() {
            call.refuse(error);
        }
        Self {
            set: set.clone(),
            path: path.clone(),
            call,
        }
    }

    async fn find(&mut self) -> Option<(Accepted, Tier)> {
        if self.call.cause() == Cause::OverLimit {
            return None;
        }
        if !self.call.catch_up().await {
            self.call
                .set_reason(Cause::Unproven.about("the store is out of reach"));
            return None;
        }
        match self.call.find_in_memory(&[]).await {
            Some(found) => Some((found, Tier::Memory)),
            None => self.look_further().await,
        }
    }

    /// Revalidates the entry in memory, or brings the one in the store there.
    async fn look_further(&mut self) -> Option<(Accepted, Tier)> {
        let (path, hash) = (self.path.clone(), self.call.hash());
        let further = locked(&self.set, self.call.wait(), move |set| {
            let pending = set.current(&path)?;
            if !pending.terms.reads.is_empty() {
                return Ok(Further::WithVersions(pending));
            }
            let entry = pending.into_entry(hash);
            let _ = set.admit(&entry, 0);
            Ok(Further::Entry(entry))
        });
        let entry = match further
            .await
            .map_err(|reason| self.call.set_reason(reason))
            .ok()?
        {
            Further::Entry(entry) => entry,
            Further::WithVersions(pending) => {
                let (versions, oldest_read) =
                    self.call.restore_versions(&pending.terms.reads).await?;
                let entry = pending.entry(hash, versions);
                let admitted = entry.clone();
                let _ = locked(&self.set, self.call.wait(), move |set| {
                    set.admit(&admitted, oldest_read)
                })
                .await;
                entry
            }
        };
        Some((self.call.consider_written(entry).await?, Tier::Store))
    }

    pub(super) async fn get<T: Serialize + DeserializeOwned>(mut self) -> Option<T> {
        let found = self.find().await;
        if let Some((found, tier)) = found.clone()
            && let Some(value) = decode(&found.entry)
        {
            self.call.serve(found, Some(tier));
            return Some(value);
        }
        self.set.table.note_miss(self.call.cause());
        if let Some(caller) = self.call.calling_frame() {
            caller.update(|reads| {
                reads.add(self.set.dependency(&self.path, ItemState::Absent));
                // It may be there after all, and nothing would say so.
                reads.is_uncacheable |= self.call.cause() == Cause::Unproven;
            });
        }
        match found.filter(|(found, _)| Item::of(&found.entry).value.is_some()) {
            Some((of_another_type, _)) => drop(self.call.serve(of_another_type, None)),
            None => self.call.mark_answered(),
        }
        None
    }

    /// The value, or else the duty to compute it.
    pub(super) async fn fetch<T: Serialize + DeserializeOwned>(mut self) -> Result<T, Computing> {
        let frame = self.call.frame().clone();
        {
            let mut finding = pin!(self.find_or_claim());
            if let Some(value) =
                poll_fn(|cx| Call::poll_in(&frame, cx, |cx| finding.as_mut().poll(cx))).await
            {
                return Ok(value);
            }
        }
        let (wait, Self { set, path, call }) = (self.call.wait(), self);
        let run = call.begin();
        let early_terms = set.early_terms.lock().get(&path).cloned();
        if let Some(terms) = early_terms {
            let (set, path, inside) = (
                set.clone(),
                path.clone(),
                run.execute(|| scope::with(|scope| scope.context())),
            );
            let apply = move || {
                inside.enter(|| {
                    terms
                        .into_iter()
                        .try_for_each(|term| amend(&set, &path, term))
                })
            };
            let _ = wait.on(apply).await;
        }
        Err(Computing { set, path, run })
    }

    async fn find_or_claim<T: Serialize + DeserializeOwned>(&mut self) -> Option<T> {
        self.call.set_intent(Intent::Call);
        let is_log_current = self.call.catch_up().await;
        // The body may name a path, whose invalidations count from the time that it began.
        revision::primary().catch_up(self.call.wait()).await;
        self.call.uses_cache().then_some(())?;
        let (found, tier) = match self.call.find_in_memory_or_claim(&[]).await {
            Some(found) => (found, Tier::Memory),
            None if is_log_current => self.look_further().await?,
            None => return None,
        };
        if let Some(value) = decode(&found.entry) {
            self.call.serve(found, Some(tier));
            return Some(value);
        }
        // A value of another type is about to be overwritten.
        if Item::of(&found.entry).value.is_some() {
            let path = self.path.clone();
            let _ = locked(&self.set, self.call.wait(), move |set| {
                set.announce(&[Aspect::Value], &path)
            })
            .await;
        }
        None
    }
}

impl Computing {
    /// Encodes at once, so that the future needn't hold the value.
    pub(super) fn finish<T: Serialize + DeserializeOwned>(
        mut self,
        value: &T,
    ) -> impl Future<Output = ()> + Send + use<T> {
        let encoded = self
            .run
            .call()
            .uses_cache()
            .then(|| codec::encode(value, COMPACT))
            .transpose();
        let encoded = encoded
            .inspect_err(|error| self.set.table.note_unencodable(error))
            .ok()
            .flatten();
        let Self { set, path, run } = self;
        let closed = run.close_item(encoded.is_some());
        async move {
            let Some(((mut call, header, oldest_read), encoded)) = closed.zip(encoded) else {
                return;
            };
            let item = Item {
                value: Some(Arc::new(encoded)),
                is_stored: false.into(),
            };
            let mut entry = Entry::new(header, path.clone(), item);
            // One that is invalid from the start depends on something stale, which no tag shows.
            if !entry.header.validity.is_invalid() {
                entry = locked(&set, call.wait(), move |set| set.keep(entry, oldest_read)).await;
            }
            if entry.header.is_valid(&set.table.identity) {
                set.early_terms.lock().remove(&path);
            }
            call.serve(Accepted { entry, oldest_read }, None);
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
        lookup.call.mark_answered();
        found.map(|(found, _)| found).unwrap_or_else(|| {
            let _lock = set.lock();
            Accepted {
                entry: set.stand_in(on),
                oldest_read: NEVER,
            }
        })
    });
    let identity = &set.table.identity;
    let is_item = |it: &Dependency| matches!(it, Dependency::Item(of, path, _) if Arc::ptr_eq(of, identity) && path == item);
    let Some(run) = scope::with(|scope| scope.frame?.find(is_item)) else {
        return set.amend(item, term, on.as_ref().map(|on| &on.entry));
    };
    if let Some(Accepted { entry, oldest_read }) = &on {
        run.add_call(InnerCall {
            of: identity,
            header: &entry.header,
            oldest_read: *oldest_read,
            parameters: &[],
        });
    }
    run.update(|reads| reads.expire_at(deadline));
    Ok(())
}
