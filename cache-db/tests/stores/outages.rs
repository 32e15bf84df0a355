//! A server that drops connections, stalls, restarts or is down gives errors, and then works again.

use std::{thread, time::Duration};

use cache_core::ErrorKind;

use crate::{
    sample::{assert_invalidation_outlasts, at, end, is_valid, put, record, value},
    servers::eventually,
    site::{Site, open_with_timeout},
};

on_every_server! {
    a_dropped_connection_goes_unnoticed,
    a_stalled_server_times_out_and_mixes_up_no_answers,
    a_store_opens_while_its_server_is_down,
    a_crash_revives_nothing,
    a_lease_is_renewed_past_its_term,
    more_threads_than_connections_take_turns,
    any_thread_of_a_runtime_may_use_and_drop_a_store,
}

fn a_dropped_connection_goes_unnoticed(site: &Site) {
    let store = &*site.open();
    let made = end(store);
    put(store, &at("t", "k"), "v");
    site.server().drop_connections();
    assert_eq!(value(store, &at("t", "k")).unwrap(), "v");
    assert_eq!(store.changes(Some(made)).unwrap().marks, Some(vec![]));
}

fn a_stalled_server_times_out_and_mixes_up_no_answers(site: &Site) {
    let setup = &*site.open();
    put(setup, &at("t", "a"), "a");
    put(setup, &at("t", "b"), "b");
    let made = end(setup);
    let store = &*open_with_timeout(&site.location, Duration::from_millis(300));
    eventually("it connects", || store.get(&at("t", "a")).ok());
    site.server().pause();
    // Without a back-off these would take 25 minutes.
    let errors: Vec<_> = (0..5000)
        .filter_map(|_| store.get(&at("t", "a")).err())
        .collect();
    let write = store.put(&at("t", "c"), &record(&"c".repeat(8 << 20)), 0);
    let (invalidation, lease) = (store.invalidate(None, &[1]), store.lease(1));
    site.server().resume();
    assert!(errors.len() == 5000 && write.is_err() && invalidation.is_err() && lease.is_err());
    assert_eq!(errors[0].kind(), ErrorKind::Store);
    assert!(errors[0].to_string().contains("timed out"), "{}", errors[0]);
    let found = eventually("it reconnects", || store.get(&at("t", "b")).ok());
    assert_eq!(found, setup.get(&at("t", "b")).unwrap());
    assert!(is_valid(store, made, 2));
}

fn a_store_opens_while_its_server_is_down(site: &Site) {
    site.server().stop();
    let store = &*site.open();
    let refusal = store.invalidate(None, &[1]);
    site.server().start();
    let message = refusal.unwrap_err().to_string();
    assert!(
        message.contains("127.0.0.1") && message.contains("refused"),
        "{message}"
    );
    end(store);
    eventually("it writes", || {
        store.put(&at("t", "k"), &record("v"), 0).ok()
    });
    assert_eq!(value(store, &at("t", "k")).unwrap(), "v");
}

fn a_crash_revives_nothing(site: &Site) {
    let store = &*site.open();
    end(store);
    site.server().stop();
    site.server().start();
    // What the server saved just now lacks the invalidation.
    assert_invalidation_outlasts(store, || {
        site.server().crash();
        site.server().start();
    });
}

fn a_lease_is_renewed_past_its_term(site: &Site) {
    let (own, other) = (site.open(), site.open());
    let _lease = own.lease(1).unwrap().unwrap();
    site.server().drop_connections();
    // The term runs on the server's clock, which a test can't move.
    thread::sleep(Duration::from_secs(5));
    assert!(other.lease(1).unwrap().is_none());
}

fn more_threads_than_connections_take_turns(site: &Site) {
    let store = &*site.open();
    thread::scope(|scope| {
        for key in (0..32).map(|key| key.to_string()) {
            scope.spawn(move || {
                for round in (0..10).map(|round| format!("{key} {round}")) {
                    put(store, &at("t", &key), &round);
                    assert_eq!(value(store, &at("t", &key)), Some(round));
                }
            });
        }
    });
}

fn any_thread_of_a_runtime_may_use_and_drop_a_store(site: &Site) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    runtime.block_on(async {
        let store = site.open();
        // More than a task may do before tokio makes it yield.
        for round in (0..200).map(|round| round.to_string()) {
            put(&*store, &at("t", "k"), &round);
            assert_eq!(value(&*store, &at("t", "k")), Some(round));
        }
        assert!(store.lease(1).unwrap().is_some());
    });
}
