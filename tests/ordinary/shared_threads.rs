//! Work that merely shares a thread with a body doesn't take its versions. Work under its context does.

use std::sync::{LazyLock, mpsc};

use tokio::runtime::{Builder, Runtime};
use versioned_cache::{Session, versioned_cache};

use crate::{
    probe::{finish, probes},
    process::{read, step, write},
    ways::{BODY, Served, call, follows, in_one_process, request, with_and_without_store},
};

probes!(READS: Runs);

fn revision() -> u64 {
    READS.run(read("rate"))
}

#[versioned_cache(version = revision)]
fn rate() -> u64 {
    read("rate")
}

#[versioned_cache]
fn invoice() -> u64 {
    rate()
}

#[versioned_cache]
async fn invoice_later() -> u64 {
    rate()
}

/// Reads the version, and then lets `other_work` have its thread.
#[versioned_cache(skip(other_work), bypass_if = false)]
fn host(round: u64, other_work: &dyn Fn()) {
    assert_eq!(rate(), round);
    other_work();
}

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().build().unwrap());

#[test]
fn a_stolen_rayon_job_reads_its_own_write() {
    in_one_process(step!({
        let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build();
        let (pool, (sender, answers)) = (pool.unwrap(), mpsc::channel());
        let calls: [fn() -> u64; 3] = [rate, invoice, || finish(invoice_later())];
        for (round, call) in (0..).zip(calls) {
            let sender = sender.clone();
            pool.install(|| {
                assert_eq!(call(), round);
                rayon::spawn(move || {
                    write("rate", round + 1);
                    sender.send(call()).unwrap();
                });
                request(|| host(round, &|| _ = rayon::yield_now()));
            });
            assert_eq!(answers.try_recv(), Ok(round + 1));
        }
    }));
}

#[test]
fn a_tokio_task_that_a_body_polls_reads_its_own_write() {
    in_one_process(step!({
        for round in 0..2 {
            assert_eq!([invoice(), finish(invoice_later())], [round; 2]);
            let task = RUNTIME.spawn(async move {
                write("rate", round + 1);
                assert!(Session::current().is_none());
                [rate(), invoice(), invoice_later().await]
            });
            let drive = || {
                RUNTIME.block_on(async {
                    while !task.is_finished() {
                        tokio::task::yield_now().await;
                    }
                })
            };
            request(|| host(round, &drive));
            assert_eq!(finish(task).unwrap(), [round + 1; 3]);
        }
    }));
}

#[test]
fn an_async_call_of_another_executor_that_a_body_polls_reads_its_own_write() {
    with_and_without_store(step!({
        assert_eq!(finish(invoice_later()), 0);
        let executor = smol::LocalExecutor::new();
        let task = executor.spawn(async {
            write("rate", 1);
            invoice_later().await
        });
        host(0, &|| assert!(executor.try_tick()));
        assert_eq!(finish(executor.run(task)), 1);
    }));
}

#[test]
fn what_the_tokio_wrappers_start_is_a_dependency() {
    #[versioned_cache(persist)]
    async fn spawned() -> u64 {
        BODY.run(
            versioned_cache::tokio::spawn(invoice_later())
                .await
                .unwrap(),
        )
    }
    #[versioned_cache(persist)]
    async fn blocking() -> u64 {
        BODY.run(versioned_cache::tokio::spawn_blocking(rate).await.unwrap())
    }
    follows(
        &["rate"],
        Served::Always,
        call!(RUNTIME.block_on(spawned())),
    );
    follows(
        &["rate"],
        Served::Always,
        call!(RUNTIME.block_on(blocking())),
    );
}

#[test]
fn what_the_tokio_wrappers_start_is_in_the_session() {
    use versioned_cache::tokio::{spawn, spawn_blocking};
    with_and_without_store(step!({
        let handler = Session::new().scope(async {
            READS.miss(rate(), 0);
            write("rate", 1);
            READS.hit(spawn(invoice_later()).await.unwrap(), 0);
            READS.hit(spawn_blocking(invoice).await.unwrap(), 0);
            READS.miss(tokio::spawn(async { rate() }).await.unwrap(), 1);
            spawn_blocking(Session::reset_current).await.unwrap();
            READS.miss(rate(), 1);
        });
        RUNTIME.block_on(RUNTIME.spawn(handler)).unwrap();
    }));
}
