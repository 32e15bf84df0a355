//! The PostgreSQL store takes the URLs, variables and files that libpq takes.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use versioned_cache::SqlStore;

use crate::{
    child::connect_with,
    servers::{Pooler, PostgresServer, Server, free_port},
    site::open,
};

const PASSWORD: &str = PostgresServer::PASSWORD;

#[test]
#[ignore = "needs PostgreSQL's programs and pgbouncer"]
fn the_urls_of_libpq_and_of_other_tools_reach_one_store() {
    let server = PostgresServer::new();
    let (url, port, closed) = (server.new_store("shop"), server.port, free_port());
    let pooler = Pooler::new(&server, 1);
    let (folder, socket) = (pooler.folder.to_str().unwrap(), pooler.port);
    let (login, escaped) = (
        format!("postgres://cache:{PASSWORD}@"),
        folder.replace('/', "%2F"),
    );
    let made = open(&url).changes(None).unwrap().position;
    for url in [
        format!("{login}/shop?host=127.0.0.1&port={port}"),
        format!("{login}?hostaddr=127.0.0.1&port={port}&dbname=sh%6Fp"),
        format!("{login}127.0.0.1/shop?port={port}"),
        format!("{login}127.0.0.1:{closed}/other?port={port}&dbname=shop"),
        format!("{login}/shop?host=127.0.0.1,127.0.0.1&port={closed},{port}"),
        format!("{login}[127.0.0.1]:{closed},localhost:{port}/shop?load_balance_hosts=random"),
        format!("postgresql:///shop?host=127.0.0.1&port={port}&user=cache&password={PASSWORD}"),
        format!("{login}/shop?host={folder}&port={socket}"),
        format!("{login}{escaped}:{socket}/shop?sslmode=require"),
        format!(
            "{url}?gssencmode=disable&client_encoding=LATIN1&connect_timeout=5&sslcompression=0"
        ),
        format!(
            "{url}?keepalives_count=3&target_session_attrs=primary&fallback_application_name=a"
        ),
        format!("{url}?schema=public&pgbouncer=true&statement-cache-capacity=0&connection_limit=1"),
    ] {
        assert_eq!(
            open(&url).changes(None).expect(&url).position,
            made,
            "{url}"
        );
    }
    for asks_for_tls in [
        "ssl=true",
        "ssl-mode=require",
        "requiressl=1",
        "SSLMode=require",
    ] {
        let error = open(&format!("{url}?{asks_for_tls}")).create().unwrap_err();
        assert!(error.to_string().contains("TLS"), "{error}");
    }
}

#[test]
fn a_safeguard_that_is_missing_or_misspelt_is_refused_by_name() {
    for parameter in [
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "requirepeer=postgres",
        "sslcertmode=require",
        "sslcrl=revoked.crl&sslmode=verify-full",
        "ssl_max_protocol_version=TLSv1.1",
        "sslmod=verify-full",
        "sslaccept=strict",
    ] {
        let url = format!("postgres://127.0.0.1:1/shop?{parameter}");
        let error = SqlStore::postgres(url).unwrap_err().to_string();
        assert!(
            error.contains(parameter.split('=').next().unwrap()),
            "{error}"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL's programs"]
fn variables_and_files_fill_in_what_the_url_leaves_open() {
    let (server, home) = (PostgresServer::new(), tempfile::tempdir().unwrap());
    let (url, port) = (server.new_store("shop"), server.port.to_string());
    let expect = |url: &str, variables: &[(&str, &str)], part: &str| {
        let own = [
            ("HOME", home.path().to_str().unwrap()),
            ("PGHOST", "127.0.0.1"),
            ("PGPORT", &port),
        ];
        let answer = connect_with(url, &[&own, variables].concat());
        assert!(answer.contains(part), "{url} {variables:?}: {answer}");
    };
    let write = |name: &str, text: &str, mode| {
        let path = home.path().join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        path.to_str().unwrap().to_owned()
    };

    let login = [
        ("PGUSER", "cache"),
        ("PGPASSWORD", PASSWORD),
        ("PGDATABASE", "shop"),
    ];
    expect("postgres://", &login, "connected");
    expect("postgres:///other", &login, "\"other\" does not exist");
    expect(
        &url,
        &[
            ("PGPORT", "1"),
            ("PGPASSWORD", "wrong"),
            ("PGSSLCERT", "/no/such/file"),
        ],
        "connected",
    );
    expect(
        &url,
        &[("PGOPTIONS", "-c default_transaction_read_only=on")],
        "takes no writes",
    );
    for demand in [
        ("PGSSLMODE", "verify-full"),
        ("PGREQUIRESSL", "1"),
        ("PGSSLROOTCERT", "system"),
    ] {
        expect(&url, &[demand], "server does not support TLS");
    }
    expect(
        &format!("{url}?sslmode=disable"),
        &[("PGSSLMODE", "require")],
        "connected",
    );
    expect(&url, &[("PGSSLMODE", "verify_full")], "PGSSLMODE");
    expect(&url, &[("PGGSSENCMODE", "require")], "PGGSSENCMODE");
    expect(&url, &[("PGCHANNELBINDING", "require")], "channel binding");

    let bare = "postgres://cache@/shop";
    expect(bare, &[], "password missing");
    let entries = format!(
        "# *:*:*:*:no\r\n*:*:other:*:no\r\n127.0.0.1:{port}:*:cache:\\{PASSWORD}\r\n*:*:*:*:no"
    );
    let file = write("passwords", &entries, 0o600);
    expect(&format!("{bare}?passfile={file}"), &[], "connected");
    expect(bare, &[("PGPASSFILE", &file)], "connected");
    write(".pgpass", &entries, 0o644);
    expect(bare, &[], "chmod 600");
    write(".pgpass", &entries, 0o600);
    expect(bare, &[], "connected");

    let services =
        "[shop]\n# Ours\nuser=cache\ndbname = shop\n\n[safe]\nuser=cache\nsslmode=require";
    write(".pg_service.conf", services, 0o644);
    expect(
        "postgres://?service=shop",
        &[("PGUSER", "other")],
        "connected",
    );
    expect(
        bare,
        &[("PGSERVICE", "safe")],
        "server does not support TLS",
    );
    expect(
        bare,
        &[("PGSERVICE", "absent"), ("PGSYSCONFDIR", "/no/such/folder")],
        "no service file",
    );
}
