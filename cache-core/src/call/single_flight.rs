//! Joins another caller's run of the same key and version, or starts one for others to join.

use std::sync::Arc;

use super::{Call, memory::Found};
use crate::{
    clock::Time,
    flight::{self, Flight, Landing},
    session::scope,
};

/// After this many runs whose results were of no use to a caller, it runs the body alone.
const MAX_DISAPPOINTMENTS: u32 = 2;

/// One caller's attempts to share a run.
pub(super) struct Boarding {
    asked_at: Time,
    /// The ledger had the store's log when the caller asked, and so can judge a run begun before.
    trusted: bool,
    disappointments: u32,
    taking_over: bool,
    /// It has a flight of its own, or is to run without one.
    settled: bool,
}

impl Boarding {
    pub(super) fn new(asked_at: Time, trusted: bool) -> Self {
        Self {
            asked_at,
            trusted,
            disappointments: 0,
            taking_over: false,
            settled: false,
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.settled
    }
}

impl Call {
    /// The result of another caller's run, if there is one to wait for and it holds for us.
    pub(super) async fn share_run(&mut self, boarding: &mut Boarding) -> Option<Found> {
        if boarding.settled {
            return None;
        }
        let version = self.version.as_ref().map(|seen| seen.reading.clone());
        let own = Flight::new(self.hash, self.key.clone(), version, self.frame().clone());
        let Some(running) = self.table.flights.start(&own) else {
            if boarding.taking_over {
                self.table.note_takeover();
            }
            self.flight = Some(own);
            boarding.settled = true;
            return None;
        };
        if let Some(found) = self.forgiven(self.table.settings.grace) {
            return Some(found);
        }
        if running.frame.is_doomed() {
            self.table.flights.land(&running, Landing::Superseded);
            return None;
        }
        match self.await_landing(&running).await {
            Landing::Result(entry) => {
                // Any run but the first that it meets began after the caller asked.
                let found = match boarding.trusted || boarding.disappointments > 0 {
                    true => self.consider(entry, boarding.asked_at).await,
                    false => None,
                };
                boarding.disappointments += 1;
                boarding.settled =
                    found.is_none() && boarding.disappointments == MAX_DISAPPOINTMENTS;
                return found;
            }
            Landing::Uncached => boarding.settled = true,
            Landing::Abandoned => boarding.taking_over = true,
            Landing::Superseded => {}
        }
        None
    }

    /// How the run ends. One that must not be waited for counts as having nothing to share.
    async fn await_landing(&self, running: &Arc<Flight>) -> Landing {
        let max_wait = self.table.settings.max_wait;
        let within = scope::with(|scope| {
            let frames = scope.and_outer().filter_map(|scope| scope.frame);
            frames.chain(&self.context.frame).cloned().collect()
        });
        let waiting = (!max_wait.is_zero()).then(|| flight::wait_for(&running.frame, within));
        let Some(Some(_waiting)) = waiting else {
            return Landing::Uncached;
        };
        loop {
            match running.landing() {
                Ok(landing) => return landing,
                Err(event) => {
                    if !self.wait.until(event, max_wait).await {
                        self.table.flights.land(running, Landing::Abandoned);
                    }
                }
            }
        }
    }

    /// Ends this caller's flight, if it has one.
    pub(super) fn land(&mut self, landing: Landing) {
        if let Some(flight) = self.flight.take() {
            self.table.flights.land(&flight, landing);
        }
    }
}
