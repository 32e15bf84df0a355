//! Hits and misses of the memory tier in a program that has no threads and no files.

#[cfg(target_os = "wasi")]
mod old_libc;

use std::{
    convert::Infallible,
    pin::pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::{Context, Poll, Waker},
    thread,
    time::Duration,
};

use versioned_cache::{Cache, Session, invalidate, versioned_cache};

static RUNS: AtomicU64 = AtomicU64::new(0);
static RATE: AtomicU64 = AtomicU64::new(2);

fn rate() -> u64 {
    RATE.load(Relaxed)
}

fn ran(value: u64) -> u64 {
    RUNS.fetch_add(1, Relaxed);
    value
}

#[versioned_cache(version = rate, depends_on(("item", item)))]
fn price(item: u64) -> u64 {
    ran(item * rate())
}

#[versioned_cache(helpers)]
fn total() -> u64 {
    ran(price(1) + price(2))
}

#[versioned_cache(ttl = "1s")]
fn brief() -> u64 {
    ran(7)
}

#[versioned_cache(capacity = 10, helpers)]
fn bounded(key: u64) -> u64 {
    ran(key)
}

#[versioned_cache(persist)]
async fn without_store(key: u64) -> Result<u64, Infallible> {
    Ok(ran(key))
}

fn ready<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("there is nothing to wait for"),
    }
}

#[track_caller]
fn check(answer: u64, expected: u64, runs: u64) {
    assert_eq!((answer, RUNS.swap(0, Relaxed)), (expected, runs));
}

fn main() -> Result<(), versioned_cache::Error> {
    check(total(), 6, 3);
    check(total(), 6, 0);
    Session::new().run(|| {
        check(total(), 6, 0);
        RATE.store(3, Relaxed);
        check(total(), 6, 0);
    });
    check(total(), 9, 3);
    invalidate(("item", 1))?;
    check(total(), 9, 2);
    check(total(), 9, 0);

    check(brief() + brief(), 14, 1);
    thread::sleep(Duration::from_millis(1020));
    check(brief(), 7, 1);

    check((0..1000).map(bounded).sum(), 499_500, 1000);
    assert_eq!(bounded::stats().entries, 10);

    for runs in [1, 0] {
        let Ok(answer) = ready(without_store(5));
        check(answer, 5, runs);
    }

    let cache = Cache::builder("named").build()?;
    for runs in [1, 0] {
        check(cache.get_or_compute("key", || ran(8)), 8, runs);
    }

    println!("{}", versioned_cache::stats());
    Ok(())
}
