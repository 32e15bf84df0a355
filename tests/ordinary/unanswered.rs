//! A caller isn't cached if an inner call gave it no answer, by whatever route.

use std::{future::poll_fn, panic::catch_unwind, task::Poll, thread, time::Duration};

use smol::future::{FutureExt, poll_once, yield_now};
use versioned_cache::{CallContext, versioned_cache};

use crate::{
    probe::{finish, probes},
    process::{Machine, read, step, write},
    ways::{BODY, in_one_process, request},
};

fn service() -> Result<u64, ()> {
    (read("is up") == 1).then_some(7).ok_or(())
}

fn same(value: u64) -> u64 {
    value
}

/// `page` gives 0 while the service is down.
fn recovers(page: impl Fn() -> u64) {
    write("is up", 0);
    BODY.ran(2, [request(&page), request(&page)], [0, 0]);
    write("is up", 1);
    BODY.miss([request(&page), request(&page)], [7, 7]);
}

/// Tests sync and async callers, two levels above a function with these options and this body.
macro_rules! with_inner {
    ($test:ident, ($($options:tt)*), $body:expr) => {
        #[test]
        fn $test() {
            #[versioned_cache($($options)*)]
            fn inner() -> Result<u64, ()> {
                $body
            }
            #[versioned_cache]
            fn middle() -> u64 {
                catch_unwind(inner).map_or(0, |answer| answer.unwrap_or(0))
            }
            #[versioned_cache(persist)]
            fn page() -> u64 {
                BODY.run(middle())
            }
            #[versioned_cache($($options)*)]
            async fn inner_later() -> Result<u64, ()> {
                yield_now().await;
                $body
            }
            #[versioned_cache(persist)]
            async fn page_later() -> u64 {
                let answer = std::panic::AssertUnwindSafe(inner_later()).catch_unwind().await;
                BODY.run(answer.map_or(0, |answer| answer.unwrap_or(0)))
            }
            in_one_process(step!({
                std::panic::set_hook(Box::new(|panic| println!("{panic}")));
                recovers(page);
                recovers(|| finish(page_later()));
            }));
        }
    };
}

with_inner!(an_error_of_the_body, (), service());
with_inner!(an_error_of_a_stored_body, (persist), service());
with_inner!(an_error_of_a_bypassed_body, (bypass_if = true), service());
with_inner!(an_error_of_the_version, (version = service()?), Ok(7));
with_inner!(
    an_error_of_a_later_version,
    (version = (same(1), service()?)),
    Ok(7)
);
with_inner!(
    a_return_from_a_versions_argument,
    (version = same(service()?)),
    Ok(7)
);
with_inner!(a_return_from_the_key, (key = service()?), Ok(7));
with_inner!(a_return_from_the_tenant, (tenant = service()?), Ok(7));
with_inner!(
    a_return_from_the_ttl,
    (ttl = Duration::from_secs(1000 * service()?)),
    Ok(7)
);
with_inner!(
    a_return_from_a_path,
    (depends_on(("row", service()?))),
    Ok(7)
);
with_inner!(
    a_return_from_bypass_if,
    (bypass_if = service()? == 0),
    Ok(7)
);
with_inner!(a_panic_of_the_body, (), Ok(same(service().unwrap())));
with_inner!(
    a_panic_of_the_version,
    (version = service().unwrap()),
    Ok(7)
);
with_inner!(a_panic_of_the_key, (key = service().unwrap()), Ok(7));
with_inner!(
    a_panic_of_cache_if,
    (cache_if = |_| service().unwrap() == 7),
    Ok(7)
);

#[test]
fn an_error_on_another_thread() {
    #[versioned_cache]
    fn inner() -> Result<u64, ()> {
        service()
    }
    #[versioned_cache(persist)]
    fn page() -> u64 {
        let context = CallContext::current();
        let answer = thread::spawn(move || context.run(inner)).join().unwrap();
        BODY.run(answer.unwrap_or(0))
    }
    in_one_process(step!({ recovers(page) }));
}

#[test]
fn a_future_that_is_dropped_at_any_poll() {
    async fn slow(value: u64) -> u64 {
        yield_now().await;
        value
    }
    #[versioned_cache(version = slow(1).await)]
    async fn lowest(polls: u32) -> u64 {
        slow(7).await
    }
    #[versioned_cache(version = (slow(slow(2).await).await, slow(3).await), key = slow(polls.into()).await)]
    async fn inner(polls: u32) -> u64 {
        slow(lowest(polls).await).await
    }
    #[versioned_cache]
    async fn page(polls: u32) -> u64 {
        let mut call = Box::pin(inner(polls));
        for _ in 0..if service().is_ok() { u32::MAX } else { polls } {
            if let Some(answer) = poll_once(&mut call).await {
                return BODY.run(answer);
            }
        }
        BODY.run(0)
    }
    in_one_process(step!({
        for polls in 1..=7 {
            write("is up", 0);
            BODY.miss(request(|| finish(page(polls))), 0);
            write("is up", 1);
            BODY.miss([(); 2].map(|()| request(|| finish(page(polls)))), [7, 7]);
        }
    }));
}

#[test]
fn a_future_that_is_dropped_while_its_result_is_written_to_the_store() {
    probes!(INNER: Number);
    #[versioned_cache(persist)]
    async fn inner(round: u64) -> u64 {
        INNER.set(round);
        7
    }
    #[versioned_cache]
    async fn page(round: u64) -> u64 {
        let time_out = poll_fn(|_| match INNER.get() == round && service().is_err() {
            true => Poll::Ready(0),
            false => Poll::Pending,
        });
        BODY.run(inner(round).or(time_out).await)
    }
    Machine::new().run(step!({
        // A write may be so quick that the call doesn't wait for it.
        let round = (1..1000).find(|&round| finish(page(round)) == 0).unwrap();
        BODY.take();
        write("is up", 1);
        BODY.miss([finish(page(round)), finish(page(round))], [7, 7]);
    }));
}

#[test]
fn none_a_cached_error_and_a_rejected_value_are_answers() {
    #[versioned_cache(version = read("is up"))]
    fn absent() -> Option<u64> {
        service().ok()
    }
    #[versioned_cache(version = read("is up"), cache_err)]
    fn refused() -> Result<u64, ()> {
        service()
    }
    #[versioned_cache(version = read("is up"), cache_if = |it: &u64| *it > 0)]
    fn rejected() -> u64 {
        service().unwrap_or(0)
    }
    #[versioned_cache]
    fn page() -> u64 {
        BODY.run(absent().unwrap_or(0) + refused().unwrap_or(0) + rejected())
    }
    in_one_process(step!({
        BODY.miss([request(page), request(page)], [0, 0]);
        write("is up", 1);
        BODY.miss([request(page), request(page)], [21, 21]);
    }));
}
