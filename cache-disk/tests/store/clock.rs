//! The clock may be stepped either way.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use cache_core::backend::{Address, Backend, Record};
use cache_disk::system::System;

use crate::{
    plain::{Plain, at, record},
    workload::small_store,
};

const YEAR: u64 = 365 * 86_400 * 1_000_000_000;

/// Moves on by a millisecond at each look.
#[derive(Debug, Default)]
struct Clock(AtomicU64);

impl System for Clock {
    fn now(&self) -> u64 {
        self.0.fetch_add(1_000_000, Relaxed)
    }
}

#[test]
fn the_latest_write_wins_and_use_keeps_its_order_across_steps() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), Arc::new(Clock::default()));
    let store = small_store(dir.path(), clock.clone());
    let at = |freshness, key| Address {
        freshness,
        read_at: clock.now(),
        ..at(key)
    };
    let put = |freshness, key, value: &str| {
        let record = Record {
            moment: clock.now(),
            ..record(value)
        };
        assert!(
            store
                .put(&at(freshness, key), &record, clock.now())
                .unwrap()
        );
    };
    let keys = Vec::from_iter((0..30).map(|key| key.to_string()));
    for (freshness, years) in [("a", [50, 60, 40]), ("b", [30, 20, 70]), ("a", [10, 5, 1])] {
        for (year, keys) in years.into_iter().zip(keys.chunks(10)) {
            clock.0.store(year * YEAR, Relaxed);
            put(freshness, "hot", &year.to_string());
            for key in keys {
                put(freshness, key, &"x".repeat(100));
                assert_eq!(store.text(at(freshness, "hot")).unwrap(), year.to_string());
            }
        }
        assert!(store.has(at(freshness, "28")) && !store.has(at(freshness, "15")));
    }
}

#[test]
fn a_tenant_last_used_in_the_future_does_not_outstay_the_others() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), Arc::new(Clock::default()));
    let store = small_store(dir.path(), clock.clone());
    let tenants = Vec::from_iter((0..10).map(|tenant| tenant.to_string()));
    let of = |tenant| Address {
        tenant,
        read_at: clock.now(),
        ..at("k")
    };
    clock.0.store(60 * YEAR, Relaxed);
    store.set(of("early"), "v");
    clock.0.store(50 * YEAR, Relaxed);
    tenants.iter().for_each(|tenant| store.set(of(tenant), "v"));
    assert!(store.has(of("9")) && !store.has(of("early")));
}
