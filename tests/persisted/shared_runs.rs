//! Many processes share one run of a `persist` body, and none waits in vain.

use std::{future::poll_fn, pin::pin};

use versioned_cache::{depends_on, invalidate, invalidate_async, versioned_cache};

use crate::{
    probe::{Number, finish, paused, probes, until},
    process::{Machine, Process, Step, read, step, write},
};

probes!(BODY: Runs);

/// Tells the test that the body runs in the process `name`, and waits for leave to end.
fn pause(name: &str) {
    write(format!("{name} runs"), 1);
    until(|| read(&format!("{name} may end")) + read("all may end") > 0);
}

/// Runs `call`, and tells the test once it has yielded more often than any look at the store takes.
fn watched<T>(name: &str, call: impl Future<Output = T>) -> T {
    let (mut call, mut polls) = (pin!(call), 0);
    finish(poll_fn(|cx| {
        polls += 1;
        if polls == 20 {
            write(format!("{name} waits"), 1);
        }
        call.as_mut().poll(cx)
    }))
}

/// A process within the body, and two that wait for it. `call` is given the process's name.
fn one_runs_two_wait(machine: &Machine, call: &'static Step) -> [Process; 3] {
    [("a", "runs"), ("b", "waits"), ("c", "waits")].map(|(name, state)| {
        let mut process = machine.start();
        process.begin(call, name);
        machine.wait_for(&format!("{name} {state}"));
        process
    })
}

#[versioned_cache(persist, skip(name), depends_on("data"))]
async fn author(name: &str) -> String {
    pause(name);
    BODY.run(name.into())
}

/// It replies with the answer and the number of runs.
fn call_author() -> &'static Step {
    step!(|name| format!("{} {}", watched(name, author(name)), BODY.take()))
}

#[test]
fn processes_share_one_run() {
    let machine = Machine::new();
    let processes = one_runs_two_wait(&machine, call_author());
    machine.set("all may end", 1);
    assert_eq!(processes.map(|mut it| it.end()), ["a 1", "a 0", "a 0"]);
}

#[test]
fn blocking_callers_share_one_run_and_other_keys_do_not_wait() {
    #[versioned_cache(persist)]
    fn square(number: u8) -> u8 {
        if number == 3 {
            pause("one");
        }
        BODY.run(number * number)
    }
    let machine = Machine::new();
    let mut processes = ["a", "b", "c"].map(|name| {
        let mut process = machine.start();
        let call = step!(|name| {
            write(name, 1);
            assert_eq!(square(3), 9);
            BODY.take().to_string()
        });
        process.begin(call, name);
        machine.wait_for(name);
        machine.wait_for("one runs");
        process
    });
    machine.run(step!({ BODY.miss(square(2), 4) }));
    machine.set("all may end", 1);
    assert_eq!(processes.each_mut().map(Process::end), ["1", "0", "0"]);
}

#[test]
fn one_waiter_takes_over_from_a_killed_process() {
    let machine = Machine::new();
    let [runner, mut b, mut c] = one_runs_two_wait(&machine, call_author());
    drop(runner);
    machine.set("all may end", 1);
    let replies = [b.end(), c.end()];
    assert!(
        replies == ["b 1", "b 0"] || replies == ["c 0", "c 1"],
        "{replies:?}"
    );
}

#[test]
fn a_caller_after_an_invalidation_does_not_wait_for_the_old_run() {
    let machine = Machine::new();
    let (mut early, mut later) = (machine.start(), machine.start());
    early.begin(call_author(), "a");
    machine.wait_for("a runs");
    machine.run(step!({ invalidate("data").unwrap() }));
    machine.set("b may end", 1);
    assert_eq!(later.ask(call_author(), "b"), "b 1");
    machine.set("a may end", 1);
    assert_eq!([early.end(), early.ask(call_author(), "a")], ["a 1", "b 0"]);
}

#[test]
fn a_caller_after_an_invalidation_does_not_queue_behind_a_waiter_for_the_old_run() {
    let machine = Machine::new();
    let (mut early, mut later) = (machine.start(), machine.start());
    early.begin(call_author(), "a");
    machine.wait_for("a runs");
    machine.set("c may end", 1);
    later.run(step!({
        let waiter = std::thread::spawn(|| watched("b", author("b")));
        until(|| read("b waits") == 1);
        invalidate("data").unwrap();
        BODY.miss([finish(author("c")), waiter.join().unwrap()], ["c", "c"]);
    }));
}

#[test]
fn a_replaced_run_gives_up_its_lease() {
    probes!(DATA: Number, STARTED: Number);
    #[versioned_cache(persist)]
    async fn page() -> u64 {
        depends_on("named in the body");
        let value = BODY.run(DATA.get());
        if STARTED.raise() == 1 {
            std::future::pending::<()>().await;
        }
        value
    }
    Machine::new().run(step!({
        let _stuck = smol::spawn(page());
        STARTED.wait_for(1);
        DATA.raise();
        invalidate("named in the body").unwrap();
        BODY.ran(2, finish(page()), 1);
    }));
}

#[test]
fn past_max_wait_another_process_runs_the_body() {
    #[versioned_cache(persist, skip(name), max_wait = "50ms")]
    fn brief(name: &str) -> String {
        pause(name);
        BODY.run(name.into())
    }
    let machine = Machine::new();
    let mut stuck = machine.start();
    stuck.begin(step!({ brief("a") }), "");
    machine.wait_for("a runs");
    machine.set("b may end", 1);
    machine.run(step!({ BODY.miss(brief("b"), "b") }));
}

#[test]
fn waiters_for_a_result_that_is_not_stored_all_run_at_once() {
    #[versioned_cache(persist, skip(name))]
    async fn failing(name: &str) -> Result<(), String> {
        pause(name);
        BODY.run(Err(name.into()))
    }
    #[versioned_cache(persist, skip(name), ttl = "1ms")]
    async fn fleeting(name: &str) -> String {
        pause(name);
        BODY.run(name.into())
    }
    let calls: [&Step; 2] = [
        step!(|name| format!(
            "{} {}",
            watched(name, failing(name)).unwrap_err(),
            BODY.take()
        )),
        step!(|name| format!("{} {}", watched(name, fleeting(name)), BODY.take())),
    ];
    for call in calls {
        let machine = Machine::new();
        let processes = one_runs_two_wait(&machine, call);
        machine.set("a may end", 1);
        machine.wait_for("b runs");
        machine.wait_for("c runs");
        machine.set("all may end", 1);
        assert_eq!(processes.map(|mut it| it.end()), ["a 1", "b 1", "c 1"]);
    }
}

#[test]
fn async_work_on_the_store_is_off_the_executor_and_outlives_its_future() {
    static GATE: Number = Number::new();
    let machine = Machine::new();
    machine.set("all may end", 1);
    machine.start().run(step!({
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.max_blocking_threads(1).build().unwrap();
        let _entered = runtime.enter();
        // While the only thread for blocking work is taken, nothing can reach the store.
        runtime.spawn_blocking(|| GATE.wait_for(1));
        let call = paused(author("a"));
        GATE.raise();
        BODY.miss(finish(call), "a");

        runtime.spawn_blocking(|| GATE.wait_for(2));
        drop(paused(invalidate_async("data")));
        GATE.raise();
        finish(runtime.spawn_blocking(|| ())).unwrap();
        BODY.miss(finish(author("b")), "b");
    }));
}
