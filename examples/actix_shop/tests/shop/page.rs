//! What a visitor sees.

use std::process::Command;

use crate::server::{Server, between};

#[test]
fn the_page_follows_its_own_tenants_writes_and_tells_its_hits() {
    let shop = Server::start(Command::new(env!("CARGO_BIN_EXE_actix-shop")).arg("127.0.0.1:0"));
    let check = |tenant: &str, verdict: &str, item: &str| {
        let page = shop.get(&format!("/shops/{tenant}"));
        let verdicts = between(&page, "report: ", " in ");
        assert!(verdicts[0].starts_with(verdict), "{verdicts:?}");
        assert_eq!(verdicts[1..], ["hit (session)"; 2]);
        assert_eq!(between(&page, "<li>", " cents"), [item; 3]);
    };
    shop.post("/shops/garden", "product=Rake&cents=5")
        .expect(303);
    check("garden", "miss (never computed)", "Rake: 5");
    shop.post("/shops/kitchen", "product=<b>&cents=7")
        .expect(303);
    check("kitchen", "miss (never computed)", "&lt;b&gt;: 7");
    shop.post("/shops/garden", "product=+&cents=1").expect(400);
    check("garden", "hit (memory)", "Rake: 5");
    shop.post("/shops/garden", "product=Rake&cents=6")
        .expect(303);
    check("garden", "miss (version changed", "Rake: 6");
}
