//! Leases as keys that expire.

use std::sync::{Arc, LazyLock};

use cache_core::Error;

use super::{
    cluster::Cluster,
    keys::Keys,
    request::{Lua, Request},
};
use crate::remote::{
    leases::{Grantor, TERM_MILLISECONDS, Ticket},
    pool::Lane,
};

static SCRIPT: LazyLock<Lua> = LazyLock::new(|| Lua::new(include_str!("leases.lua")));

pub(super) struct LeaseKeys {
    pub(super) cluster: Arc<Cluster>,
    pub(super) keys: Keys,
}

impl LeaseKeys {
    fn call(&self, lane: Lane, action: &str, ticket: Ticket) -> Result<bool, Error> {
        let key = self.keys.lease(ticket.name);
        let arguments = (action, ticket.holder, ticket.serial, TERM_MILLISECONDS);
        let request = Request::script(&SCRIPT, &[&key]).with(arguments);
        self.cluster.send(lane, &request)
    }

    /// Goes on after an error, since the other leases may be on other nodes.
    fn call_for_each(&self, action: &str, tickets: &[Ticket]) -> Result<(), Error> {
        let mut outcome = Ok(());
        for &ticket in tickets {
            outcome = outcome.and(self.call(Lane::Upkeep, action, ticket).map(drop));
        }
        outcome
    }
}

impl Grantor for LeaseKeys {
    fn grant(&self, ticket: Ticket) -> Result<bool, Error> {
        self.call(Lane::Work, "grant", ticket)
    }

    fn renew(&self, tickets: &[Ticket]) -> Result<(), Error> {
        self.call_for_each("renew", tickets)
    }

    fn release(&self, tickets: &[Ticket]) -> Result<(), Error> {
        self.call_for_each("release", tickets)
    }

    fn close_idle(&self) {
        self.cluster.close_idle();
    }
}
