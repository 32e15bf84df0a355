//! A call that no quick look could answer: memory, single flight, store, body, record.

mod explain;
mod finish;
mod memory;
mod single_flight;
mod stored;

use std::{any::Any, sync::Arc, time::Duration};

pub use self::explain::Explanation;
pub(crate) use self::{
    finish::{Ending, Outcome},
    stored::Codec,
};
use self::{memory::Found, single_flight::Boarding, stored::Stored};
use crate::{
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
    /// Why the body has to run, as far as is known.
    reason: Reason,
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
        if !self.uses_cache() {
            return self.begin();
        }
        let asked_at = self.now();
        let mut boarding = Boarding::new(asked_at, trusted);
        while self.intent == Intent::Call {
            let insertions = self.table.memory.insertions();
            let old = match self.look_in_memory(trusted).await {
                Ok(found) => return Some(self.hit(found)),
                Err(old) => old,
            };
            if let Some(found) = self.share_run(&mut boarding).await {
                return Some(self.hit(found));
            }
            // A run may have ended between our look and our turn.
            if boarding.is_settled() && !self.memory_changed(insertions, old.as_ref()) {
                break;
            }
        }
        if let Some(found) = self.look_in_store_or_lease().await {
            return Some(self.serve(found));
        }
        self.begin()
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

    fn uses_cache(&mut self) -> bool {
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
    fn frame(&mut self) -> &Arc<Frame> {
        self.frame.get_or_insert_with(|| {
            let mut gathered = Gathered::new();
            if let Some(Seen { reading, at }) = &self.version {
                gathered.versions.add_reading(reading.clone());
                gathered.oldest_read = *at;
            }
            self.declared
                .iter()
                .for_each(|part| gathered.add(part.clone()));
            Frame::new(self.context.frame.clone(), gathered)
        })
    }

    fn begin(&mut self) -> Option<Arc<Entry>> {
        self.table.note_miss(self.reason.cause);
        self.began = self.now();
        // The result is as old as the first thing that the body reads.
        let deadline = self.ttl.map(|ttl| clock::after(self.began, ttl));
        self.frame().update(|gathered| {
            gathered.started = crate::ledger::now();
            deadline.inspect(|&deadline| gathered.expire_at(deadline));
        });
        None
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
