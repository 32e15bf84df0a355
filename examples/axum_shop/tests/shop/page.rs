//! What one visitor sees.

use std::fs;

use crate::{
    server::{Server, between, send},
    shop::command,
};

fn verdicts(shop: &Server) -> Vec<String> {
    let page = shop.get("/shops/garden");
    let verdicts = between(&page, "report: ", " in ");
    verdicts.into_iter().map(String::from).collect()
}

#[test]
fn each_part_tells_whether_it_was_a_hit_and_why_not() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Server::start(&mut command(folder.path(), 50));
    let first = |verdict| [verdict, "hit (session)", "hit (session)"];
    assert_eq!(verdicts(&shop), first("miss (never computed)"));
    assert_eq!(verdicts(&shop), first("hit (memory)"));
    shop.set_price("kitchen", "Whisk", 1);
    assert_eq!(verdicts(&shop), first("hit (memory)"));
    shop.set_price("garden", "Rake", 1234);
    assert!(verdicts(&shop)[0].starts_with("miss (version changed"));
    assert_eq!(shop.reports_computed(), 2);

    let restarted = Server::start(&mut command(folder.path(), 50));
    assert_eq!(verdicts(&restarted), first("hit (store)"));
    assert!(
        restarted
            .get("/shops/garden")
            .contains("Rake</td><td>12.34")
    );
    assert_eq!(restarted.reports_computed(), 0);
}

#[test]
fn a_new_database_gets_nothing_from_an_old_ones_cache() {
    let folder = tempfile::tempdir().unwrap();
    for (database, cents) in [("old", 111), ("new", 222)] {
        let shop = Server::start(command(folder.path(), 5).args(["--database", database]));
        shop.set_price("garden", "Rake", cents);
        let expected = format!(r#""Rake","cents":{cents}"#);
        assert!(shop.get("/shops/garden/report").contains(&expected));
    }
}

#[test]
fn the_cached_handler_and_its_baseline_give_the_same_bytes_for_the_same_queries() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Server::start(&mut command(folder.path(), 50));
    let report = shop.get("/shops/garden/report");
    assert_eq!(shop.get("/shops/garden/baseline"), report);
    let before = shop.metric("shop_version_queries_total");
    for route in ["/shops/garden/report", "/shops/garden/baseline"] {
        assert_eq!(shop.get(route), report);
    }
    assert_eq!(shop.metric("shop_version_queries_total"), before + 4.0);
    let hits = r#"versioned_cache_hits_total{function="report_json",tier="memory"}"#;
    assert_eq!((shop.metric(hits), shop.reports_computed()), (2.0, 1));
}

#[test]
fn a_products_name_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Server::start(&mut command(folder.path(), 5));
    shop.set_price(
        "garden",
        "+<script>%26'); DROP TABLE products--%E5%AD%97+",
        5,
    );
    let cell = "<td>&lt;script&gt;&amp;'); DROP TABLE products--字</td>";
    assert!(shop.get("/shops/garden").contains(cell));
}

#[test]
fn bad_requests_are_told_why_and_change_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Server::start(&mut command(folder.path(), 5));
    let before = shop.get("/shops/garden/report");
    for (tenant, form, status, cause) in [
        ("garden", "product=+&cents=1", 400, "1 to 100 characters"),
        ("garden", "product=Rake&cents=-1", 400, "whole cents"),
        ("garden", "product=Rake&cents=100000001", 400, "whole cents"),
        ("garden", "product=Rake", 422, "cents"),
        ("attic", "product=Rake&cents=1", 404, "no shop \"attic\""),
    ] {
        let reply = shop.post(&format!("/shops/{tenant}/prices"), form);
        assert!(reply.expect(status).body.contains(cause), "{form}");
    }
    for path in ["/shops/%3Cb%3E", "/shops/%3Cb%3E/report"] {
        let reply = send(&shop.address, "GET", path, "").reply().expect(404);
        assert!(reply.head.contains("text/plain"));
    }
    assert_eq!(shop.get("/shops/garden/report"), before);
}

#[test]
fn a_file_that_is_no_database_is_named_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("shop.sqlite");
    fs::write(&file, "a shopping list").unwrap();
    let output = command(folder.path(), 5).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && error.starts_with("cannot open \"shop.sqlite\""));
    assert_eq!(fs::read_to_string(file).unwrap(), "a shopping list");
}
