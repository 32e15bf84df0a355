//! A call that no quick look could answer: memory, single flight, store, body, record.

mod explain;
mod finish;
mod memory;
mod single_flight;
mod stored;

use std::{
    any::Any,
    sync::{Arc, OnceLock},
    time::Duration,
};

pub use self::explain::Explanation;
pub(crate) use self::{
    finish::{Ending, Outcome},
    memory::Found,
    stored::{Codec, restore_versions},
};
use self::{single_flight::Boarding, stored::Stored};
use crate::{
    Error,
    cause::{Cause, Reason},
    clock::{self, Time},
    datum::Datum,
    entry::Entry,
    flight::Flight,
    graph::{Frame, Gathered, Part, Seen},
    key::Key,
    session::{
        scope::{Context, Intent},
        state::{self, State},
    },
    sync::Wait,
    table::Table,
};

pub(crate) type Weigh = Box<dyn Fn(&dyn Any) -> usize + Send + Sync>;

/// It owns all that it needs, so the function's parameters are free to move into the body.
pub(crate) struct Call {
    pub(crate) table: Arc<Table>,
    pub(crate) key: Arc<dyn Datum>,
    pub(crate) hash: u64,
    pub(crate) session: Arc<State>,
    generation: u64,
    /// Where the call was made.
    context: Context,
    pub(crate) intent: Intent,
    pub(crate) wait: Wait,
    pub(crate) version: Option<Seen>,
    pub(crate) ttl: Option<Duration>,
    /// What it rests on whatever the body does.
    pub(crate) declared: Vec<Part>,
    pub(crate) weigh: Option<Weigh>,
    pub(crate) stored: Option<Stored>,
    /// Takes the outcome of the write to the store, for a caller that wants to know.
    pub(crate) receipt: Option<Arc<OnceLock<Result<bool, Error>>>>,
    /// The body can't do better than an aged result, since its source is out of reach.
    pub(crate) accepts_any_age: bool,
    /// Why the body has to run, as far as is known.
    pub(crate) reason: Reason,
    /// A result that holds but for its age, for `grace` and `stale_if_error`.
    aged: Option<Found>,
    frame: Option<Arc<Frame>>,
    flight: Option<Arc<Flight>>,
    began: Time,
    /// What the body read has been taken out of the frame.
    closed: bool,
    /// The caller has been told what it now depends on.
    reported: bool,
}

impl Call {
    pub(crate) fn new(
        table: Arc<Table>,
        key: Arc<dyn Datum>,
        hash: u64,
        context: Context,
    ) -> Box<Self> {
        let session = context
            .session
            .clone()
            .unwrap_or_else(|| State::new(state::Kind::Implicit));
        Box::new(Self {
            table,
            key,
            hash,
            generation: session.generation(),
            session,
            context,
            intent: Intent::Call,
            wait: Wait::Block,
            version: None,
            ttl: None,
            declared: Vec::new(),
            weigh: None,
            stored: None,
            receipt: None,
            accepts_any_age: false,
            reason: Cause::NeverComputed.into(),
            aged: None,
            frame: None,
            flight: None,
            began: 0,
            closed: false,
            reported: false,
        })
    }

    /// Finds the answer, or else returns `None` once it is this caller's turn to run the body.
    pub(crate) async fn resolve(&mut self) -> Option<Arc<Entry>> {
        let trusted = self.table.link.catch_up(self.wait).await;
        if self.uses_cache() {
            if let Some(found) = self.take_turn(trusted).await {
                return Some(self.hit(found));
            }
            if let Some(found) = self.look_in_store_or_lease().await {
                return Some(self.serve(found));
            }
        }
        self.begin();
        None
    }

    /// A result from memory or from another caller's run. With none, no other caller in this
    /// process stands in the way.
    pub(crate) async fn take_turn(&mut self, trusted: bool) -> Option<Found> {
        let mut boarding = Boarding::new(self.now(), trusted);
        while self.intent == Intent::Call {
            let insertions = self.table.memory.insertions();
            let old = match self.look_in_memory(trusted).await {
                Ok(found) => return Some(found),
                Err(old) => old,
            };
            if let Some(found) = self.share_run(&mut boarding).await {
                return Some(found);
            }
            // A run may have ended between our look and our turn.
            if boarding.is_settled() && !self.memory_changed(insertions, old.as_ref()) {
                break;
            }
        }
        None
    }

    /// Adds a path that the result depends on whatever the body does.
    pub(crate) fn declare(&mut self, path: Key) {
        if let Err(error) = path.check() {
            // Nor may the caller be cached, since it can't depend on the path either.
            self.context.frame.as_ref().inspect(|caller| caller.spoil());
            return self.refuse(error);
        }
        self.declared.push(Part::Path(path));
    }

    /// Leaves the cache alone, since something is past its limit.
    pub(crate) fn refuse(&mut self, what: impl std::fmt::Display) {
        self.reason = Cause::OverLimit.about(what);
        if self.intent != Intent::Explain {
            self.intent = Intent::Bypass;
        }
    }

    pub(crate) fn uses_cache(&mut self) -> bool {
        let uses = self.intent != Intent::Bypass && self.session.kind != state::Kind::Isolated;
        if !uses && self.reason.cause != Cause::OverLimit {
            self.reason = Cause::Bypassed.into();
        }
        uses
    }

    pub(crate) fn now(&self) -> Time {
        self.context
            .sandbox
            .as_ref()
            .map_or_else(clock::now, |sandbox| sandbox.now())
    }

    /// The frame that the body will run in. It begins with what the call declares.
    pub(crate) fn frame(&mut self) -> &Arc<Frame> {
        self.frame.get_or_insert_with(|| {
            let mut gathered = Gathered::new();
            if let Some(Seen { reading, at }) = &self.version {
                gathered.versions.add_reading(reading.clone());
                gathered.oldest_read = *at;
            }
            self.declared
                .iter()
                .for_each(|part| gathered.add(part.clone()));
            let call = Part::Call(self.table.identity.clone(), self.hash);
            Frame::new(self.context.frame.clone(), call, gathered)
        })
    }

    /// Counts the miss, and starts the time of the body.
    pub(crate) fn begin(&mut self) {
        self.table.note_miss(self.reason.cause);
        self.began = self.now();
        // The result is as old as the first thing that the body reads.
        let deadline = self.ttl.map(|ttl| clock::after(self.began, ttl));
        self.frame().update(|gathered| {
            (gathered.started, gathered.under_way) = (crate::ledger::now(), true);
            deadline.inspect(|&deadline| gathered.expire_at(deadline));
        });
    }

    /// Ends a call that was only a look, and gives its caller nothing to depend on.
    pub(crate) fn dismiss(mut self: Box<Self>) {
        self.reported = true;
    }

    /// The cached call that this one was made from.
    pub(crate) fn caller(&self) -> Option<&Frame> {
        self.context.frame.as_deref()
    }

    /// The context for the body.
    pub(crate) fn inside(&self) -> Context {
        Context {
            session: Some(self.session.clone()),
            frame: self.frame.clone(),
            sandbox: self.context.sandbox.clone(),
            intent: None,
        }
    }
}
