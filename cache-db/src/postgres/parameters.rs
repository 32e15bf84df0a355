//! The parameters of a connection, under libpq's names: those that we use, pass over or refuse.

use std::collections::BTreeMap;

use crate::remote::refuse_stray_password;

/// Those that take effect or are refused, each with the variable that stands in for it.
pub(super) const USED: &[(&str, Option<&str>)] = &[
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("keepalives_retries", None),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("service", Some("PGSERVICE")),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
];

/// Those of libpq that make no difference to the store, and then those of other clients. None bears
/// on security. Any other name is refused, since it may be a misspelling of one that does.
const PASSED_OVER: &str = "
    client_encoding connect_timeout gssdelegation gsslib krbsrvname max_protocol_version
    min_protocol_version sslcompression sslpassword target_session_attrs

    charset checkout_timeout connection_limit currentschema default_query_exec_mode
    description_cache_capacity encoding max_connection_lifetime max_idle_connection_lifetime
    pgbouncer pool pool_health_check_period pool_max_conn_idle_time pool_max_conn_lifetime
    pool_max_conns pool_min_conns pool_size pool_timeout prepared_statement_cache_size
    prepared_statements preparethreshold reconnect rewritebatchedinserts schema serverversion
    socket_timeout statement-cache-capacity statement_cache_capacity statement_cache_size supa
    timezone";

/// Why a parameter wasn't taken.
pub(super) enum Refusal {
    UnknownName,
    BadValue(&'static str),
}

impl Refusal {
    pub(super) fn describe(&self, name: &str) -> String {
        match self {
            Self::UnknownName => format!("unknown parameter {name:?}"),
            Self::BadValue(cause) => (*cause).into(),
        }
    }
}

/// Values by name. Only a password may be other than UTF-8.
#[derive(Default)]
pub(super) struct Parameters(BTreeMap<&'static str, Vec<u8>>);

impl Parameters {
    /// Sets a parameter under any of its names, in place of an earlier value.
    pub(super) fn set(&mut self, name: &str, value: &[u8]) -> Result<(), Refusal> {
        let name = name.to_ascii_lowercase();
        let (name, value): (_, &[u8]) = match (&*name, value) {
            ("ssl", b"true") | ("requiressl", b"1") if self.requires_tls() => return Ok(()),
            ("ssl", b"true") | ("requiressl", b"1") => ("sslmode", b"require"),
            ("requiressl", b"0") => return Ok(()),
            ("applicationname", _) => ("application_name", value),
            ("keepalives_count", _) => ("keepalives_retries", value),
            ("ssl-mode", _) => ("sslmode", value),
            ("ssl-root-cert" | "ssl-ca", _) => ("sslrootcert", value),
            ("ssl-cert", _) => ("sslcert", value),
            ("ssl-key", _) => ("sslkey", value),
            other => other,
        };
        if name != "password" {
            let text =
                str::from_utf8(value).map_err(|_| Refusal::BadValue("a value isn't UTF-8"))?;
            refuse_stray_password(text).map_err(Refusal::BadValue)?;
        }
        if let Some((name, _)) = USED.iter().find(|(used, _)| *used == name) {
            self.0.insert(name, value.into());
        } else if !PASSED_OVER.split_whitespace().any(|other| other == name) {
            return Err(Refusal::UnknownName);
        }
        Ok(())
    }

    /// Takes from `defaults` whatever isn't set.
    pub(super) fn fill_from(&mut self, defaults: Self) {
        for (name, value) in defaults.0 {
            if self.bytes(name).is_none() {
                self.0.insert(name, value);
            }
        }
    }

    /// An empty value is none.
    pub(super) fn bytes(&self, name: &str) -> Option<&[u8]> {
        debug_assert!(USED.iter().any(|(used, _)| *used == name));
        self.0
            .get(name)
            .map(Vec::as_slice)
            .filter(|value| !value.is_empty())
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.bytes(name)?).ok()
    }

    pub(super) fn requires_tls(&self) -> bool {
        matches!(
            self.get("sslmode"),
            Some("require" | "verify-ca" | "verify-full")
        )
    }

    /// Refuses to go without a safeguard that was asked for, and that the client doesn't have.
    pub(super) fn check_safeguards(&self) -> Result<(), &'static str> {
        let other_than = |name, harmless: &[&str]| {
            self.get(name)
                .is_some_and(|value| !harmless.contains(&value))
        };
        // Channel binding is a part of SCRAM, so to require it is to require that.
        let scram: &[_] = match self.get("channel_binding") {
            Some("require") => &["scram-sha-256"],
            _ => &[],
        };
        if other_than("gssencmode", &["disable", "prefer"]) {
            Err("gssencmode (PGGSSENCMODE) can only be disable or prefer: encrypt with sslmode")
        } else if other_than("require_auth", scram) {
            Err(
                "require_auth (PGREQUIREAUTH) can only be scram-sha-256, with channel_binding=require",
            )
        } else if other_than("requirepeer", &[]) {
            Err("requirepeer (PGREQUIREPEER) isn't supported")
        } else if other_than("sslcertmode", &["allow", "disable"]) {
            Err("sslcertmode (PGSSLCERTMODE) can only be allow or disable")
        } else {
            Ok(())
        }
    }
}
