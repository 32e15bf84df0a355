//! Reads a Redis URL.

use std::fs;

use cache_core::Error;
use redis::{ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, TlsCertificates};
use url::Url;

use crate::remote::{invalid, refuse_stray_password};

/// A host and a port.
pub(super) type Endpoint = (String, u16);

/// Where a store is and how to get in.
pub(super) struct Target {
    pub(super) first: ConnectionInfo,
    /// More nodes of a Cluster, for when the first is down.
    pub(super) others: Vec<Endpoint>,
    pub(super) certificates: Option<TlsCertificates>,
    pub(super) prefix: Option<String>,
}

pub(super) fn parse(text: &str) -> Result<Target, Error> {
    let url = Url::parse(text.trim()).map_err(malformed)?;
    let insecure = url.fragment() == Some("insecure");
    if url.fragment().is_some() && !insecure {
        return Err(malformed("write # as %23, except in a final #insecure"));
    }
    refuse_stray_password(url.host_str().unwrap_or_default()).map_err(malformed)?;
    refuse_stray_password(url.path()).map_err(malformed)?;
    let (mut others, mut prefix) = (Vec::new(), None);
    let (mut root_cert, mut client_cert, mut client_key) = (None, None, None);
    for (name, value) in url.query_pairs() {
        if name != "pass" {
            refuse_stray_password(&value).map_err(malformed)?;
        }
        let read = || {
            let file = fs::read(&*value);
            file.map_err(|cause| malformed(format_args!("cannot read {name}: {cause}")))
        };
        match &*name {
            "prefix" => prefix = Some(value.to_string()),
            "node" => others.push(endpoint(&value).ok_or_else(|| malformed("node is host:port"))?),
            "sslrootcert" => root_cert = Some(read()?),
            "sslcert" => client_cert = Some(read()?),
            "sslkey" => client_key = Some(read()?),
            // The client library reads these, the first three for a Unix socket only.
            "db" | "user" | "pass" if url.scheme().ends_with("unix") => {}
            "protocol" => {}
            _ => {
                let known = "the parameters are prefix, node, sslrootcert, sslcert and sslkey";
                return Err(malformed(known));
            }
        }
    }
    let client_tls = match (client_cert, client_key) {
        (Some(client_cert), Some(client_key)) => Some(ClientTlsConfig {
            client_cert,
            client_key,
        }),
        (None, None) => None,
        _ => return Err(malformed("sslcert and sslkey go together")),
    };
    if insecure && root_cert.is_some() {
        return Err(malformed(
            "#insecure checks no certificate, so it rules out sslrootcert",
        ));
    }
    let certificates = (root_cert.is_some() || client_tls.is_some()).then_some(TlsCertificates {
        client_tls,
        root_cert,
    });
    let first = url.into_connection_info().map_err(malformed)?;
    if (certificates.is_some() || insecure)
        && !matches!(first.addr(), ConnectionAddr::TcpTls { .. })
    {
        return Err(malformed(
            "certificates and #insecure need the scheme rediss://",
        ));
    }
    Ok(Target {
        first,
        others,
        certificates,
        prefix,
    })
}

/// Reads `host:port`, where an IPv6 host may be in brackets.
pub(super) fn endpoint(text: &str) -> Option<Endpoint> {
    let (host, port) = text.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']).into(), port.parse().ok()?))
}

pub(super) fn malformed(cause: impl std::fmt::Display) -> Error {
    invalid(format_args!("malformed Redis URL: {cause}"))
}
