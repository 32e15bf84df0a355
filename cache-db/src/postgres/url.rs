//! Reads a PostgreSQL URL.

use std::{error::Error as _, fmt::Display};

use cache_core::Error;
use percent_encoding::percent_decode_str;
use tokio_postgres::{
    Config,
    config::{Host, SslMode},
};

use super::tls::{Check, SYSTEM_ROOTS, Tls};
use crate::remote::{invalid, refuse_stray_password};

const DEFAULT_PORT: u16 = 5432;

/// Where a store is and how to get in.
pub(super) struct Target {
    pub(super) config: Config,
    pub(super) tls: rustls::ClientConfig,
    pub(super) label: String,
}

pub(super) fn parse(text: &str) -> Result<Target, Error> {
    let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
    if !matches!(&*scheme.to_ascii_lowercase(), "postgres" | "postgresql") {
        return Err(malformed("it must begin with postgres:// or postgresql://"));
    }
    let (login, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
    let is_query = |(_, tail): (&str, &str)| tail.contains('=');
    if rest.contains('@')
        || login.contains("password=")
        || login.split_once('?').is_some_and(is_query)
    {
        // Part of a password or of the parameters would be taken for the host, which errors show.
        return Err(malformed("write @ as %40, except before the host"));
    }
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    refuse_stray_password(place).map_err(malformed)?;

    // The client library knows neither certificates nor the modes that verify them.
    let (mut tls, mut mode, mut passed_on) = (Tls::default(), None, Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let value = percent_decode_str(value).decode_utf8().map_err(malformed)?;
        if name != "password" {
            refuse_stray_password(&value).map_err(malformed)?;
        }
        match name {
            "sslmode" => {
                let (given, check) = ssl_mode(&value)?;
                (mode, tls.check) = (Some(given), check);
            }
            "sslrootcert" => tls.roots = Some(value.into()),
            "sslcert" => tls.certificate = Some(value.into()),
            "sslkey" => tls.key = Some(value.into()),
            _ => passed_on.push(pair),
        }
    }
    let url = format!("postgres://{login}{place}?{}", passed_on.join("&"));
    let mut config = url
        .parse::<Config>()
        .map_err(|cause| match cause.source() {
            // An unknown name may be the tail of a password with an ampersand in it.
            Some(detail) if !query.contains("password=") => malformed(detail),
            _ => malformed(cause),
        })?;
    config.ssl_mode(match (mode, tls.roots.as_deref()) {
        // As in libpq, asking for the system's issuers rules out a connection without TLS.
        (None | Some(SslMode::Require), Some(SYSTEM_ROOTS)) => SslMode::Require,
        (Some(_), Some(SYSTEM_ROOTS)) => {
            return Err(malformed("sslrootcert=system needs sslmode=verify-full"));
        }
        (mode, _) => mode.unwrap_or(SslMode::Prefer),
    });
    if config.get_application_name().is_none() {
        config.application_name("versioned-cache");
    }
    Ok(Target {
        label: label(&config).ok_or_else(|| malformed("it names no host"))?,
        tls: tls.config().map_err(malformed)?,
        config,
    })
}

fn ssl_mode(name: &str) -> Result<(SslMode, Check), Error> {
    match name {
        "disable" => Ok((SslMode::Disable, Check::Nothing)),
        "allow" | "prefer" => Ok((SslMode::Prefer, Check::Nothing)),
        "require" => Ok((SslMode::Require, Check::Nothing)),
        "verify-ca" => Ok((SslMode::Require, Check::Issuer)),
        "verify-full" => Ok((SslMode::Require, Check::IssuerAndName)),
        _ => Err(malformed(
            "sslmode is disable, prefer, require, verify-ca or verify-full",
        )),
    }
}

fn label(config: &Config) -> Option<String> {
    let host = match config.get_hosts().first() {
        Some(Host::Tcp(name)) if !name.is_empty() => name.clone(),
        #[cfg(unix)]
        Some(Host::Unix(folder)) => folder.display().to_string(),
        _ => config.get_hostaddrs().first()?.to_string(),
    };
    let port = config.get_ports().first().unwrap_or(&DEFAULT_PORT);
    Some(format!("PostgreSQL at {host}:{port}"))
}

fn malformed(cause: impl Display) -> Error {
    invalid(format_args!("malformed PostgreSQL URL: {cause}"))
}
