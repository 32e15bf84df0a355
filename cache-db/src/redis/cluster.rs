//! Sends each request to the server that has its keys. A lone server is a Cluster of one.
//!
//! The client library's Cluster connection reconnects to every node in turn within a request, so a
//! stopped node would hold up all keys. Here each node has a pool and a back-off of its own.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use cache_core::{Error, ErrorKind};
use redis::{FromRedisValue, Value};

use super::{
    keys::slot,
    node::{Node, Reply, Request},
    url::{Endpoint, Target},
};
use crate::remote::pool::{Dial, Lane, Pool};

const MAX_REDIRECTS: usize = 5;
/// How often the others are asked who has taken over from a node that is away.
const SURVEY_PAUSE: Duration = Duration::from_millis(250);

pub(super) type Server = Arc<Pool<Node>>;

pub(super) struct Cluster {
    /// The servers in the URL, at least one.
    seeds: Vec<Server>,
    timeout: Duration,
    map: Mutex<Map>,
}

#[derive(Default)]
struct Map {
    /// The first and last slot of each range, and its primary. Empty until the first survey.
    ranges: Vec<(u16, u16, Server)>,
    /// Primaries, replicas and the targets of redirections.
    known: Vec<Server>,
    surveyed: Option<Instant>,
}

impl Cluster {
    pub(super) fn new(target: Target, timeout: Duration) -> Result<Self, Error> {
        let first = Node::new(target.first, target.certificates, timeout)?;
        let others = target.others.iter().map(|other| first.sibling(other));
        let others = others.collect::<Result<Vec<_>, _>>()?;
        let nodes = [first].into_iter().chain(others);
        Ok(Self {
            seeds: nodes.map(|node| Pool::new(node, timeout)).collect(),
            timeout,
            map: Mutex::default(),
        })
    }

    /// Sends a request whose keys are all in the slot of `key`.
    pub(super) fn send<T: FromRedisValue>(
        &self,
        lane: Lane,
        key: &str,
        request: &Request,
    ) -> Result<T, Error> {
        let slot = slot(key);
        let (mut server, mut asked) = (self.owner(slot)?, false);
        for _ in 0..MAX_REDIRECTS {
            match server.run(lane, |link| server.dialer.send(link, request, asked)) {
                Ok(Reply::Answer(value)) => return decode(&server, value),
                Ok(Reply::Ask(to)) => (server, asked) = (self.server(&server, &to)?, true),
                Ok(Reply::Moved(to)) => {
                    (server, asked) = (self.server(&server, &to)?, false);
                    self.survey_from(&server)?;
                }
                Err(cause) => {
                    if server.is_away() && self.survey_is_due() {
                        // For the next request's sake. This one has its own error to report.
                        let _ = self.survey();
                    }
                    return Err(cause);
                }
            }
        }
        Err(server.error(ErrorKind::Store, "too many redirections"))
    }

    /// The servers that hold keys, as of now.
    pub(super) fn primaries(&self) -> Result<Vec<Server>, Error> {
        self.survey()?;
        let map = self.map();
        Ok(distinct(map.ranges.iter().map(|(.., server)| server)))
    }

    fn owner(&self, slot: u16) -> Result<Server, Error> {
        if self.map().ranges.is_empty() {
            self.survey()?;
        }
        let map = self.map();
        let mut ranges = map.ranges.iter();
        let range = ranges.find(|(first, last, _)| (*first..=*last).contains(&slot));
        // For a slot that had no owner, any node knows whether it has one by now.
        Ok(Arc::clone(range.map_or(&self.seeds[0], |range| &range.2)))
    }

    fn survey_is_due(&self) -> bool {
        let mut map = self.map();
        let due = map.surveyed.is_none_or(|at| at.elapsed() > SURVEY_PAUSE);
        if due {
            map.surveyed = Some(Instant::now());
        }
        due && map.known.len() + self.seeds.len() > 1
    }

    /// Learns who has which slots from the first server that answers.
    fn survey(&self) -> Result<(), Error> {
        let mut servers = distinct(self.seeds.iter().chain(&self.map().known));
        servers.sort_by_cached_key(|server| server.is_away());
        let started = Instant::now();
        let mut outcome = Ok(());
        for server in &servers {
            outcome = self.survey_from(server);
            if outcome.is_ok() || started.elapsed() >= self.timeout {
                break;
            }
        }
        outcome
    }

    fn survey_from(&self, source: &Server) -> Result<(), Error> {
        let (mut ranges, mut known) = (Vec::new(), Vec::new());
        let info: String = ask(source, &Request::command("INFO").with("cluster"))?;
        if info.contains("cluster_enabled:1") {
            let rows: Vec<Vec<Value>> = ask(source, &Request::command("CLUSTER").with("SLOTS"))?;
            for row in rows {
                let mut fields = row.into_iter();
                let mut bound = || decode(source, fields.next().unwrap_or(Value::Nil));
                let (first, last) = (bound()?, bound()?);
                // The primary comes first, then its replicas.
                for (rank, node) in fields.enumerate() {
                    let server = self.server(source, &listed_endpoint(source, node)?)?;
                    if rank == 0 {
                        ranges.push((first, last, Arc::clone(&server)));
                    }
                    known.push(server);
                }
            }
        } else {
            ranges.push((0, u16::MAX, Arc::clone(source)));
        }
        let mut map = self.map();
        (map.ranges, map.known) = (ranges, distinct(&known));
        Ok(())
    }

    /// The pool for an address that `source` has named.
    fn server(&self, source: &Server, endpoint: &Endpoint) -> Result<Server, Error> {
        let node = source.dialer.sibling(endpoint)?;
        let mut map = self.map();
        let mut servers = self.seeds.iter().chain(&map.known);
        if let Some(server) = servers.find(|server| server.dialer.label() == node.label()) {
            return Ok(Arc::clone(server));
        }
        let server = Pool::new(node, self.timeout);
        map.known.push(Arc::clone(&server));
        Ok(server)
    }

    fn map(&self) -> MutexGuard<'_, Map> {
        self.map.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Sends a request that has no keys.
pub(super) fn ask<T: FromRedisValue>(server: &Server, request: &Request) -> Result<T, Error> {
    match server.run(Lane::Work, |link| server.dialer.send(link, request, false))? {
        Reply::Answer(value) => decode(server, value),
        _ => Err(server.error(ErrorKind::Store, "unexpected redirection")),
    }
}

fn decode<T: FromRedisValue>(server: &Server, value: Value) -> Result<T, Error> {
    // The cause would quote the answer, which may be somebody's data.
    T::from_redis_value(value).map_err(|_| server.error(ErrorKind::Store, "unexpected answer"))
}

fn listed_endpoint(source: &Server, node: Value) -> Result<Endpoint, Error> {
    let mut fields: Vec<Value> = decode(source, node)?;
    fields.truncate(2);
    let (host, port): (Option<String>, u16) = decode(source, Value::Array(fields))?;
    Ok((host.unwrap_or_default(), port))
}

fn distinct<'a>(servers: impl IntoIterator<Item = &'a Server>) -> Vec<Server> {
    let mut kept: Vec<Server> = Vec::new();
    for server in servers {
        if !kept
            .iter()
            .any(|other| other.dialer.label() == server.dialer.label())
        {
            kept.push(Arc::clone(server));
        }
    }
    kept
}
