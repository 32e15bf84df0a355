//! A panic in the user's code fails that caller alone.

use std::{
    cell::Cell,
    hash::{Hash, Hasher},
    panic::{AssertUnwindSafe, catch_unwind},
};

use versioned_cache::{Session, invalidate, versioned_cache};

use crate::probe::{finish, on_threads, probes};

thread_local!(static FAULTY: Cell<&'static str> = const { Cell::new("") });

fn pass(place: &str) {
    assert!(FAULTY.get() != place, "a panic in {place}");
}

fn with_fault<T>(place: &'static str, work: impl FnOnce() -> T) -> Option<T> {
    FAULTY.set(place);
    let result = catch_unwind(AssertUnwindSafe(work));
    FAULTY.set("");
    result.ok()
}

/// A number whose `Clone` fails in the place that it names.
#[derive(Debug, Eq)]
struct Fragile(usize, &'static str);

impl Clone for Fragile {
    fn clone(&self) -> Self {
        pass(self.1);
        Self(self.0, self.1)
    }
}

impl Hash for Fragile {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        pass("hash");
        self.0.hash(hasher);
    }
}

impl PartialEq for Fragile {
    fn eq(&self, other: &Self) -> bool {
        pass("eq");
        self.0 == other.0
    }
}

fn revision(_: usize) {
    pass("version");
}

fn survives(call: impl Fn(&Fragile) -> usize + Sync, body: &crate::probe::Runs) {
    let places = ["body", "version", "hash", "key", "value", "cache_if"];
    for (number, place) in places.into_iter().enumerate() {
        let session = Session::new();
        let call = || session.run(|| call(&Fragile(number, "key")));
        assert_eq!(with_fault(place, call), None, "{place}");
        assert!(Session::current().is_none());
        body.take();
        body.miss(on_threads(2, |_| call()), [number; 2]);
        for on_a_hit in ["hash", "eq", "value"] {
            assert_eq!(with_fault(on_a_hit, call), None, "{on_a_hit}");
            body.hit(call(), number);
        }
    }
}

#[test]
fn a_sync_function_survives_each_panic() {
    probes!(BODY: Runs);
    #[versioned_cache(version = revision(key.0), cache_if = |_| { pass("cache_if"); true })]
    fn echo(key: &Fragile) -> Fragile {
        pass("body");
        BODY.run(Fragile(key.0, "value"))
    }
    survives(|key| echo(key).0, &BODY);
}

#[test]
fn an_async_function_survives_each_panic() {
    probes!(BODY: Runs);
    #[versioned_cache(version = revision(key.0), cache_if = |_| { pass("cache_if"); true })]
    async fn echo(key: &Fragile) -> Fragile {
        pass("body");
        BODY.run(Fragile(key.0, "value"))
    }
    survives(|key| finish(echo(key)).0, &BODY);
}

#[test]
fn a_body_that_catches_an_inner_panic_rests_on_what_was_read() {
    probes!(BODY: Runs);
    #[versioned_cache(version = revision(0))]
    fn inner(place: &'static str) -> Fragile {
        versioned_cache::depends_on("caught");
        pass("body");
        Fragile(1, "value")
    }
    #[versioned_cache]
    fn outer(place: &'static str) -> usize {
        BODY.run(catch_unwind(|| inner(place).0).unwrap_or(0))
    }
    for place in ["body", "version", "value"] {
        BODY.miss(with_fault(place, || outer(place)), Some(0));
        invalidate("caught").unwrap();
        BODY.miss(outer(place), 1);
    }
}
