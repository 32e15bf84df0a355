//! Conformance: a lease has one holder at a time.

use std::{sync::Barrier, thread};

use crate::{servers::eventually, site::Site};

on_every_store! {
    a_lease_excludes_others_until_dropped,
    one_of_many_racers_gets_it,
}

fn a_lease_excludes_others_until_dropped(site: &Site) {
    let (own, other) = (site.open(), site.open());
    let lease = own.lease(u128::MAX).unwrap().unwrap();
    assert!(own.lease(u128::MAX).unwrap().is_none());
    assert!(other.lease(u128::MAX).unwrap().is_none());
    assert!(other.lease(1).unwrap().is_some());
    drop(lease);
    let again = own
        .lease(u128::MAX)
        .unwrap()
        .expect("its holder need not wait");
    assert!(other.lease(u128::MAX).unwrap().is_none());
    drop(again);
    let _taken = eventually("the lease is free", || other.lease(u128::MAX).unwrap());
    assert!(own.lease(u128::MAX).unwrap().is_none());
}

fn one_of_many_racers_gets_it(site: &Site) {
    let (stores, barrier) = ([site.open(), site.open()], Barrier::new(6));
    let race = |racer: usize| {
        barrier.wait();
        stores[racer % 2].lease(9).unwrap()
    };
    let leases = thread::scope(|scope| {
        let racers = [0, 1, 2, 3, 4, 5].map(|racer| scope.spawn(move || race(racer)));
        racers.map(|racer| racer.join().unwrap())
    });
    assert_eq!(leases.iter().flatten().count(), 1);
}
