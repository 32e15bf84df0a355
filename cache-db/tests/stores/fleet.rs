//! Through the public API: no fault of a server revives a result or makes a function fail.

use std::time::Duration;

use crate::{
    child::Child,
    servers::{RedisServer, eventually},
    site::{GENEROUS, Site},
};

on_every_server! {
    a_memory_hit_makes_no_network_call,
    dropped_connections_lose_no_invalidation,
    a_stalled_server_ends_the_trust_in_memory,
    a_process_may_opt_to_keep_serving,
    a_failed_invalidation_is_delivered_later,
    a_program_starts_while_the_server_is_down,
    a_server_that_goes_back_in_time_revives_nothing,
}

const BRIEF: Duration = Duration::from_millis(300);

/// Waits until the child has `item a` in memory and trusts it.
fn warm(child: &Child, source: &str) {
    child.expect_soon(&format!("item a {source}"), source);
}

fn a_memory_hit_makes_no_network_call(site: &Site) {
    let hour = Duration::from_secs(3600);
    let child = Child::at(&site.location, hour, Some(hour));
    child.expect("page a 1", "1/a:1 (ran item, price, page)");
    // Any request would now hang for longer than the child is given to answer.
    site.server().pause();
    (0..100).for_each(|_| child.expect("page a 2", "1/a:1"));
    site.server().resume();
}

fn dropped_connections_lose_no_invalidation(site: &Site) {
    let (reader, writer) = (Child::on(site), Child::on(site));
    reader.expect("item a old", "old (ran item)");
    writer.expect("item b kept", "kept (ran item)");
    site.server().drop_connections();
    writer.expect("invalidate a", "done");
    site.server().drop_connections();
    reader.expect_soon("item a new", "new");
    reader.expect_soon("item b new", "kept");
}

fn a_stalled_server_ends_the_trust_in_memory(site: &Site) {
    let child = Child::at(&site.location, BRIEF, Some(BRIEF));
    warm(&child, "old");
    site.server().pause();
    child.expect_soon("item a unproven", "unproven (ran item)");
    child.expect("item a again", "again (ran item)");
    child.expect("async b 1", "1/1 (ran fetched, item)");
    child.expect("invalidate a", "Store error");
    site.server().resume();
    warm(&child, "new");
}

fn a_process_may_opt_to_keep_serving(site: &Site) {
    let (opted, default) = (
        Child::at(&site.location, BRIEF, None),
        Child::at(&site.location, BRIEF, Some(BRIEF)),
    );
    opted.expect_soon("invalidate b", "done");
    warm(&opted, "old");
    warm(&default, "old");
    site.server().pause();
    default.expect_soon("item a new", "new (ran item)");
    opted.expect("item a new", "old");
    opted.expect("invalidate a", "Store error");
    opted.expect("item a new", "new (ran item)");
    site.server().resume();
}

fn a_failed_invalidation_is_delivered_later(site: &Site) {
    let (writer, reader) = (Child::on(site), Child::at(&site.location, GENEROUS, None));
    writer.expect("item a old", "old (ran item)");
    reader.expect("item a new", "old");
    reader.expect("unstored b kept", "kept (ran unstored)");
    // Unlike a restart this keeps the epoch, and unlike a stall it leaves no request on its way.
    site.server().lock_out();
    writer.expect("invalidate a", "Store error");
    writer.expect("item a own", "own (ran item)");
    reader.expect("item a new", "old");
    site.server().let_in();
    reader.expect_soon("item a new", "new");
    reader.expect("unstored b new", "kept");
}

fn a_program_starts_while_the_server_is_down(site: &Site) {
    site.server().stop();
    let child = Child::on(site);
    child.expect("item a 1", "1 (ran item)");
    child.expect("item a 2", "2 (ran item)");
    site.server().start();
    warm(&child, "3");
    eventually("what it stores is found", || {
        child.expect_soon("invalidate b", "done");
        child.ask("item b stored");
        (Child::on(site).ask("item b other") == "stored").then_some(())
    });
}

fn a_server_that_goes_back_in_time_revives_nothing(site: &Site) {
    Child::on(site).expect("item a old", "old (ran item)");
    site.server().stop();
    site.server().start();
    let live = Child::on(site);
    warm(&live, "old");
    live.signal("STOP");
    Child::on(site).expect("invalidate a", "done");
    site.server().crash();
    site.server().start();
    Child::on(site).expect("item a new", "new (ran item)");
    live.signal("CONT");
    live.expect_soon("item a new", "new");
}

#[test]
#[ignore = "needs redis-server"]
fn a_flushed_or_trimmed_redis_revives_nothing() {
    let server = RedisServer::new(&[]);
    let start = || Child::at(&server.url(), GENEROUS, Some(GENEROUS));
    let trim = ["ZREMRANGEBYSCORE", "vcache:1:{log}", "0", "+inf"];
    for fault in [&["FLUSHALL"][..], &["DEL", trim[1]], &trim] {
        start().expect("invalidate a", "done");
        let live = start();
        live.expect("item a old", "old (ran item)");
        // It must not hear of the invalidation before the fault has wiped that out.
        live.signal("STOP");
        start().expect("invalidate a", "done");
        server.command(fault);
        start().expect("item a new", "new (ran item)");
        live.signal("CONT");
        live.expect_soon("item a newer", "new");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn eviction_from_redis_revives_nothing() {
    let server = RedisServer::new(&["--maxmemory", "3mb", "--maxmemory-policy", "allkeys-lru"]);
    let start = || Child::at(&server.url(), GENEROUS, Some(GENEROUS));
    let (writer, old) = (start(), "old".repeat(10_000));
    for key in 0..200 {
        writer.expect(&format!("item {key} {old}"), &format!("{old} (ran item)"));
        writer.expect(&format!("invalidate {key}"), "done");
    }
    assert!(server.figure("evicted_keys") > 0);
    let reader = start();
    for key in (0..200).rev() {
        reader.expect(&format!("item {key} new"), "new (ran item)");
    }
}
