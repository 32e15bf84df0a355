//! Async calls on a store answer under a paused clock, in a forked child, and with no thread to spare.

use std::{thread, time::Duration};

use smol::future::{block_on, poll_once};
use tokio::{
    runtime::{Builder, Handle},
    time::timeout,
};
use versioned_cache::{Session, TestClock, invalidate, invalidate_async, versioned_cache};

use crate::{
    process::{Machine, step},
    ways::BODY,
};

#[versioned_cache(persist, depends_on("stored"), capacity = 0)]
async fn stored(number: u32) -> u32 {
    BODY.run(number)
}

/// A miss, a hit from the store, an invalidation, and two calls of which one waits for the other.
async fn use_the_store(number: u32) {
    BODY.miss([stored(number).await, stored(number).await], [number; 2]);
    invalidate_async("stored").await.unwrap();
    let both = smol::future::zip(stored(number), stored(number));
    BODY.miss(both.await, (number, number));
}

fn on_each_executor(first: u32) {
    block_on(use_the_store(first));
    let tokio = Builder::new_current_thread().build().unwrap();
    tokio.block_on(use_the_store(first + 1));
}

#[test]
fn a_paused_clock_waits_for_the_store() {
    Machine::new().run(step!({
        let mut runtime = Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            for number in 0..10 {
                let work = timeout(Duration::from_secs(1), use_the_store(number));
                work.await.expect("the clock jumped");
            }
        });
    }));
}

#[test]
fn callers_that_fill_the_blocking_pool_get_answers() {
    Machine::new().run(step!({
        let mut runtime = Builder::new_current_thread();
        let runtime = runtime.max_blocking_threads(1).build().unwrap();
        let job = runtime.spawn_blocking(|| {
            let answers = [1, 1].map(|number| Handle::current().block_on(stored(number)));
            Handle::current()
                .block_on(invalidate_async("stored"))
                .unwrap();
            answers
        });
        BODY.miss(runtime.block_on(job).unwrap(), [1, 1]);
        BODY.miss(runtime.block_on(stored(1)), 1);
    }));
}

#[test]
fn an_isolated_session_and_a_test_clock_do_not_wait_for_the_store() {
    #[versioned_cache(persist)]
    async fn outer(number: u32) -> u32 {
        stored(number).await
    }
    let machine = Machine::new();
    let mut process = machine.start();
    for _ in 0..2 {
        process.run(step!({
            let (session, clock) = (Session::isolated(), TestClock::new());
            for runs in [1, 0] {
                BODY.ran(runs, block_on(poll_once(session.scope(outer(1)))), Some(1));
                BODY.ran(runs, block_on(poll_once(clock.scope(outer(1)))), Some(1));
            }
        }));
        // Any other call now has this to catch up with.
        machine.run(step!({ invalidate("other").unwrap() }));
    }
}

#[cfg(unix)]
#[test]
fn a_forked_child_gets_answers() {
    Machine::new().run(step!({
        on_each_executor(0);
        // A child inherits any lock that is held, so the cache's threads must have finished.
        thread::sleep(Duration::from_millis(250));
        let mut status = -1;
        // SAFETY: the child ends without returning, and `status` outlives the call that fills it.
        unsafe {
            let child = libc::fork();
            if child == 0 {
                libc::alarm(30);
                libc::_exit(
                    std::panic::catch_unwind(|| on_each_executor(2))
                        .is_err()
                        .into(),
                );
            }
            libc::waitpid(child, &mut status, 0);
        }
        assert_eq!(status, 0);
        BODY.hit(block_on(stored(3)), 3);
    }));
}

#[test]
fn a_process_that_cannot_start_a_thread_gets_answers() {
    // No address space has room for such a stack. A limit on processes wouldn't bind root.
    let variables = [
        ("RUST_MIN_STACK", &*(usize::MAX / 2).to_string()),
        ("RUST_TEST_THREADS", "1"),
        ("VERSIONED_CACHE_DIR", "cache"),
    ];
    Machine::new().start_with(&variables).run(step!({
        assert!(thread::Builder::new().spawn(|| ()).is_err());
        on_each_executor(0);
    }));
}
