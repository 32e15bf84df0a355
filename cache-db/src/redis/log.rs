//! Calls the script that keeps the invalidation log.

use std::sync::Arc;

use cache_core::{
    Error,
    backend::{Changes, Mark, Position, Stamps},
};
use redis::FromRedisValue;

use super::{
    cluster::Cluster,
    node::{Lua, Request},
};
use crate::{
    log::{MAX_CHANGES, Span, random},
    remote::pool::Lane,
};

/// The log forgets its oldest marks beyond these, which take about 100 MB.
const MAX_MARKS: usize = 1 << 20;

pub(super) struct Log {
    cluster: Arc<Cluster>,
    script: Lua,
    key: String,
    /// In milliseconds, and long enough to outlast every record.
    life: u64,
}

impl Log {
    pub(super) fn new(cluster: Arc<Cluster>, key: String, retention: u64) -> Self {
        Self {
            cluster,
            script: Lua::new(include_str!("log.lua")),
            key,
            life: 2 * retention,
        }
    }

    /// This too creates the log. If it reported an absent one, an invalidation and a flush between
    /// two looks would go unseen.
    pub(super) fn changes(&self, since: Option<Position>) -> Result<Changes, Error> {
        self.report(Lane::Upkeep, "changes", since, &[])
    }

    pub(super) fn invalidate(
        &self,
        since: Option<Position>,
        marks: &[Mark],
    ) -> Result<Changes, Error> {
        if marks.len() > MAX_CHANGES {
            // Too many for one short script. Raising the floor takes them with all others.
            return self.report(Lane::Work, "invalidate all", since, &[]);
        }
        self.report(Lane::Work, "invalidate", since, marks)
    }

    pub(super) fn stamps(&self, marks: &[Mark]) -> Result<Stamps, Error> {
        let (span, latest) = self.call(Lane::Work, "stamps", None, marks)?;
        Ok(Stamps {
            position: span.end,
            floor: span.floor,
            latest,
        })
    }

    fn report(
        &self,
        lane: Lane,
        action: &str,
        since: Option<Position>,
        marks: &[Mark],
    ) -> Result<Changes, Error> {
        let (span, packed): (_, Vec<u8>) = self.call(lane, action, since, marks)?;
        let found = packed.as_chunks().0.iter().copied();
        Ok(span.changes(since, found.map(Mark::from_be_bytes).collect()))
    }

    fn call<T: FromRedisValue>(
        &self,
        lane: Lane,
        action: &str,
        since: Option<Position>,
        marks: &[Mark],
    ) -> Result<(Span, T), Error> {
        let since = since.unwrap_or(Position::ABSENT);
        let packed: Vec<u8> = marks.iter().flat_map(|mark| mark.to_be_bytes()).collect();
        let request = Request::script(&self.script, &[&self.key])
            .with((action, random(), self.life))
            .with((since.epoch, since.sequence))
            .with((MAX_CHANGES, MAX_MARKS, packed));
        let (epoch, sequence, floor, found) = self.cluster.send(lane, &self.key, &request)?;
        let end = Position { epoch, sequence };
        Ok((Span { end, floor }, found))
    }
}
