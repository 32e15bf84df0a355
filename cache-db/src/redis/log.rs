//! Calls the script that keeps the invalidation log.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use cache_core::{
    Error, ErrorKind,
    backend::{Changes, Mark, Position, Stamps, error},
};
use redis::FromRedisValue;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    cluster::Cluster,
    history,
    request::{Lua, Request},
};
use crate::{
    log::{MAX_CHANGES, Span, random},
    remote::pool::Lane,
};

/// The log forgets its oldest marks beyond these, which take about 100 MB.
const MAX_MARKS: usize = 1 << 20;
/// Others may be adopting the server at the same time.
const ATTEMPTS: usize = 4;

/// An epoch, sequence and floor, what was found, the header's replication id, and whether the
/// header knows the server's run.
type Answer<T> = (u64, u64, u64, T, String, bool);

pub(super) struct Log {
    cluster: Arc<Cluster>,
    script: Lua,
    /// For a server without `INFO`. Its text is this store's alone, so a server that doesn't know it
    /// may have restarted or been promoted since the store last used it.
    own_script: Lua,
    lacks_info: AtomicBool,
    key: String,
    /// In milliseconds, and long enough to outlast every record.
    life: u64,
}

impl Log {
    pub(super) fn new(cluster: Arc<Cluster>, database: i64, key: String, retention: u64) -> Self {
        let (source, store) = (include_str!("log.lua"), xxh3_64(key.as_bytes()));
        Self {
            cluster,
            script: Lua::new(source),
            own_script: Lua::new(format!("{source}-- {database} {store}")).told_when_new(),
            lacks_info: AtomicBool::new(false),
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

    /// Scripts may not call `INFO` on some hosts. So it follows the script on the same connection,
    /// and an answer counts only if the log was written under the replication id that it shows.
    fn call<T: FromRedisValue>(
        &self,
        lane: Lane,
        action: &str,
        since: Option<Position>,
        marks: &[Mark],
    ) -> Result<(Span, T), Error> {
        let packed: Vec<u8> = marks.iter().flat_map(|mark| mark.to_be_bytes()).collect();
        for _ in 0..ATTEMPTS {
            if self.lacks_info.load(Relaxed) {
                let request = self.request(&self.own_script, action, since, &packed);
                return self.cluster.send(lane, &request).map(span_and_found);
            }
            let request = self.request(&self.script, action, since, &packed);
            let (answer, info): (Answer<T>, Option<String>) =
                self.cluster.send(lane, &request.then_info("replication"))?;
            let Some(id) = info.as_deref().and_then(history::replication_id) else {
                self.do_without_info();
                continue;
            };
            let (.., written_under, knows_run) = &answer;
            if written_under != id || !knows_run {
                self.adopt(lane)?;
            }
            if written_under == id {
                return Ok(span_and_found(answer));
            }
        }
        let message = "the Redis server's replication id keeps changing";
        Err(error(ErrorKind::Store, message))
    }

    /// Writes the server's replication id and run into the log, in a new epoch if need be.
    fn adopt(&self, lane: Lane) -> Result<(), Error> {
        // The script takes the request to the node that has the log.
        let request = self.request(&self.script, "changes", None, &[]);
        let ((), info): (_, Option<String>) =
            self.cluster.send(lane, &request.then_info("default"))?;
        let Some(server) = info.as_deref().and_then(history::describe) else {
            self.do_without_info();
            return Ok(());
        };
        let request = self.request(&self.script, "adopt", None, server.as_bytes());
        self.cluster.send(lane, &request)
    }

    fn do_without_info(&self) {
        if !self.lacks_info.swap(true, Relaxed) {
            tracing::warn!(
                target: "versioned_cache",
                "Redis refuses INFO or shows no replication id in it, so a restart from an old \
                 snapshot or a failover may go unnoticed and bring back invalidated results"
            );
        }
    }

    fn request<'a>(
        &self,
        script: &'a Lua,
        action: &str,
        since: Option<Position>,
        packed: &[u8],
    ) -> Request<'a> {
        let since = since.unwrap_or(Position::ABSENT);
        Request::script(script, &[&self.key])
            .with((action, random(), self.life))
            .with((since.epoch, since.sequence))
            .with((MAX_CHANGES, MAX_MARKS, packed))
    }
}

fn span_and_found<T>((epoch, sequence, floor, found, ..): Answer<T>) -> (Span, T) {
    let end = Position { epoch, sequence };
    (Span { end, floor }, found)
}
