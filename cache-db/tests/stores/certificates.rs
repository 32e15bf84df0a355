//! PostgreSQL's certificates are accepted and refused as `psql` does, or the error names the cure.

use std::{fs, process::Command};

use tempfile::TempDir;

use crate::{
    child::connect_with,
    servers::{PostgresServer, Server, eventually},
    site::open,
    tls::assert_refused,
};

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// Files `NAME.crt` and `NAME.key`, and a server to show them.
struct Trial {
    folder: TempDir,
    server: PostgresServer,
}

impl Trial {
    fn new() -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
            server: PostgresServer::new(),
        }
    }

    fn openssl(&self, words: &str) -> Option<String> {
        let mut openssl = Command::new("openssl");
        let done = openssl
            .args(words.split_whitespace())
            .current_dir(&self.folder)
            .output()
            .unwrap();
        done.status
            .success()
            .then(|| String::from_utf8(done.stdout).unwrap())
    }

    /// A certificate of version 3, which is an issuer's and self-signed unless `options` say more.
    fn make(&self, name: &str, subject: &str, options: &str) {
        let files = format!("-keyout {name}.key -out {name}.crt");
        self.openssl(&format!(
            "req -x509 {NEW_KEY} {files} -subj /CN={subject} {options}"
        ))
        .unwrap();
    }

    /// As PostgreSQL's manual makes one. From OpenSSL 3.2 on, version 1 has to be asked for.
    fn make_version_1(&self, name: &str, subject: &str, issuer: &str, days: i32) {
        let new =
            format!("req -new -newkey rsa:2048 -nodes -keyout {name}.key -subj /CN={subject}");
        let sign = format!("-CA {issuer}.crt -CAkey {issuer}.key -days {days} -out {name}.crt");
        self.openssl(&format!("{new} -out request")).unwrap();
        self.openssl(&format!("req -x509v1 -config /dev/null -in request {sign}"))
            .or_else(|| self.openssl(&format!("x509 -req -in request {sign}")))
            .unwrap();
        assert!(
            self.openssl(&format!("x509 -text -in {name}.crt"))
                .unwrap()
                .contains("Version: 1")
        );
    }

    fn path(&self, file: &str) -> String {
        format!("{}/{file}", self.folder.path().display())
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    /// Restarts the server with the first certificate of `chain` as its own.
    fn serve(&self, chain: &[&str], settings: &str) {
        let certificates: String = chain
            .iter()
            .map(|name| self.read(&format!("{name}.crt")))
            .collect();
        self.server.write("data/server.crt", &certificates);
        self.server
            .write("data/server.key", &self.read(&format!("{}.key", chain[0])));
        self.server.write(
            "data/postgresql.auto.conf",
            &format!("ssl = on\n{settings}"),
        );
        self.server.stop();
        self.server.start();
    }

    /// The URL by the name `localhost`, with `mode` and the certificate `root`, unless that is empty.
    fn url(&self, mode: &str, root: &str) -> String {
        let url =
            self.server.url("postgres") + "?host=localhost&hostaddr=127.0.0.1&sslmode=" + mode;
        match root {
            "" => url,
            _ => format!("{url}&sslrootcert={}.crt", self.path(root)),
        }
    }

    fn psql_accepts(&self, url: &str) -> bool {
        let mut psql = Command::new("psql");
        psql.args(["-Xc", "SELECT", url])
            .env("HOME", self.folder.path());
        psql.output().unwrap().status.success()
    }

    #[track_caller]
    fn both_accept(&self, url: &str) {
        assert!(self.psql_accepts(url));
        open(url).create().unwrap();
    }

    #[track_caller]
    fn both_refuse(&self, url: &str, cause: &str) {
        assert!(!self.psql_accepts(url));
        assert_refused(url, cause);
    }

    #[track_caller]
    fn only_psql_accepts(&self, url: &str, cure: &str) {
        assert!(self.psql_accepts(url));
        assert_refused(url, cure);
    }
}

#[test]
#[ignore = "needs PostgreSQL's programs and openssl"]
fn self_signed() {
    let trial = Trial::new();
    trial.make("own", "localhost", "");
    trial.make("twin", "localhost", "");
    trial.serve(&["own"], "log_statement = all");
    for mode in ["require", "verify-ca", "verify-full"] {
        trial.both_accept(&trial.url(mode, "own"));
        trial.both_refuse(&trial.url(mode, "twin"), "self-signed");
    }
    // Also under TLS the store finds that it has its session alone, and names its statements.
    assert!(trial.server.log().contains("execute s"));
    let misnamed = |mode| trial.url(mode, "own").replace("localhost", "other");
    trial.both_accept(&misnamed("verify-ca"));
    trial.both_refuse(&misnamed("verify-full"), "use a host name that it has");

    // The common name counts only where no other name does.
    trial.make(
        "named",
        "localhost",
        "-addext subjectAltName=DNS:*.shop.test",
    );
    trial.serve(&["named"], "");
    let url = trial.url("verify-full", "named");
    trial.both_refuse(&url, "host name");
    trial.both_accept(&url.replace("localhost", "db.shop.test"));
    trial.both_refuse(&url.replace("localhost", "a.db.shop.test"), "host name");

    let (url, home) = (trial.url("verify-ca", ""), trial.path(""));
    let from = |root: &str| connect_with(&url, &[("HOME", &home), ("PGSSLROOTCERT", root)]);
    assert_eq!(from(&trial.path("named.crt")), "connected");
    assert!(from("").contains("self-signed"));
    fs::create_dir(trial.path(".postgresql")).unwrap();
    fs::copy(trial.path("named.crt"), trial.path(".postgresql/root.crt")).unwrap();
    assert_eq!(from(""), "connected");
}

#[test]
#[ignore = "needs PostgreSQL's programs and openssl"]
fn version_1() {
    let trial = Trial::new();
    trial.make("root", "issuer", "");
    trial.make("twin", "issuer", "");
    trial.make_version_1("server", "localhost", "root", 1);
    for version in ["TLSv1.2", "TLSv1.3"] {
        trial.serve(
            &["server"],
            &format!("ssl_max_protocol_version = '{version}'"),
        );
        trial.both_accept(&trial.url("prefer", ""));
        trial.both_accept(&(trial.url("require", "") + "&channel_binding=require"));
        trial.both_accept(&trial.url("verify-full", "root"));
    }
    let url = trial.url("verify-full", "root");
    trial.both_refuse(&url.replace("localhost", "other"), "host name");
    trial.both_refuse(&trial.url("verify-ca", "twin"), "X.509 v1");

    trial.make_version_1("client", "cache", "root", 1);
    trial.server.write("data/root.crt", &trial.read("root.crt"));
    let old = "ssl_ca_file = 'root.crt'\nssl_max_protocol_version = 'TLSv1.2'";
    let rules = trial
        .server
        .write("rules", "hostssl all all 127.0.0.1/32 cert");
    trial.serve(
        &["server"],
        &format!("{old}\nhba_file = '{}'", rules.display()),
    );
    let client = format!("{url}&sslcert={0}.crt&sslkey={0}.key", trial.path("client"));
    trial.both_accept(&client);
    trial.both_refuse(&url, "client certificate");
    trial.both_refuse(
        &format!("{client}&ssl_min_protocol_version=TLSv1.3"),
        "ProtocolVersion",
    );

    trial.make("leaf", "leaf", "-addext basicConstraints=CA:FALSE");
    trial.make(
        "limited",
        "limited",
        "-addext nameConstraints=permitted;DNS:shop.test",
    );
    for issuer in ["leaf", "limited"] {
        trial.make_version_1("server", "db.other.test", issuer, 1);
        trial.serve(&["server"], "");
        trial.both_refuse(&trial.url("verify-ca", issuer), "X.509 v1");
    }
    trial.make_version_1("server", "localhost", "root", 0);
    trial.serve(&["server"], "");
    eventually("it has expired", || open(&url).create().err());
    trial.both_refuse(&url, "Expired");
}

#[test]
#[ignore = "needs PostgreSQL's programs and openssl"]
fn what_rustls_cannot_accept_has_a_cure() {
    let trial = Trial::new();
    trial.make("root", "issuer", "");
    trial.make("middle", "localhost", "-CA root.crt -CAkey root.key");
    trial.serve(&["middle"], "");
    trial.only_psql_accepts(&trial.url("verify-full", "root"), "CA:FALSE");

    trial.make_version_1("server", "127.0.0.1", "middle", 1);
    trial.serve(&["server", "middle"], "");
    trial.only_psql_accepts(
        &trial.url("verify-ca", "root"),
        "direct issuer must be in sslrootcert",
    );
    fs::write(
        trial.path("both.crt"),
        trial.read("root.crt") + &trial.read("middle.crt"),
    )
    .unwrap();
    trial.both_accept(
        &trial
            .url("verify-full", "both")
            .replace("localhost", "127.0.0.1"),
    );

    trial.make("large", "localhost", "-pkeyopt ec_paramgen_curve:P-521");
    trial.serve(&["large"], "");
    trial.only_psql_accepts(&trial.url("require", ""), "P-256");
}
