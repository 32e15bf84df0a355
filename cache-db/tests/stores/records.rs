//! Conformance: a store keeps records apart and intact, and the later of two writers wins.

use std::thread;

use cache_core::{
    ErrorKind,
    backend::{Address, Encoding, Found, MAX_KEY, MAX_NAME, Record, Tables},
};

use crate::{
    sample::{at, now, put, record, value, values},
    site::Site,
};

on_every_store! {
    every_field_reaches_another_process,
    an_empty_store_has_nothing,
    any_names_stay_apart,
    long_keys_and_values_are_kept_in_full,
    what_is_past_a_limit_is_refused,
    a_later_freshness_displaces_only_its_tenant,
    an_earlier_freshness_displaces_nothing,
    an_earlier_moment_replaces_nothing,
    times_in_the_future_protect_nothing,
    remove_and_clear_spare_the_rest,
    scan_visits_each_record_once_and_may_call_the_store,
    the_latest_of_racing_freshnesses_wins,
}

const HOUR: u64 = 3600 * 1_000_000_000;

fn under<'a>(freshness: &'a str, read_at: u64, key: &'a str) -> Address<'a> {
    Address {
        freshness,
        read_at,
        ..at("prices", key)
    }
}

fn every_field_reaches_another_process(site: &Site) {
    let (writer, reader) = (site.open(), site.open());
    let expiries = [None, Some(now() + HOUR), Some(u64::MAX), None];
    for (number, expires_at) in (0..).zip(expiries) {
        let record = Record {
            value: (0..=255).take(number as usize * 100).collect(),
            encoding: Encoding::from_number(number).unwrap(),
            basis: vec![0; number.into()],
            moment: now(),
            expires_at,
        };
        assert!(writer.put(&at("t", "k"), &record, u64::MAX).unwrap());
        assert_eq!(reader.get(&at("t", "k")).unwrap(), Found::Record(record));
    }
}

fn an_empty_store_has_nothing(site: &Site) {
    let store = &*site.open();
    assert_eq!(store.get(&at("t", "k")).unwrap(), Found::Nothing);
    store.remove(&at("t", "k")).unwrap();
    store.clear(Tables::Prefixed("")).unwrap();
    assert!(values(store, Tables::Prefixed("")).is_empty());
}

fn any_names_stay_apart(site: &Site) {
    let store = &*site.open();
    // Without repeats, so that it can't be compressed to fit an index.
    let long: String = (0..MAX_NAME as u32 / 4)
        .map(|index| char::from_u32(0x20000 + index * 7919 % 40_000).unwrap())
        .collect();
    let names = [
        "",
        "a",
        "A",
        "a\0",
        "a\0b",
        "\0",
        "'; DROP TABLE x; --",
        "%",
        "_",
        "*",
        "{a}",
        "}",
        "\\",
        "../..",
        "é",
        "e\u{301}",
        "1",
        "01",
        " \r\n",
        &long,
    ];
    let addresses = names.iter().flat_map(|&name| {
        let by_tenant = Address {
            tenant: name,
            freshness: name,
            ..at("tenants", "k")
        };
        [at(name, "k"), by_tenant, at("keys", name)]
    });
    let addresses: Vec<_> = addresses.collect();
    for (index, at) in addresses.iter().enumerate() {
        put(store, at, &index.to_string());
    }
    for (index, at) in addresses.iter().enumerate() {
        assert_eq!(value(store, at), Some(index.to_string()));
    }
    for (index, name) in names.iter().enumerate() {
        assert_eq!(
            values(store, Tables::Named(name)),
            [(index * 3).to_string()]
        );
    }
    let mut visits = 0;
    let mut visit = |at: &Address<'_>, record: Record| {
        let index: usize = str::from_utf8(&record.value).unwrap().parse().unwrap();
        assert_eq!(Address { read_at: 1, ..*at }, addresses[index]);
        visits += 1;
    };
    store.scan(Tables::Prefixed(""), &mut visit).unwrap();
    assert_eq!(visits, addresses.len());
}

fn long_keys_and_values_are_kept_in_full(site: &Site) {
    let store = &*site.open();
    let stem = "k".repeat(MAX_KEY - 1);
    let (key, other, large) = (stem.clone() + "1", stem + "2", "v".repeat(3 << 20));
    put(store, &at("t", &key), "long key");
    put(store, &at("t", "short"), &large);
    assert_eq!(value(store, &at("t", &key)).unwrap(), "long key");
    assert_eq!(value(store, &at("t", &other)), None);
    assert!(value(store, &at("t", "short")).unwrap() == large);
    assert!(values(store, Tables::Named("t")) == ["long key", &large]);
}

fn what_is_past_a_limit_is_refused(site: &Site) {
    let store = site.open();
    let (name, key) = ("n".repeat(MAX_NAME + 1), "k".repeat(MAX_KEY + 1));
    for at in [at(&name, "k"), under(&name, 1, "k"), at("t", &key)] {
        let error = store.put(&at, &record("v"), 0).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    }
}

fn a_later_freshness_displaces_only_its_tenant(site: &Site) {
    let store = &*site.open();
    let neighbour = Address {
        tenant: "neighbour",
        ..under("v1", 10, "a")
    };
    put(store, &neighbour, "spared");
    put(store, &under("v1", 10, "a"), "old");
    assert_eq!(store.get(&under("v1", 10, "b")).unwrap(), Found::Nothing);
    assert_eq!(
        store.get(&under("v2", 20, "a")).unwrap(),
        Found::OtherFreshness
    );
    put(store, &under("v2", 20, "b"), "new");
    assert_eq!(value(store, &under("v2", 20, "a")), None);
    assert_eq!(values(store, Tables::Named("prices")), ["new", "spared"]);
    put(store, &under("v1", 30, "c"), "back");
    assert_eq!(values(store, Tables::Named("prices")), ["back", "spared"]);
}

fn an_earlier_freshness_displaces_nothing(site: &Site) {
    let store = &*site.open();
    // One nanosecond apart, which a double can't tell.
    let later = (now() - HOUR) | 1;
    put(store, &under("v2", later - 100, "a"), "first");
    put(store, &under("v2", later, "b"), "second");
    put(store, &under("v2", later - 200, "c"), "third");
    let earlier = under("v1", later - 1, "a");
    assert_eq!(value(store, &earlier), None);
    assert_eq!(value(store, &under("v3", 0, "a")), None);
    assert!(!store.put(&earlier, &record("late"), u64::MAX).unwrap());
    store.remove(&earlier).unwrap();
    assert_eq!(
        values(store, Tables::Named("prices")),
        ["first", "second", "third"]
    );
}

fn an_earlier_moment_replaces_nothing(site: &Site) {
    let store = &*site.open();
    let moment = (now() - HOUR) | 1;
    let first = Record {
        moment,
        ..record("first")
    };
    assert!(store.put(&at("t", "k"), &first, 0).unwrap());
    assert!(
        !store
            .put(&at("t", "k"), &record("late"), moment - 1)
            .unwrap()
    );
    assert_eq!(value(store, &at("t", "k")).unwrap(), "first");
    assert!(store.put(&at("t", "k"), &record("second"), moment).unwrap());
    assert_eq!(value(store, &at("t", "k")).unwrap(), "second");
}

fn times_in_the_future_protect_nothing(site: &Site) {
    let store = &*site.open();
    for moment in [now() + HOUR, u64::MAX] {
        let ahead = Record {
            moment,
            ..record("ahead")
        };
        assert!(
            store
                .put(&under("v1", moment, "k"), &ahead, u64::MAX)
                .unwrap()
        );
        assert!(
            store
                .put(&under("v1", moment, "k"), &record("same"), 5)
                .unwrap()
        );
        assert!(
            store
                .put(&under("v2", 5, "k"), &record("other"), 5)
                .unwrap()
        );
        assert_eq!(values(store, Tables::Named("prices")), ["other"]);
    }
}

fn remove_and_clear_spare_the_rest(site: &Site) {
    let (store, other) = (&*site.open(), &*site.open());
    let left = || values(other, Tables::Prefixed(""));
    for table in ["set", "set:a", "set:b", "set%", "upset:"] {
        put(store, &at(table, "k"), table);
    }
    put(store, &at("set", "gone"), "gone");
    store.remove(&at("set", "gone")).unwrap();
    assert_eq!(left(), ["set", "set%", "set:a", "set:b", "upset:"]);
    assert_eq!(values(store, Tables::Prefixed("set%")), ["set%"]);
    store.clear(Tables::Named("set")).unwrap();
    assert_eq!(value(other, &at("set", "k")), None);
    assert_eq!(left(), ["set%", "set:a", "set:b", "upset:"]);
    store.clear(Tables::Prefixed("set:")).unwrap();
    assert_eq!(left(), ["set%", "upset:"]);
    store.clear(Tables::Prefixed("")).unwrap();
    put(store, &at("set%", "new"), "new");
    assert_eq!(left(), ["new"]);
}

fn scan_visits_each_record_once_and_may_call_the_store(site: &Site) {
    let store = &*site.open();
    let mut keys: Vec<_> = (0..1200).map(|key| key.to_string()).collect();
    for (index, key) in keys.iter().enumerate() {
        let tenant = if index < 600 { "" } else { key };
        put(
            store,
            &Address {
                tenant,
                ..at("t", key)
            },
            key,
        );
    }
    keys.sort();
    assert_eq!(values(store, Tables::Named("t")), keys);
    let mut visits = 0;
    let mut visit = |at: &Address<'_>, _| {
        store.remove(at).unwrap();
        visits += 1;
    };
    store.scan(Tables::Named("t"), &mut visit).unwrap();
    assert_eq!(visits, keys.len());
    assert!(values(store, Tables::Named("t")).is_empty());
}

fn the_latest_of_racing_freshnesses_wins(site: &Site) {
    thread::scope(|scope| {
        for writer in 1..=4 {
            scope.spawn(move || {
                let store = &*site.open();
                for version in (writer..=80).step_by(4) {
                    let name = version.to_string();
                    let at = under(&name, version, "k");
                    store.put(&at, &record(&name), u64::MAX).unwrap();
                    assert!(value(store, &at).is_none_or(|found| found == name));
                }
            });
        }
    });
    assert_eq!(values(&*site.open(), Tables::Named("prices")), ["80"]);
}
