//! Reads a PostgreSQL URL as libpq does. No error quotes what may be a part of the password.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;

use super::parameters::{Parameters, Refusal};
use crate::remote::refuse_stray_password;

pub(super) fn parse(text: &str) -> Result<Parameters, String> {
    let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
    if !matches!(&*scheme.to_ascii_lowercase(), "postgres" | "postgresql") {
        return Err("it must begin with postgres:// or postgresql://".into());
    }
    let (login, rest) = rest.split_once('@').unwrap_or(("", rest));
    let is_query = |(_, tail): (&str, &str)| tail.contains('=');
    if rest.contains('@')
        || login.contains("password=")
        || login.split_once('?').is_some_and(is_query)
    {
        // Part of a password or of the parameters would be taken for the host, which errors show.
        return Err("write @ as %40, except before the host".into());
    }
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    refuse_stray_password(place)?;
    let (authority, database) = place.split_once('/').unwrap_or((place, ""));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = authority.split(',').map(host_and_port).unzip();

    let mut parameters = Parameters::default();
    let mut set = |name: &str, value: &str| {
        let value: Vec<u8> = percent_decode_str(value).collect();
        parameters
            .set(name, &value)
            .map_err(|refusal| match refusal {
                // The name may be the tail of a password with an ampersand in it.
                Refusal::UnknownName if query.to_ascii_lowercase().contains("password=") => {
                    "unknown parameter, or an & in the password that isn't written %26".into()
                }
                refusal => refusal.describe(name),
            })
    };
    set("user", user)?;
    set("password", password)?;
    set("host", &hosts.join(","))?;
    set("port", &ports.join(","))?;
    set("dbname", database)?;
    let mut lists: HashMap<&str, Vec<&str>> = HashMap::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').ok_or("a parameter has no value")?;
        if matches!(name, "host" | "hostaddr" | "port") {
            lists.entry(name).or_default().push(value);
        } else {
            set(&percent_decode_str(name).decode_utf8_lossy(), value)?;
        }
    }
    for (name, values) in lists {
        set(name, &values.join(","))?;
    }
    Ok(parameters)
}

/// Either may be empty. An IPv6 address is in brackets.
fn host_and_port(text: &str) -> (&str, &str) {
    match text.strip_prefix('[').and_then(|text| text.split_once(']')) {
        Some((host, port)) => (host, port.strip_prefix(':').unwrap_or(port)),
        None => text.split_once(':').unwrap_or((text, "")),
    }
}
