//! Within a transaction nothing is cached, and its invalidations wait for its end.

use std::{panic::catch_unwind, thread};

use versioned_cache::{
    CallContext, Session, invalidate, invalidate_async, transaction, transaction_async,
    versioned_cache,
};

use crate::probe::{Runtime, finish, paused, probes};

fn elsewhere<T: Send + 'static>(call: fn() -> T) -> T {
    thread::spawn(call).join().unwrap()
}

#[test]
fn every_call_runs_and_nothing_is_kept() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    fn price(item: u64) -> u64 {
        BODY.run(item + DATA.get())
    }
    Session::new().run(|| {
        BODY.miss(price(10), 10);
        transaction(|| {
            DATA.set(1);
            BODY.ran(4, [10, 10, 20, 20].map(price), [11, 11, 21, 21]);
            BODY.miss(price::prime(10), 11);
            BODY.hit(price::peek(10), None);
            DATA.set(0);
        });
        BODY.miss([10, 20].map(price), [10, 20]);
    });
}

#[test]
fn invalidations_wait_for_the_outermost_end() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(depends_on(("late", item)), helpers)]
    fn price(item: u64) -> u64 {
        BODY.run(DATA.get())
    }
    let all = || [1, 2, 3, 4].map(price);
    BODY.ran(4, all(), [0; 4]);
    transaction(|| {
        transaction(|| invalidate(("late", 1))).unwrap();
        price::invalidate(2).unwrap();
        BODY.miss(price::refresh(3), 0);
        BODY.hit(elsewhere(all), [0; 4]);
        DATA.set(1);
    });
    BODY.ran(3, all(), [1, 1, 1, 0]);
    transaction(|| {
        price::clear().unwrap();
        assert_eq!(elsewhere(all), [1, 1, 1, 0]);
        BODY.take();
        DATA.set(2);
    });
    BODY.ran(4, all(), [2; 4]);
}

#[test]
fn invalidations_are_delivered_however_it_ends() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(depends_on("ending"))]
    fn price() -> u64 {
        BODY.run(DATA.get())
    }
    async fn write() {
        invalidate_async("ending").await.unwrap();
        DATA.raise();
    }
    let endings: [fn(); 4] = [
        || assert!(catch_unwind(|| transaction(|| panic!("{:?}", finish(write())))).is_err()),
        || Runtime::Tokio.run(transaction_async(write())),
        || {
            let panics = transaction_async(async { panic!("{:?}", write().await) });
            assert!(catch_unwind(std::panic::AssertUnwindSafe(|| finish(panics))).is_err());
        },
        || {
            drop(paused(transaction_async(async {
                write().await;
                std::future::pending::<()>().await;
            })));
        },
    ];
    BODY.miss(price(), 0);
    for (answer, end) in (1..).zip(endings) {
        end();
        BODY.miss(price(), answer);
    }
}

#[test]
fn the_session_around_it_is_reset_and_holds_no_version_from_within() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(version = DATA.get())]
    async fn price() -> u64 {
        BODY.run(DATA.get())
    }
    let session = Session::new();
    finish(session.scope(async {
        BODY.miss(price().await, 0);
        transaction_async(async { DATA.set(1) }).await;
        BODY.miss(price().await, 1);
    }));

    // Another task of the session must not file committed data under an uncommitted version.
    session.reset();
    DATA.set(2);
    let open = paused(session.scope(transaction_async(async {
        BODY.miss(price().await, 2);
        std::future::pending::<()>().await;
    })));
    DATA.set(1);
    BODY.hit(finish(session.scope(price())), 1);
    drop(open);
}

#[test]
fn it_follows_a_call_context_but_not_a_thread() {
    probes!(BODY: Runs);
    #[versioned_cache]
    fn price() -> u8 {
        BODY.run(7)
    }
    BODY.miss(price(), 7);
    let context = transaction(|| {
        let (context, moved) = (CallContext::current(), CallContext::current());
        BODY.miss(thread::spawn(move || moved.run(price)).join().unwrap(), 7);
        BODY.miss(Session::new().run(price), 7);
        context
    });
    BODY.hit(context.run(price), 7);
    let _open = paused(transaction_async(std::future::pending::<()>()));
    BODY.hit(price(), 7);
}

#[test]
fn a_body_that_opens_one_is_not_cached() {
    probes!(BODY: Runs);
    #[versioned_cache]
    fn writes() -> u8 {
        transaction(|| BODY.run(7))
    }
    BODY.ran(2, [writes(), writes()], [7, 7]);
}
