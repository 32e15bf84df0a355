//! A hit allocates nothing, and memory follows the live entries.

use std::{
    path::Path,
    pin::pin,
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll, Waker},
};

use versioned_cache::{Session, invalidate, versioned_cache};

use crate::{
    heap::{ALLOCATIONS, LIVE_BYTES},
    probe::{Runs, probes},
    process::{Machine, step},
};

#[track_caller]
fn hits_allocate_nothing(body: &Runs, call: impl Fn() -> usize) {
    let allocations = |runs| {
        let before = ALLOCATIONS.get();
        body.ran(runs, call(), 3);
        ALLOCATIONS.get() - before
    };
    assert!(allocations(1) > 0);
    assert_eq!(allocations(0), 0, "with no session");
    Session::new().run(|| {
        allocations(0);
        assert_eq!(allocations(0), 0, "in a session");
    });
}

fn revision(name: &str) -> usize {
    name.len()
}

#[test]
fn a_sync_hit_with_borrowed_arguments_allocates_nothing() {
    probes!(BODY: Runs);
    #[versioned_cache]
    fn plain(name: &str, bytes: &[u8], path: &Path, note: Option<&str>) -> usize {
        BODY.run(name.len())
    }
    #[versioned_cache(version = revision(name), ttl = "1h", tenant = name, depends_on(("a", name)))]
    fn versioned(name: &str) -> usize {
        name.len()
    }
    #[versioned_cache]
    fn outer(name: &str) -> usize {
        BODY.run(versioned(name))
    }
    hits_allocate_nothing(&BODY, || plain("abc", b"x", Path::new("y"), Some("z")));
    hits_allocate_nothing(&BODY, || outer("abc").min(versioned("abc")));
}

#[test]
fn an_async_hit_with_borrowed_arguments_allocates_nothing() {
    probes!(BODY: Runs);
    async fn later(name: &str) -> usize {
        revision(name)
    }
    #[versioned_cache]
    async fn plain(name: &str) -> usize {
        BODY.run(name.len())
    }
    #[versioned_cache(version = later(name).await, ttl = "1h")]
    async fn versioned(name: &str) -> usize {
        BODY.run(name.len())
    }
    fn at_once(call: impl Future<Output = usize>) -> usize {
        match pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(value) => value,
            Poll::Pending => panic!("there is nothing to wait for"),
        }
    }
    hits_allocate_nothing(&BODY, || at_once(plain("abc")));
    hits_allocate_nothing(&BODY, || at_once(versioned("abc")));
}

#[test]
fn memory_follows_the_live_entries_and_unrelated_ones_stay() {
    probes!(BODY: Runs);
    #[versioned_cache(capacity = 100, depends_on(("row", key)))]
    fn inner(key: u64) -> u64 {
        key
    }
    #[versioned_cache(capacity = 100)]
    fn outer(key: u64) -> u64 {
        inner(key)
    }
    #[versioned_cache(depends_on("unrelated"))]
    fn bystander() -> u8 {
        BODY.run(1)
    }
    /// The most bytes in use over three generations of remembered invalidations.
    fn peak(round: u64) -> usize {
        let used = (round * 100_000..(round + 1) * 100_000).map(|key| {
            if key % 8 == 0 {
                assert_eq!(outer(key), key);
            }
            invalidate(("row", key)).unwrap();
            LIVE_BYTES.load(Relaxed)
        });
        used.max().unwrap()
    }
    // In a child, where no other test allocates.
    Machine::new().start_with(&[]).run(step!({
        BODY.miss(bystander(), 1);
        let [first, _, third] = [0, 1, 2].map(peak);
        assert!(third < first + first / 2, "from {first} to {third} bytes");
        BODY.hit(bystander(), 1);
    }));
}

#[test]
fn a_run_that_outlasts_the_memory_of_its_invalidation_is_not_stored() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(depends_on("forgotten"))]
    fn long() -> u64 {
        let value = BODY.run(DATA.get());
        if DATA.raise() == 1 {
            invalidate("forgotten").unwrap();
            (0..70_000).for_each(|key| invalidate(("other", key)).unwrap());
        }
        value
    }
    Machine::new().start_with(&[]).run(step!({
        BODY.miss(long(), 0);
        BODY.miss([long(), long()], [1, 1]);
    }));
}
