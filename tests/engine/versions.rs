//! A version is read once for a session, before the body, and any change of it is a miss.

use smol::future::{yield_now, zip};
use versioned_cache::{Session, versioned_cache};

use crate::probe::{RUNTIMES, Runtime, finish, on_threads, paused, probes};

#[test]
fn a_slot_is_read_once_for_all_its_functions() {
    probes!(BODY: Runs, READS: Runs);
    fn revision(table: &str) -> usize {
        READS.run(table.len())
    }
    #[versioned_cache(version = revision(table))]
    fn rows(table: &str, page: u8) -> u8 {
        BODY.run(page)
    }
    #[versioned_cache(version = revision(&table))]
    fn size(table: String) -> usize {
        BODY.run(table.len())
    }
    let calls = || (rows("a", 1), rows("a", 2), size("a".into()));
    BODY.ran(3, Session::new().run(calls), (1, 2, 1));
    assert_eq!(READS.take(), 1);
    Session::new().run(|| {
        BODY.hit(calls(), (1, 2, 1));
        assert_eq!(READS.take(), 1);
        BODY.miss(rows("b", 1), 1);
        assert_eq!(READS.take(), 1, "other arguments are another slot");
    });
}

#[test]
fn only_a_bare_skipped_parameter_is_set_aside() {
    probes!(BODY: Runs, READS: Runs);
    struct Request {
        org: u8,
    }
    fn whole(_: &Request) -> u8 {
        READS.run(0)
    }
    fn by_org(_: u8) -> u8 {
        READS.run(0)
    }
    #[versioned_cache(skip(request), version = whole(request))]
    fn shared(request: &Request, key: u8) -> u8 {
        BODY.run(key)
    }
    #[versioned_cache(skip(request), version = by_org(request.org))]
    fn apart(request: &Request) -> u8 {
        BODY.run(request.org)
    }
    let [one, two] = [1, 2].map(|org| Request { org });
    Session::new().run(|| {
        BODY.ran(2, [shared(&one, 1), shared(&two, 2)], [1, 2]);
        assert_eq!(READS.take(), 1);
        BODY.ran(2, [apart(&one), apart(&two)], [1, 2]);
        assert_eq!(READS.take(), 2);
    });
}

#[test]
fn a_slot_is_read_once_under_join() {
    probes!(BODY: Runs, READS: Runs);
    async fn revision() -> u8 {
        yield_now().await;
        READS.run(0)
    }
    #[versioned_cache(version = revision().await)]
    async fn page(runtime: Runtime, number: u8) -> u8 {
        BODY.run(number)
    }
    for runtime in RUNTIMES {
        let both = Session::new().scope(zip(page(runtime, 1), page(runtime, 2)));
        BODY.ran(2, runtime.run(both), (1, 2));
        assert_eq!(READS.take(), 1);
    }
}

#[test]
fn a_slot_is_read_once_from_several_threads() {
    probes!(BODY: Runs, READS: Runs, ARRIVED: Number);
    fn revision() -> u8 {
        ARRIVED.wait_for(4);
        READS.run(0)
    }
    #[versioned_cache(version = revision)]
    fn page(number: u64) -> u64 {
        BODY.run(number)
    }
    let session = Session::new();
    let pages = on_threads(4, |number| {
        ARRIVED.raise();
        session.run(|| page(number))
    });
    BODY.ran(4, pages, [0, 1, 2, 3]);
    assert_eq!(READS.take(), 1);
}

#[test]
fn a_dropped_read_is_left_to_the_next_caller() {
    probes!(BODY: Runs, GATE: Number);
    async fn revision() {
        GATE.reaches(1).await;
    }
    #[versioned_cache(version = revision().await)]
    async fn page() -> u8 {
        BODY.run(1)
    }
    let session = Session::new();
    let [first, second] = [(); 2].map(|()| paused(session.scope(page())));
    drop(first);
    GATE.raise();
    BODY.miss(finish(second), 1);
}

#[test]
fn two_version_methods_of_one_handle_do_not_take_turns() {
    probes!(BODY: Runs, GATE: Number);
    #[derive(Clone)]
    struct Db;
    impl Db {
        async fn slow(&self) -> u8 {
            GATE.reaches(1).await;
            0
        }
        async fn quick(&self) -> u8 {
            0
        }
    }
    #[versioned_cache(handle(db), version = db.slow().await)]
    async fn first(db: &Db) -> u8 {
        BODY.run(1)
    }
    #[versioned_cache(handle(db), version = db.quick().await)]
    async fn second(db: &Db) -> u8 {
        BODY.run(2)
    }
    let session = Session::new();
    let _reading = paused(session.scope(first(&Db)));
    BODY.miss(finish(session.scope(second(&Db))), 2);
}

#[test]
fn with_no_session_each_outermost_call_reads_once() {
    probes!(BODY: Runs, READS: Runs, DATA: Number);
    fn revision() -> u64 {
        READS.run(DATA.get())
    }
    #[versioned_cache(version = revision)]
    fn inner(number: u64) -> u64 {
        BODY.run(number + DATA.get())
    }
    #[versioned_cache]
    fn outer() -> u64 {
        BODY.run(inner(1) + inner(2))
    }
    for (data, runs, sum) in [(0, 3, 3), (0, 0, 3), (1, 3, 5)] {
        DATA.set(data);
        BODY.ran(runs, outer(), sum);
        assert_eq!(READS.take(), 1);
    }
}

#[test]
fn a_version_that_moves_during_the_body_is_a_miss_next_time() {
    probes!(BODY: Runs, DATA: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision)]
    fn overtaken() -> u64 {
        let value = BODY.run(DATA.get());
        DATA.set(1);
        value
    }
    BODY.miss(overtaken(), 0);
    BODY.miss(overtaken(), 1);
    BODY.hit(overtaken(), 1);
}

#[test]
fn a_higher_or_lower_version_is_a_miss() {
    probes!(BODY: Runs, DATA: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision)]
    fn blocking() -> u64 {
        BODY.run(DATA.get())
    }
    #[versioned_cache(version = revision)]
    async fn yielding(runtime: Runtime) -> u64 {
        BODY.run(DATA.get())
    }
    for version in [5, 9, 2] {
        DATA.set(version);
        for runs in [1, 0] {
            BODY.ran(runs, blocking(), version);
            for runtime in RUNTIMES {
                BODY.ran(runs, runtime.run(yielding(runtime)), version);
            }
        }
    }
}

#[test]
fn a_failed_version_is_neither_remembered_nor_forgiven() {
    probes!(BODY: Runs, DOWN: Number);
    fn revision() -> Result<u8, &'static str> {
        if DOWN.get() == 0 { Ok(0) } else { Err("down") }
    }
    #[versioned_cache(version = revision()?, cache_err, stale_if_error = "1h")]
    fn price() -> Result<u8, String> {
        BODY.run(Ok(7))
    }
    BODY.miss(price(), Ok(7));
    Session::new().run(|| {
        DOWN.set(1);
        BODY.hit(price(), Err("down".into()));
        DOWN.set(0);
        BODY.hit(price(), Ok(7));
    });
}

#[test]
fn an_earlier_call_with_no_session_does_not_replace_a_later_result() {
    probes!(BODY: Runs, REVISION: Number, READS: Number, RESUME: Number);
    fn revision() -> u64 {
        let revision = REVISION.get();
        if READS.raise() == 2 {
            RESUME.wait_for(1);
        }
        revision
    }
    #[versioned_cache(version = revision)]
    fn page() -> u64 {
        BODY.run(REVISION.get())
    }
    BODY.miss(page(), 0);
    REVISION.set(1);
    std::thread::scope(|scope| {
        let earlier = scope.spawn(page);
        READS.wait_for(2);
        REVISION.set(2);
        BODY.miss(page(), 2);
        RESUME.raise();
        BODY.miss(earlier.join().unwrap(), 2);
    });
    BODY.hit(page(), 2);
}

#[test]
fn an_earlier_session_does_not_replace_a_later_result() {
    probes!(BODY: Runs, DATA: Number);
    fn revision() -> u64 {
        DATA.get()
    }
    #[versioned_cache(version = revision, skip(author))]
    fn page(number: u8, author: char) -> char {
        BODY.run(author)
    }
    let earlier = Session::new();
    BODY.miss(earlier.run(|| page(0, 'e')), 'e');
    DATA.raise();
    BODY.miss(page(1, 'l'), 'l');
    BODY.miss(earlier.run(|| page(1, 'e')), 'e');
    BODY.hit(page(1, '-'), 'l');
    BODY.hit(earlier.run(|| page(1, '-')), 'e');
}
