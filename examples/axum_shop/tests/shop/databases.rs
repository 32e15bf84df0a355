//! The shop on each kind of database, with writes that it is never told of.

use std::process::Command;

use crate::{
    server::{Server, between, send},
    servers::{PostgresServer, psql},
    shop::command,
};

/// Ids 1 to 6 are the garden's, and 7 is the kitchen's.
fn check_batches(shop: &Server, run: impl Fn(&str)) {
    let ask = |ids: &str| {
        let json = shop.get(&format!("/shops/garden/prices/{ids}"));
        let counts =
            ["shop_price_queries_total", "shop_prices_queried_total"].map(|it| shop.metric(it));
        (between(&json, "\"cents\":", "}").join(" "), counts)
    };
    assert_eq!(ask("1,3,1,7"), ("2900 650".into(), [1.0, 3.0]));
    assert_eq!(ask("7,%203"), ("650".into(), [1.0, 3.0]));
    assert_eq!(ask("1,3,4"), ("2900 650 2400".into(), [2.0, 4.0]));
    run("UPDATE products SET cents = 9 WHERE id = 3");
    assert_eq!(ask("1,3,4"), ("2900 9 2400".into(), [3.0, 7.0]));
    send(&shop.address, "GET", "/shops/garden/prices/1,x", "")
        .reply()
        .expect(400);
}

fn check_writes_from_outside(shop: &Server, run: impl Fn(&str)) {
    let check = |part: &str, reports| {
        let report = shop.get("/shops/garden/report");
        assert!(report.contains(part), "no {part} in {report}");
        assert_eq!(shop.reports_computed(), reports);
    };
    check(r#""Rake","cents":1850"#, 1);
    run("UPDATE products SET cents = 1 WHERE name = 'Whisk'");
    check(r#""Rake","cents":1850"#, 1);
    run("UPDATE products SET cents = 7 WHERE name = 'Rake'");
    check(r#""Rake","cents":7"#, 2);
    run("DELETE FROM order_lines");
    check(r#""Rake","cents":7,"sold":0"#, 3);
    shop.set_price("garden", "Trowel", 5);
    check(r#""Trowel","cents":5"#, 4);

    check_batches(shop, &run);

    assert!(!shop.get("/").contains("attic"));
    run("UPDATE products SET tenant = 'attic' WHERE tenant = 'garden'");
    assert!(shop.get("/").contains("attic"));
    send(&shop.address, "GET", "/shops/garden", "")
        .reply()
        .expect(404);
}

#[test]
fn a_change_by_sqlite3_shows_on_the_next_request() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Server::start(&mut command(folder.path(), 50));
    check_writes_from_outside(&shop, |sql| {
        let mut shell = Command::new("sqlite3");
        let done = shell
            .arg(folder.path().join("shop.sqlite"))
            .arg(sql)
            .status();
        assert!(done.expect("sqlite3 should be installed").success());
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_change_by_psql_shows_on_the_next_request() {
    let (folder, server) = (tempfile::tempdir().unwrap(), PostgresServer::new());
    let url = server.url("postgres");
    let shop = Server::start(command(folder.path(), 50).env("SHOP_DATABASE", &url));
    check_writes_from_outside(&shop, |sql| drop(psql(&url, sql)));
    send(&shop.address, "GET", "/shops/a%00", "")
        .reply()
        .expect(400);

    let refused = command(folder.path(), 5)
        .args(["--database", &server.url("missing")])
        .output();
    let error = String::from_utf8(refused.unwrap().stderr).unwrap();
    assert!(
        error.contains("\"missing\"") && !error.contains(PostgresServer::PASSWORD),
        "{error}"
    );
}
