//! Conformance through the public API: real processes share results, invalidations and runs.

use crate::{child::Child, site::Site};

on_every_store! {
    a_result_outlives_its_process,
    async_and_sync_calls_work_inside_a_runtime,
    the_graph_outlives_its_process,
    a_tracked_file_is_checked_by_the_next_process,
    an_invalidation_reaches_a_live_process,
    a_run_that_was_overtaken_is_not_current,
    many_processes_share_one_run,
    a_waiter_takes_over_from_a_killed_process,
}

fn a_result_outlives_its_process(site: &Site) {
    Child::on(site).expect("item a first", "first (ran item)");
    let second = Child::on(site);
    second.expect("item a second", "first");
    second.expect("item b second", "second (ran item)");
}

fn async_and_sync_calls_work_inside_a_runtime(site: &Site) {
    Child::on(site).expect("async a 1", "1/1 (ran fetched, item)");
    let second = Child::on(site);
    second.expect("async a 2", "1/1");
    second.expect("invalidate a", "done");
    second.expect("async a 3", "3/3 (ran fetched, item)");
}

fn the_graph_outlives_its_process(site: &Site) {
    Child::on(site).expect("page a 1", "1/a:1 (ran item, price, page)");
    Child::on(site).expect("invalidate b", "done");
    Child::on(site).expect("page a 2", "1/a:1");
    Child::on(site).expect("invalidate a", "done");
    Child::on(site).expect("page a 3", "3/a:1 (ran item, page)");
    let later = Child::on(site);
    later.expect("revision 1", "done");
    later.expect("page a 4", "3/a:4 (ran price, page)");
}

fn a_tracked_file_is_checked_by_the_next_process(site: &Site) {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("file");
    let command = format!("content {}", file.display());
    for (text, answer) in [
        ("a", "a (ran content)"),
        ("a", "a"),
        ("b", "b (ran content)"),
    ] {
        std::fs::write(&file, text).unwrap();
        Child::on(site).expect(&command, answer);
    }
}

fn an_invalidation_reaches_a_live_process(site: &Site) {
    let (reader, writer) = (Child::on(site), Child::on(site));
    reader.expect("page a 1", "1/a:1 (ran item, price, page)");
    reader.expect("unstored a 1", "1 (ran unstored)");
    reader.expect("unstored b 1", "1 (ran unstored)");
    writer.expect("invalidate a", "done");
    reader.expect_news(site, "unstored a 2", "2 (ran unstored)");
    reader.expect("page a 2", "2/a:1 (ran item, page)");
    reader.expect("unstored b 2", "1");
    writer.expect("page a 3", "2/a:1");
}

fn a_run_that_was_overtaken_is_not_current(site: &Site) {
    let slow = Child::on(site);
    slow.expect("item a input", "item is running");
    Child::on(site).expect("invalidate a", "done");
    slow.expect("old", "old (ran item)");
    Child::on(site).expect("item a new", "new (ran item)");
    slow.expect_news(site, "item a newer", "new");
}

/// A process that runs `item a`, and three that have been told to call it too.
fn holder_and_waiters(site: &Site) -> (Child, [Child; 3]) {
    let (holder, waiters) = (Child::on(site), [(); 3].map(|()| Child::on(site)));
    holder.expect("item a input", "item is running");
    for (key, waiter) in waiters.iter().enumerate() {
        waiter.expect(&format!("item {key} free"), "free (ran item)");
        waiter.send("item a waiter");
    }
    // Gives them time to begin waiting. The outcome must be the same if they are late.
    Child::on(site).expect("item b free", "free (ran item)");
    (holder, waiters)
}

fn many_processes_share_one_run(site: &Site) {
    let (holder, waiters) = holder_and_waiters(site);
    holder.expect("holder", "holder (ran item)");
    assert_eq!(waiters.map(|waiter| waiter.answer()), ["holder"; 3]);
}

fn a_waiter_takes_over_from_a_killed_process(site: &Site) {
    let (holder, waiters) = holder_and_waiters(site);
    drop(holder);
    let mut answers = waiters.each_ref().map(Child::answer);
    answers.sort();
    assert_eq!(answers, ["waiter", "waiter", "waiter (ran item)"]);
}
