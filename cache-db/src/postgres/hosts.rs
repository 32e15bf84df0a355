//! The hosts that may have the database, and trying one after another.

use std::{
    error::Error as _,
    net::{IpAddr, ToSocketAddrs},
    path::Path,
    sync::{Mutex, PoisonError},
};

use tokio_postgres::{
    Config,
    config::{LoadBalanceHosts, SslMode},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{environment::PasswordFile, parameters::Parameters, tls};
use crate::log::random;

const DEFAULT_PORT: u16 = 5432;
/// Where Linux distributions keep the server's socket, and where PostgreSQL itself does.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];
/// The parameters that the client library reads by itself.
const PASSED_ON: [&str; 8] = [
    "channel_binding",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "load_balance_hosts",
    "sslnegotiation",
    "tcp_user_timeout",
];

/// Where a store is and how to get in.
pub(super) struct Hosts {
    pub(super) label: String,
    pub(super) tls: MakeRustlsConnect,
    /// At least one.
    hosts: Vec<Host>,
    /// What they have in common.
    config: Config,
    passwords: PasswordFile,
    /// The host and address that worked last, so that a silent one costs only one time-out.
    latest: Mutex<(usize, Option<IpAddr>)>,
}

struct Host {
    /// A name, an address, or the folder of a Unix socket.
    name: String,
    address: Option<IpAddr>,
    port: u16,
}

impl Hosts {
    pub(super) fn new(parameters: Parameters) -> Result<Self, String> {
        parameters.check_safeguards()?;
        let hosts = list(&parameters)?;
        let (mode, tls) = tls::settings(&parameters)?;
        let mut config = login(&parameters)?;
        config.ssl_mode(mode);
        Ok(Self {
            label: format!("PostgreSQL at {}", hosts[0].label()),
            tls: MakeRustlsConnect::new(tls),
            hosts,
            config,
            passwords: PasswordFile::new(&parameters),
            latest: Mutex::default(),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.hosts.len()
    }

    pub(super) fn password(&self) -> Option<&str> {
        str::from_utf8(self.config.get_password()?).ok()
    }

    /// Gives `connect` one address at a time until it succeeds. The error has every host's cause.
    pub(super) fn try_each<T>(
        &self,
        connect: impl Fn(Config) -> Result<T, String>,
    ) -> Result<T, String> {
        let latest = || self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let (first, favourite) = match self.config.get_load_balance_hosts() {
            LoadBalanceHosts::Random => (random() as usize % self.count(), None),
            _ => *latest(),
        };
        let mut causes = vec![String::new(); self.count()];
        for index in (first..self.count()).chain(0..first) {
            let host = &self.hosts[index];
            let mut addresses = host.addresses().unwrap_or_else(|cause| {
                causes[index] = cause;
                Vec::new()
            });
            addresses.sort_by_key(|&address| address != favourite);
            for address in addresses {
                match self.try_one(host, address, &connect) {
                    Ok(connection) => {
                        *latest() = (index, address);
                        return Ok(connection);
                    }
                    Err(cause) if causes[index].contains(&cause) => {}
                    Err(cause) if causes[index].is_empty() => causes[index] = cause,
                    Err(cause) => causes[index] += &format!(", and {cause}"),
                }
            }
        }
        // The label names the first.
        for (cause, host) in causes.iter_mut().zip(&self.hosts).skip(1) {
            *cause = format!("at {}: {cause}", host.label());
        }
        Err(causes.join("; "))
    }

    fn try_one<T>(
        &self,
        host: &Host,
        address: Option<IpAddr>,
        connect: impl Fn(Config) -> Result<T, String>,
    ) -> Result<T, String> {
        let mut config = self.config.clone();
        config.host(&host.name).port(host.port);
        match address {
            Some(address) => config.hostaddr(address),
            // As in libpq: a Unix socket has no TLS, and needs none.
            None => config.ssl_mode(SslMode::Disable),
        };
        if config.get_password().is_some() {
            return connect(config);
        }
        let name = if host.name == default_host() {
            "localhost"
        } else {
            &host.name
        };
        let user = self.config.get_user().unwrap_or_default();
        let database = self.config.get_dbname().unwrap_or(user);
        match self
            .passwords
            .find([name, &host.port.to_string(), database, user])
        {
            Ok(None) => connect(config),
            Ok(Some(password)) => {
                config.password(password);
                connect(config)
            }
            Err(ignored) => connect(config).map_err(|cause| format!("{cause} ({ignored})")),
        }
    }
}

impl Host {
    fn label(&self) -> String {
        format!("{}:{}", self.name, self.port)
    }

    /// `None` stands for the Unix socket.
    fn addresses(&self) -> Result<Vec<Option<IpAddr>>, String> {
        if self.address.is_some() || self.name.starts_with('/') {
            return Ok(vec![self.address]);
        }
        let found = (&*self.name, self.port).to_socket_addrs();
        let found = found.map_err(|cause| cause.to_string())?;
        Ok(found.map(|socket| Some(socket.ip())).collect())
    }
}

fn list(parameters: &Parameters) -> Result<Vec<Host>, &'static str> {
    let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|name| {
        let items = parameters
            .get(name)
            .into_iter()
            .flat_map(|list| list.split(','));
        items.map(str::trim).collect::<Vec<_>>()
    });
    let count = names.len().max(addresses.len()).max(1);
    if ![0, count].contains(&names.len())
        || ![0, count].contains(&addresses.len())
        || ![0, 1, count].contains(&ports.len())
    {
        return Err("host, hostaddr and port are lists of different lengths");
    }
    let host = |index: usize| {
        let [name, address, port] = [
            names.get(index),
            addresses.get(index),
            ports.get(index).or(ports.first()),
        ]
        .map(|item| item.copied().filter(|item| !item.is_empty()));
        let is_folder = |name: &&str| name.starts_with('/');
        Ok(Host {
            name: name
                .filter(|name| address.is_none() || !is_folder(name))
                .or(address)
                .unwrap_or(default_host())
                .into(),
            address: (address.map(str::parse).transpose())
                .map_err(|_| "hostaddr is no IP address")?,
            port: (port.map_or(Ok(DEFAULT_PORT), str::parse))
                .map_err(|_| "a port is a number up to 65535")?,
        })
    };
    (0..count).map(host).collect()
}

fn default_host() -> &'static str {
    let mut folders = SOCKET_FOLDERS.into_iter();
    folders
        .find(|folder| cfg!(unix) && Path::new(folder).is_dir())
        .unwrap_or("localhost")
}

/// The settings that name no host and no TLS.
fn login(parameters: &Parameters) -> Result<Config, String> {
    let quoted = |name| {
        let value = parameters
            .get(name)?
            .replace('\\', "\\\\")
            .replace('\'', "\\'");
        Some(format!("{name}='{value}' "))
    };
    let text: String = PASSED_ON.into_iter().filter_map(quoted).collect();
    let mut config = (text.parse::<Config>()).map_err(|cause| {
        cause
            .source()
            .map_or(cause.to_string(), ToString::to_string)
    })?;
    let user = parameters.get("user").map(String::from);
    if let Some(user) = user.or_else(|| whoami::username().ok()) {
        config.user(user);
    }
    if let Some(password) = parameters.bytes("password") {
        config.password(password);
    }
    if let Some(database) = parameters.get("dbname") {
        config.dbname(database);
    }
    if let Some(options) = parameters.get("options") {
        config.options(options);
    }
    let name = parameters
        .get("application_name")
        .or(parameters.get("fallback_application_name"));
    config.application_name(name.unwrap_or("versioned-cache"));
    Ok(config)
}
