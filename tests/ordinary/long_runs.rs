//! Callers that hold nothing up share one run however long it takes, and a long wait is logged.

use std::{thread, time::Duration};

use futures_util::future::join_all;
use tracing::Level;
use versioned_cache::{Session, versioned_cache};

use crate::{
    events::Events,
    probe::{RUNTIMES, finish, on_threads, probes, until},
    process::{Machine, read, step, write},
    ways::BODY,
};

/// Three times as long as any wait that may starve the run lasts.
const LONG: Duration = Duration::from_secs(3);

#[test]
fn fifty_threads_or_tasks_share_one_long_run() {
    probes!(READS: Runs);
    #[versioned_cache(persist)]
    fn blocking(key: u64) -> u64 {
        thread::sleep(LONG);
        BODY.run(key)
    }
    #[versioned_cache(persist)]
    async fn waiting(key: u64) -> u64 {
        smol::Timer::after(LONG).await;
        BODY.run(key)
    }
    fn slow_revision() {
        thread::sleep(LONG);
        READS.run(());
    }
    #[versioned_cache(version = slow_revision)]
    fn versioned(key: u64) -> u64 {
        BODY.run(key)
    }
    Machine::new().run(step!({
        let (session, tokio) = (Session::new(), tokio::runtime::Runtime::new().unwrap());
        let answers = on_threads(6, |key| match key {
            0 | 1 => {
                let runtime = RUNTIMES[key as usize];
                finish(join_all((0..50).map(|_| runtime.spawn(waiting(key)))))
            }
            2 => on_threads(50, |_| finish(waiting(key))),
            3 => on_threads(50, |_| blocking(key)),
            4 => on_threads(50, |_| session.run(|| versioned(key))),
            _ => {
                let jobs = (0..50).map(|_| tokio.spawn_blocking(move || blocking(key)));
                finish(join_all(jobs)).into_iter().flatten().collect()
            }
        });
        BODY.ran(6, answers, [0, 1, 2, 3, 4, 5].map(|key| [key; 50]));
        assert_eq!(READS.take(), 1);
        versioned_cache::__check_invariants(true).unwrap();
    }));
}

#[test]
fn each_wait_of_over_five_seconds_logs_one_warning() {
    fn held() -> u64 {
        until(|| read("is open") == 1);
        7
    }
    #[versioned_cache(name = "thread")]
    fn for_a_thread() -> u64 {
        BODY.run(held())
    }
    #[versioned_cache(name = "task")]
    async fn for_a_task() -> u64 {
        BODY.run(smol::unblock(held).await)
    }
    #[versioned_cache(name = "version", version = held)]
    fn for_a_version() -> u64 {
        BODY.run(7)
    }
    #[versioned_cache(name = "process", persist)]
    fn for_a_process() -> u64 {
        write("has begun", 1);
        BODY.run(held())
    }
    let machine = Machine::new();
    let mut other = machine.start();
    other.begin(step!({ BODY.miss(for_a_process(), 7) }), "");
    machine.wait_for("has begun");
    machine.run(step!({
        let warnings = Events::of_process(Level::WARN);
        let (session, count) = (Session::new(), || warnings.lines_with("").len());
        let began = std::time::Instant::now();
        let answers = on_threads(8, |thread| match thread {
            0 | 1 => for_a_thread(),
            2 | 3 => finish(for_a_task()),
            4 | 5 => session.run(for_a_version),
            6 => for_a_process(),
            _ => {
                until(|| count() > 0);
                assert!(began.elapsed() >= Duration::from_secs(5));
                until(|| count() >= 4);
                // Each waiter looks again several times in a second.
                thread::sleep(Duration::from_secs(1));
                write("is open", 1);
                7
            }
        });
        BODY.ran(3, answers, [7; 8]);
        let naming = |name| warnings.lines_with(&format!("function={name:?}")).len();
        assert_eq!(
            (
                count(),
                ["process", "task", "thread", "version"].map(naming)
            ),
            (4, [1; 4])
        );
    }));
    other.end();
}

#[test]
fn a_body_that_is_slower_than_its_ttl_logs_one_warning() {
    #[versioned_cache(ttl = "5ms")]
    fn slow() -> u64 {
        thread::sleep(Duration::from_millis(20));
        BODY.run(7)
    }
    Machine::new().run(step!({
        let warnings = Events::of_process(Level::WARN);
        BODY.ran(3, [slow(), slow(), slow()], [7; 3]);
        assert_eq!(warnings.lines_with("longer than its ttl").len(), 1);
    }));
}
