//! A wait never starves what it waits for. One that did would outlast the tests' patience.

use std::{sync::LazyLock, thread, time::Duration};

use futures_util::{StreamExt, stream};
use rayon::{ThreadPool, ThreadPoolBuilder, prelude::*};
use tokio::{
    runtime::{Builder, Handle},
    task::block_in_place,
};
use versioned_cache::{Session, versioned_cache};

use crate::{
    probe::{RUNTIMES, on_threads, probes},
    process::{Machine, step},
    ways::{BODY, in_one_process, request, with_and_without_store},
};

probes!(GATE: Number, ENTERED: Number, READS: Runs);

/// The first call for 2 is left in the stream's buffer, unfinished, while the loop makes another.
async fn loop_over_a_buffer(call: impl AsyncFn(u64) -> u64) -> Vec<u64> {
    let mut buffered = stream::iter([2, 1]).map(|id| call(id)).buffer_unordered(2);
    let mut answers = Vec::new();
    while let Some(answer) = buffered.next().await {
        GATE.raise();
        answers.extend([answer, call(2).await]);
    }
    answers
}

/// For 1 it ends once the call for 2 has begun, and for 2 once the loop has.
async fn in_turn(id: u64) -> u64 {
    if id == 1 {
        ENTERED.reaches(1).await;
    } else {
        ENTERED.raise();
        GATE.reaches(1).await;
    }
    id
}

/// Runs the loop in a task of tokio, in tokio's `block_on`, and on an executor unknown to the cache.
macro_rules! on_each_executor {
    ($work:expr, $check:expr) => {{
        fn run(executor: &str) -> String {
            let tokio = Builder::new_current_thread().build().unwrap();
            $check(match executor {
                "task" => {
                    let tasks = tokio::task::LocalSet::new();
                    tasks.block_on(&tokio, tasks.spawn_local($work)).unwrap()
                }
                "block_on" => tokio.block_on($work),
                _ => smol::block_on($work),
            });
            String::new()
        }
        for executor in ["task", "block_on", "other"] {
            let machine = Machine::new();
            for mut process in [machine.start_without_store(&[]), machine.start()] {
                process.ask(step!(run), executor);
                process.check_invariants();
            }
        }
    }};
}

#[test]
fn a_loop_calls_the_function_of_its_buffered_stream() {
    #[versioned_cache]
    async fn user(id: u64) -> u64 {
        BODY.run(in_turn(id).await)
    }
    #[versioned_cache(persist)]
    async fn stored(id: u64) -> u64 {
        BODY.run(in_turn(id).await)
    }
    on_each_executor!(loop_over_a_buffer(user), |it: Vec<_>| BODY.ran(
        3,
        it,
        [1, 2, 2, 2]
    ));
    on_each_executor!(loop_over_a_buffer(stored), |it: Vec<_>| BODY.ran(
        3,
        it,
        [1, 2, 2, 2]
    ));
}

#[test]
fn a_loop_reads_the_version_of_its_buffered_stream() {
    #[versioned_cache(version = in_turn(id).await)]
    async fn user(id: u64) -> u64 {
        BODY.run(id)
    }
    #[versioned_cache]
    async fn page(id: u64) -> u64 {
        user(id).await
    }
    on_each_executor!(Session::new().scope(loop_over_a_buffer(user)), |it: Vec<
        _,
    >| BODY
        .ran(2, it, [1, 2, 2, 2]));
    // Here the version is read to check a result, and not by its own function.
    on_each_executor!(
        async {
            GATE.set(1);
            assert_eq!([page(2).await, page(1).await], [2, 1]);
            GATE.set(0);
            ENTERED.set(0);
            Session::new().scope(loop_over_a_buffer(page)).await
        },
        |it: Vec<_>| BODY.ran(2, it, [1, 2, 2, 2])
    );
}

#[test]
fn a_loop_waits_for_a_buffered_call_that_is_still_asking_the_store() {
    #[versioned_cache(persist)]
    async fn user(id: u64) -> u64 {
        BODY.run(id)
    }
    Machine::new().run(step!({
        for (id, runtime) in (1..).zip(RUNTIMES) {
            let answer = runtime.run(async move {
                let mut buffered = Box::pin(user(id));
                let early = smol::future::poll_once(&mut buffered).await;
                (user(id).await, early)
            });
            BODY.miss(answer.0, id);
        }
    }));
}

#[test]
fn waiters_block_all_workers_of_the_runtime_that_the_body_needs() {
    fn fetch() -> u64 {
        let answer = async {
            ENTERED.reaches(3).await;
            tokio::time::sleep(Duration::from_millis(50)).await;
            7
        };
        block_in_place(|| Handle::current().block_on(answer))
    }
    #[versioned_cache(persist)]
    fn in_the_body() -> u64 {
        BODY.run(fetch())
    }
    #[versioned_cache(version = fetch)]
    fn in_the_version() -> u64 {
        BODY.run(7)
    }
    with_and_without_store(step!({
        let mut runtime = Builder::new_multi_thread();
        let runtime = runtime.worker_threads(2).enable_time().build().unwrap();
        for call in [in_the_body, in_the_version] {
            ENTERED.set(0);
            let session = Session::new();
            let handler = move || async move {
                ENTERED.raise();
                call()
            };
            let tasks = [(); 6].map(|()| runtime.spawn(session.scope(handler())));
            assert_eq!(tasks.map(|it| runtime.block_on(it).unwrap()), [7; 6]);
            assert!((1..=6).contains(&BODY.take()));
            BODY.hit(runtime.block_on(runtime.spawn(handler())).unwrap(), 7);
        }
    }));
}

static POOL: LazyLock<ThreadPool> =
    LazyLock::new(|| ThreadPoolBuilder::new().num_threads(4).build().unwrap());

#[test]
fn a_rayon_loop_calls_a_function_with_a_loop() {
    #[versioned_cache]
    fn table(key: u64) -> u64 {
        let part = |_| thread::sleep(Duration::from_micros(300));
        (0..16).into_par_iter().for_each(part);
        BODY.run(key)
    }
    with_and_without_store(step!({
        for keys in [0..4, 4..8, 8..12, 12..16, 16..20] {
            let items: Vec<_> = keys.flat_map(|key| [key; 8]).collect();
            let all =
                || POOL.install(|| items.par_iter().map(|&key| table(key)).collect::<Vec<_>>());
            assert_eq!(all(), items);
            assert!(BODY.take() >= 4);
            BODY.hit(all(), &items[..]);
        }
    }));
}

#[test]
fn a_rayon_pool_waits_for_a_body_or_a_version_that_needs_it() {
    fn on_the_pool() -> u64 {
        GATE.raise();
        ENTERED.wait_for(4);
        POOL.install(|| 7)
    }
    #[versioned_cache(persist)]
    fn in_the_body() -> u64 {
        BODY.run(on_the_pool())
    }
    #[versioned_cache(version = on_the_pool)]
    fn in_the_version() -> u64 {
        BODY.run(7)
    }
    with_and_without_store(step!({
        for call in [in_the_body, in_the_version] {
            GATE.set(0);
            ENTERED.set(0);
            let session = Session::new();
            let answers = on_threads(2, |thread| match thread {
                0 => vec![session.run(call)],
                _ => POOL.broadcast(|_| {
                    GATE.wait_for(1);
                    ENTERED.raise();
                    session.run(call)
                }),
            });
            assert_eq!(answers.concat(), [7; 5]);
            assert!((1..=5).contains(&BODY.take()));
            BODY.hit(call(), 7);
        }
    }));
}

/// Ends only when a second caller has come in too.
fn meet() -> u64 {
    let number = ENTERED.raise();
    ENTERED.wait_for(number.next_multiple_of(2));
    7
}

#[test]
fn a_wait_for_a_version_obeys_max_wait() {
    fn revision() -> u64 {
        READS.run(if GATE.get() == 1 { meet() } else { 7 })
    }
    #[versioned_cache(version = revision, max_wait = "20ms")]
    fn own() -> u64 {
        BODY.run(1)
    }
    #[versioned_cache(version = revision, max_wait = 0)]
    async fn own_later() -> u64 {
        BODY.run(1)
    }
    #[versioned_cache(max_wait = "20ms")]
    fn outer() -> u64 {
        own()
    }
    with_and_without_store(step!({
        let calls = [own, || smol::block_on(own_later()), outer];
        BODY.ran(2, calls.map(|call| call()), [1; 3]);
        READS.take();
        GATE.set(1);
        for call in calls {
            let session = Session::new();
            BODY.hit(on_threads(2, |_| session.run(call)), [1, 1]);
            assert_eq!(READS.take(), 2);
        }
    }));
}

#[test]
fn with_the_cache_off_nothing_waits() {
    #[versioned_cache(persist)]
    fn in_the_body() -> u64 {
        BODY.run(meet())
    }
    #[versioned_cache(version = meet)]
    fn in_the_version() -> u64 {
        BODY.run(7)
    }
    #[versioned_cache(version = meet)]
    async fn in_an_async_version() -> u64 {
        BODY.run(7)
    }
    #[versioned_cache]
    fn outer() -> u64 {
        in_the_version() / 2 + smol::block_on(in_an_async_version()) / 2 + 1
    }
    let variables = [
        ("VERSIONED_CACHE_OFF", "1"),
        ("VERSIONED_CACHE_DIR", "cache"),
    ];
    Machine::new().start_with(&variables).run(step!({
        for (call, runs) in [
            (in_the_body as fn() -> u64, 2),
            (in_the_version, 2),
            (outer, 4),
        ] {
            let session = Session::new();
            BODY.ran(runs, on_threads(2, |_| session.run(call)), [7, 7]);
        }
    }));
}

#[test]
fn calls_that_one_task_joins_share_a_run() {
    #[versioned_cache(persist)]
    async fn slow(id: u64) -> u64 {
        smol::Timer::after(Duration::from_millis(300)).await;
        BODY.run(id)
    }
    in_one_process(step!({
        let runtime = Builder::new_current_thread().build().unwrap();
        let joined = futures_util::future::join_all((0..50).map(|_| slow(1)));
        let task = request(|| versioned_cache::CallContext::current().scope(joined));
        BODY.miss(runtime.block_on(runtime.spawn(task)).unwrap(), [1; 50]);
    }));
}
