//! Sends each request to the server that has its keys. A lone server is a Cluster of one.
//!
//! The client library's Cluster connection reconnects to every node in turn within a request, so a
//! stopped node would hold up all keys. Here each node has a pool and a back-off of its own.

use std::{
    slice,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use cache_core::{Error, ErrorKind};
use redis::{FromRedisValue, Value};

use super::{
    node::{Node, Reply},
    request::{Request, Routed},
    url::{Endpoint, Target},
};
use crate::remote::{
    Patience,
    pool::{Dial, Lane, Pool},
};

const MAX_REDIRECTS: usize = 5;
/// How often the others are asked who has taken over from a node that is away.
const SURVEY_PAUSE: Duration = Duration::from_millis(250);

pub(super) type Server = Arc<Pool<Node>>;

pub(super) struct Cluster {
    /// The servers in the URL, at least one.
    seeds: Vec<Server>,
    patience: Patience,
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
    pub(super) fn new(target: Target, patience: Patience) -> Result<Self, Error> {
        let first = Node::new(target.first, target.certificates, patience.timeout)?;
        let others = target.others.iter().map(|other| first.sibling(other));
        let others = others.collect::<Result<Vec<_>, _>>()?;
        let nodes = [first].into_iter().chain(others);
        Ok(Self {
            seeds: nodes.map(|node| Pool::new(node, patience)).collect(),
            patience,
            map: Mutex::default(),
        })
    }

    pub(super) fn send<T: FromRedisValue>(
        &self,
        lane: Lane,
        request: &Request,
    ) -> Result<T, Error> {
        Ok(self.send_all(lane, slice::from_ref(request))?.remove(0))
    }

    /// Makes one round trip to each node that has some of the keys. It answers each request, in order.
    pub(super) fn send_all<T: FromRedisValue>(
        &self,
        lane: Lane,
        requests: &[Request],
    ) -> Result<Vec<T>, Error> {
        let mut answers: Vec<Option<T>> = requests.iter().map(|_| None).collect();
        let mut pending = Vec::new();
        for (place, request) in requests.iter().enumerate() {
            let asked = false;
            pending.push((self.owner(request.slot)?, place, Routed { request, asked }));
        }
        for _ in 0..MAX_REDIRECTS {
            pending.sort_by_key(|(server, place, _)| (Arc::as_ptr(server), *place));
            let (mut redirected, mut new_owner) = (Vec::new(), None);
            for group in pending.chunk_by(|a, b| Arc::ptr_eq(&a.0, &b.0)) {
                let (server, routed) = (&group[0].0, group.iter().map(|one| one.2));
                let replies = self.send_to(server, lane, &Vec::from_iter(routed))?;
                for (&(_, place, Routed { request, .. }), reply) in group.iter().zip(replies) {
                    let (to, asked) = match reply {
                        Reply::Answer(value) => {
                            answers[place] = Some(decode(server, value)?);
                            continue;
                        }
                        Reply::Forbidden(cause) => {
                            return Err(server.error(ErrorKind::Store, &cause));
                        }
                        Reply::Ask(to) => (self.server(server, &to)?, true),
                        Reply::Moved(to) => (
                            Arc::clone(new_owner.insert(self.server(server, &to)?)),
                            false,
                        ),
                    };
                    redirected.push((to, place, Routed { request, asked }));
                }
            }
            if redirected.is_empty() {
                return Ok(answers.into_iter().flatten().collect());
            }
            new_owner.map_or(Ok(()), |server| self.survey_from(&server))?;
            pending = redirected;
        }
        Err(pending[0]
            .0
            .error(ErrorKind::Store, "too many redirections"))
    }

    fn send_to(
        &self,
        server: &Server,
        lane: Lane,
        requests: &[Routed],
    ) -> Result<Vec<Reply>, Error> {
        let replies = server.run(lane, |link| server.dialer.send(link, requests));
        if replies.is_err() && server.is_away() && self.survey_is_due() {
            // For the next request's sake. This one has its own error to report.
            let _ = self.survey();
        }
        replies
    }

    pub(super) fn close_idle(&self) {
        let servers = distinct(self.seeds.iter().chain(&self.map().known));
        servers.iter().for_each(|server| server.close_idle());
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
            if outcome.is_ok() || started.elapsed() >= self.patience.timeout {
                break;
            }
        }
        outcome
    }

    fn survey_from(&self, source: &Server) -> Result<(), Error> {
        let (mut ranges, mut known) = (Vec::new(), Vec::new());
        let info: Option<String> = try_ask(source, &Request::command("INFO").with("cluster"))?.ok();
        let slots = Request::command("CLUSTER").with("SLOTS");
        let rows: Option<Vec<Vec<Value>>> = match info {
            Some(info) if info.contains("cluster_enabled:1") => Some(ask(source, &slots)?),
            Some(_) => None,
            // A lone server refuses this too.
            None => try_ask(source, &slots)?.ok(),
        };
        if let Some(rows) = rows {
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
        let server = Pool::new(node, self.patience);
        map.known.push(Arc::clone(&server));
        Ok(server)
    }

    fn map(&self) -> MutexGuard<'_, Map> {
        self.map.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Sends a request that has no keys.
pub(super) fn ask<T: FromRedisValue>(server: &Server, request: &Request) -> Result<T, Error> {
    try_ask(server, request)?.map_err(|cause| server.error(ErrorKind::Store, &cause))
}

/// The inner error says why the server forbids the request.
fn try_ask<T: FromRedisValue>(
    server: &Server,
    request: &Request,
) -> Result<Result<T, String>, Error> {
    let routed = [Routed {
        request,
        asked: false,
    }];
    match server
        .run(Lane::Work, |link| server.dialer.send(link, &routed))?
        .pop()
    {
        Some(Reply::Answer(value)) => decode(server, value).map(Ok),
        Some(Reply::Forbidden(cause)) => Ok(Err(cause)),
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
