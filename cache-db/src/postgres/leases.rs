//! Leases as rows that lapse by the server's clock.
//!
//! An advisory lock would need a connection for as long as it is held, and would outlast a
//! vanished machine by the TCP time-out.

use cache_core::Error;

use super::connection::Database;
use crate::remote::{
    leases::{Grantor, TERM_MILLISECONDS, Ticket},
    pool::Lane,
};

const GRANT: &str = "
    INSERT INTO versioned_cache_leases AS lease
    VALUES ($1, $2, $3, now() + $4::bigint * interval '1 ms')
    ON CONFLICT (name) DO UPDATE
    SET holder = excluded.holder, serial = excluded.serial, lapses_at = excluded.lapses_at
    WHERE lease.lapses_at < now() OR lease.holder = excluded.holder
    RETURNING true";

const RENEW: &str = "
    UPDATE versioned_cache_leases SET lapses_at = now() + $4::bigint * interval '1 ms'
    WHERE name = ANY ($1) AND holder = $2 AND serial = ANY ($3)";

const RELEASE: &str = "
    DELETE FROM versioned_cache_leases WHERE name = ANY ($1) AND holder = $2 AND serial = ANY ($3)";

impl Grantor for Database {
    fn grant(&self, ticket: Ticket) -> Result<bool, Error> {
        let (names, holder, serials) = columns(&[ticket]);
        let term = TERM_MILLISECONDS;
        self.execute(Lane::Work, GRANT, &[&names[0], &holder, &serials[0], &term])
    }

    fn renew(&self, tickets: &[Ticket]) -> Result<(), Error> {
        let (names, holder, serials) = columns(tickets);
        let term = TERM_MILLISECONDS;
        self.execute(Lane::Upkeep, RENEW, &[&names, &holder, &serials, &term])?;
        Ok(())
    }

    fn release(&self, tickets: &[Ticket]) -> Result<(), Error> {
        let (names, holder, serials) = columns(tickets);
        self.execute(Lane::Upkeep, RELEASE, &[&names, &holder, &serials])?;
        Ok(())
    }

    fn close_idle(&self) {
        self.0.close_idle();
    }
}

/// All tickets have one holder, who uses each serial number once.
fn columns(tickets: &[Ticket]) -> (Vec<Vec<u8>>, i64, Vec<i64>) {
    let holder = tickets.first().map_or(0, |ticket| ticket.holder);
    let column = |ticket: &Ticket| (ticket.name.to_be_bytes().to_vec(), ticket.serial as i64);
    let (names, serials) = tickets.iter().map(column).unzip();
    (names, holder.cast_signed(), serials)
}
