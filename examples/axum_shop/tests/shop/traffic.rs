//! Readers, writers and clients that hang up, all at once.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
};

use crate::{
    server::{Server, between, send},
    shop::{command, wait_until},
};

/// Each tenant's name, the product whose price is written, and one that only the other has.
const TENANTS: [(&str, &str, &str); 2] =
    [("garden", "Rake", "Whisk"), ("kitchen", "Whisk", "Rake")];
const WRITES: u64 = 40;
const READERS: usize = 6;

/// Reads a page or the JSON, and returns the price of the written product.
fn read(shop: &Server, tenant: usize, as_page: bool) -> u64 {
    let (name, own, foreign) = TENANTS[tenant];
    let route = if as_page { "" } else { "/report" };
    let text = shop.get(&format!("/shops/{name}{route}"));
    assert!(!text.contains(foreign), "another tenant's data: {text}");
    let price = if as_page {
        let totals = between(&text, "data-total-cents=\"", "\"");
        assert_eq!(totals, [totals[0]; 3], "the parts disagree");
        between(&text, &format!("<td>{own}</td><td>"), "<")[0].replace('.', "")
    } else {
        between(&text, &format!("\"{own}\",\"cents\":"), ",")[0].into()
    };
    price.parse().unwrap()
}

#[test]
fn responses_are_whole_current_and_the_tenants_own_for_one_query_of_each_version() {
    let folder = tempfile::tempdir().unwrap();
    let shop = &Server::start(&mut command(folder.path(), 200));
    for (name, product, _) in TENANTS {
        shop.set_price(name, product, 0);
    }
    let acknowledged = &[0, 0].map(AtomicU64::new);
    let requests = &AtomicU64::new(0);

    thread::scope(|threads| {
        let writers = [0, 1].map(|tenant| {
            threads.spawn(move || {
                let (name, product, _) = TENANTS[tenant];
                for cents in 1..=WRITES {
                    let seen = requests.load(SeqCst);
                    shop.set_price(name, product, cents);
                    acknowledged[tenant].store(cents, SeqCst);
                    // Leave time for hits on some versions, and none on others.
                    wait_until("readers go on", || {
                        requests.load(SeqCst) >= seen + cents % 8
                    });
                }
            })
        });
        let writers = std::sync::Arc::new(writers);
        for reader in 0..READERS {
            let writers = writers.clone();
            threads.spawn(move || {
                for turn in reader.. {
                    let last = writers.iter().all(|writer| writer.is_finished());
                    let at_least = acknowledged[turn % 2].load(SeqCst);
                    let cents = read(shop, turn % 2, turn % 3 > 0);
                    requests.fetch_add(1, SeqCst);
                    assert!(cents >= at_least, "{cents} after {at_least} was written");
                    if last {
                        break;
                    }
                }
            });
        }
    });

    let requests = requests.load(SeqCst);
    assert_eq!(
        shop.metric("shop_version_queries_total"),
        2.0 * requests as f64
    );
    assert!(shop.reports_computed() < requests, "nothing was shared");
}

#[test]
fn clients_that_hang_up_during_the_report_leave_nothing_stuck() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Server::start(&mut command(folder.path(), 10_000));
    let takeovers = r#"versioned_cache_takeovers_total{function="report"}"#;
    let mut cents = 0;
    // The report may end before the server notices, so go on until a run was really cut short.
    wait_until("a waiter has taken over", || {
        cents += 1;
        shop.set_price("garden", "Rake", cents);
        let computed = shop.reports_computed();
        let request = || send(&shop.address, "GET", "/shops/garden", "");
        let runner = request();
        wait_until("the report runs", || shop.reports_computed() > computed);
        let (impatient, patient) = ([request(), request()], request());
        let taken_over = shop.metric(takeovers);
        drop((runner, impatient));
        assert!(patient.reply().expect(200).body.contains("Rake"));
        assert_eq!(read(&shop, 0, true), cents);
        shop.metric(takeovers) > taken_over
    });
    let computed = shop.reports_computed();
    assert_eq!(read(&shop, 0, false), cents);
    assert_eq!(shop.reports_computed(), computed);
}
