//! Requests to one Redis server, and what its errors mean.

use std::time::Duration;

use cache_core::{Error, ErrorKind};
use redis::{
    Client, Connection, ConnectionAddr, ConnectionInfo, RedisError, RedisResult, TlsCertificates,
    Value,
};
use rustls::crypto::CryptoProvider;

use super::{
    request::{Routed, exchange, is_forbidden},
    url::{Endpoint, endpoint, malformed},
};
use crate::remote::{
    crypto_provider,
    pool::{Dial, Fault},
    transfer_time,
};

pub(super) struct Node {
    client: Client,
    label: String,
    timeout: Duration,
}

impl Node {
    pub(super) fn new(
        info: ConnectionInfo,
        certificates: Option<TlsCertificates>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let label = format!("Redis at {}", info.addr());
        let tls = matches!(info.addr(), ConnectionAddr::TcpTls { .. });
        if tls && CryptoProvider::get_default().is_none() {
            // The client takes the process's provider, and panics if it has to choose among two.
            let _ = CryptoProvider::clone(&crypto_provider()).install_default();
        }
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let login = info.redis_settings().clone().set_skip_set_lib_name();
        let info = info.set_tcp_settings(tcp).set_redis_settings(login);
        let client = match certificates {
            Some(certificates) => Client::build_with_tls(info, certificates),
            None => Client::open(info),
        };
        Ok(Self {
            client: client.map_err(malformed)?,
            label,
            timeout,
        })
    }

    /// Another node of the same Cluster. An empty host means this node's.
    pub(super) fn sibling(&self, (host, port): &Endpoint) -> Result<Self, Error> {
        let info = self.client.get_connection_info();
        let mut address = info.addr().clone();
        match &mut address {
            ConnectionAddr::Tcp(own_host, own_port)
            | ConnectionAddr::TcpTls {
                host: own_host,
                port: own_port,
                ..
            } => {
                if !host.is_empty() {
                    own_host.clone_from(host);
                }
                *own_port = *port;
            }
            _ => address = ConnectionAddr::Tcp(host.clone(), *port),
        }
        Self::new(info.clone().set_addr(address), None, self.timeout)
    }

    pub(super) fn send(
        &self,
        connection: &mut Connection,
        requests: &[Routed],
    ) -> Result<Vec<Reply>, Fault> {
        let extra = transfer_time(requests.iter().map(|one| one.request.bytes()).sum());
        let mut send = || {
            if extra.is_zero() {
                return exchange(connection, requests);
            }
            limit(connection, self.timeout + extra)?;
            let answers = exchange(connection, requests)?;
            limit(connection, self.timeout).map(|()| answers)
        };
        let answers = send().map_err(|cause| match describe(&cause) {
            text if cause.is_timeout() => Fault::Away(text),
            text => Fault::Dropped(text),
        })?;
        answers.into_iter().map(sort).collect()
    }
}

impl Dial for Node {
    type Connection = Connection;

    fn dial(&self) -> Result<Connection, String> {
        let connect = || {
            let mut connection = self.client.get_connection_with_timeout(self.timeout)?;
            limit(&connection, self.timeout)?;
            redis::cmd("PING").exec(&mut connection)?;
            Ok(connection)
        };
        connect().map_err(|cause| describe(&cause))
    }

    fn label(&self) -> &str {
        &self.label
    }

    fn password(&self) -> Option<&str> {
        let login = self.client.get_connection_info().redis_settings();
        login.password()
    }
}

fn limit(connection: &Connection, timeout: Duration) -> RedisResult<()> {
    connection.set_read_timeout(Some(timeout))?;
    connection.set_write_timeout(Some(timeout))
}

pub(super) enum Reply {
    Answer(Value),
    /// The command is unknown, wrong or not allowed.
    Forbidden(String),
    /// The slot is now that node's.
    Moved(Endpoint),
    /// The slot is on its way to that node, which has these keys.
    Ask(Endpoint),
}

fn sort(result: RedisResult<Value>) -> Result<Reply, Fault> {
    let cause = match result {
        Ok(value) => return Ok(Reply::Answer(value)),
        Err(cause) => cause,
    };
    let other = cause.redirect_node().and_then(|(node, _)| endpoint(node));
    let text = describe(&cause);
    match (cause.code(), other) {
        (Some("MOVED"), Some(node)) => Ok(Reply::Moved(node)),
        (Some("ASK"), Some(node)) => Ok(Reply::Ask(node)),
        (Some("OOM"), _) => Err(Fault::Refused(ErrorKind::Full, text)),
        // After a failover the same name may lead to the new primary.
        (Some("READONLY" | "NOAUTH"), _) => Err(Fault::Dropped(text)),
        (Some("LOADING" | "BUSY" | "MASTERDOWN" | "CLUSTERDOWN"), _) => Err(Fault::Away(text)),
        _ if is_forbidden(&cause) => Ok(Reply::Forbidden(text)),
        (Some(_), _) => Err(Fault::Refused(ErrorKind::Store, text)),
        (None, _) => Err(Fault::Dropped(text)),
    }
}

fn describe(cause: &RedisError) -> String {
    if cause.is_timeout() {
        return "timed out waiting for an answer".into();
    }
    let text = cause.to_string();
    // The client library keeps only the text of a TLS error.
    if text.contains("invalid peer certificate") {
        return text
            + ": give its issuer as sslrootcert, or end the URL with #insecure to accept any";
    }
    text
}
