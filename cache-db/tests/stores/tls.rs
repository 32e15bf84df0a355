//! Both kinds of server are reached over TLS, and one with the wrong certificate is refused.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::{
    sample::{at, put, value},
    servers::{PostgresServer, RedisServer, Server, free_port},
    site::open,
};

/// An issuer's `root`, and the `cert` and `key` that it gave to 127.0.0.1.
struct Certificates(TempDir);

impl Certificates {
    fn new() -> Self {
        let mut issuer = CertificateParams::default();
        issuer.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        issuer.distinguished_name.push(DnType::CommonName, "issuer");
        let issuer = CertifiedIssuer::self_signed(issuer, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let subject = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        let cert = subject.signed_by(&key, &issuer).unwrap();
        let files = Self(tempfile::tempdir().unwrap());
        for (name, text) in [
            ("root", issuer.pem()),
            ("cert", cert.pem()),
            ("key", key.serialize_pem()),
        ] {
            fs::write(files.path(name), text).unwrap();
        }
        files
    }

    fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.0.path().display())
    }

    fn of_client(&self) -> String {
        format!("sslcert={}&sslkey={}", self.path("cert"), self.path("key"))
    }
}

#[track_caller]
fn assert_works(url: &str) {
    let store = &*open(url);
    put(store, &at("t", "k"), url);
    assert_eq!(value(store, &at("t", "k")).unwrap(), url);
}

#[track_caller]
pub(crate) fn assert_refused(url: &str, cause: &str) {
    let error = open(url).create().unwrap_err().to_string();
    assert!(error.contains(cause), "{error}");
}

#[test]
#[ignore = "needs redis-server"]
fn redis() {
    let (own, foreign, port) = (
        Certificates::new(),
        Certificates::new(),
        free_port().to_string(),
    );
    let [root, cert, key] = ["root", "cert", "key"].map(|name| own.path(name));
    let _server = RedisServer::new(&[
        "--tls-port",
        &port,
        "--tls-ca-cert-file",
        &root,
        "--tls-cert-file",
        &cert,
        "--tls-key-file",
        &key,
    ]);
    let url = format!(
        "rediss://:{}@127.0.0.1:{port}?{}",
        RedisServer::PASSWORD,
        own.of_client()
    );
    assert_works(&format!("{url}&sslrootcert={root}"));
    assert_refused(
        &format!("{url}&sslrootcert={}", foreign.path("root")),
        "certificate",
    );
    assert_refused(&url, "certificate");
}

#[test]
#[ignore = "needs redis-server"]
fn redis_with_a_self_signed_certificate() {
    let mut subject = CertificateParams::new(["elsewhere".into()]).unwrap();
    subject.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let (files, key) = (Certificates::new(), KeyPair::generate().unwrap());
    fs::write(files.path("cert"), subject.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(files.path("key"), key.serialize_pem()).unwrap();
    let (port, cert, key) = (
        free_port().to_string(),
        files.path("cert"),
        files.path("key"),
    );
    let tls = ["--tls-port", &port, "--tls-auth-clients", "no"];
    let _server =
        RedisServer::new(&[tls, ["--tls-cert-file", &cert, "--tls-key-file", &key]].concat());
    let url = format!("rediss://:{}@127.0.0.1:{port}", RedisServer::PASSWORD);
    assert_refused(&url, "#insecure");
    assert_works(&format!("{url}?prefix=shop#insecure"));
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn postgres() {
    let (own, foreign, server) = (
        Certificates::new(),
        Certificates::new(),
        PostgresServer::new(),
    );
    let url = server.new_store("shop");
    assert_refused(&format!("{url}?sslmode=require"), "TLS");
    assert_refused(&format!("{url}?sslrootcert=system"), "TLS");
    for (name, file) in [
        ("root", "root.crt"),
        ("cert", "server.crt"),
        ("key", "server.key"),
    ] {
        server.write(
            &format!("data/{file}"),
            &fs::read_to_string(own.path(name)).unwrap(),
        );
    }
    server.write(
        "data/postgresql.auto.conf",
        "ssl = on\nssl_ca_file = 'root.crt'",
    );
    let rule = "hostssl all all 127.0.0.1/32 scram-sha-256 clientcert=verify-ca";
    server.write("data/pg_hba.conf", rule);
    server.stop();
    server.start();

    assert_refused(&url, "client certificate");
    let (url, root) = (format!("{url}?{}", own.of_client()), own.path("root"));
    assert_works(&url);
    assert_works(&format!("{url}&sslmode=require&channel_binding=require"));
    assert_works(&format!("{url}&sslmode=verify-full&sslrootcert={root}"));
    assert_refused(&format!("{url}&sslmode=disable"), "no encryption");
    assert_refused(&format!("{url}&sslmode=verify-full"), "certificate");
    assert_refused(
        &format!("{url}&sslrootcert={}", foreign.path("root")),
        "certificate",
    );
    let misnamed =
        url.replace("127.0.0.1", "localhost") + "&hostaddr=127.0.0.1&sslrootcert=" + &root;
    assert_works(&format!("{misnamed}&sslmode=verify-ca"));
    assert_refused(
        &format!("{misnamed}&sslmode=verify-full"),
        "not valid for name",
    );
}
