//! Refreshes, primes and cut-off across processes and restarts.

use std::{thread, time::Duration};

use versioned_cache::{Outcome, invalidate, versioned_cache};

use crate::{
    probe::{Runtime, finish, probes, until},
    process::{Machine, read, step, write},
};

probes!(BODY: Runs, OUTER: Runs);

#[test]
fn three_processes_make_one_refresh() {
    #[versioned_cache(persist, refresh_after = "2s")]
    fn price(item: &str) -> u64 {
        let value = BODY.run(read("data"));
        until(|| read("gate") >= value);
        value
    }
    let machine = Machine::new();
    let mut processes = [(); 3].map(|()| machine.start());
    let call = step!(|_| price("tea").to_string());
    assert_eq!(processes[0].ask(call, ""), "0");
    machine.set("data", 1);
    thread::sleep(Duration::from_secs(2));
    for _ in 0..2 {
        assert_eq!(processes.each_mut().map(|it| it.ask(call, "")), ["0"; 3]);
    }
    machine.set("gate", 1);
    let settle = step!(|_| {
        until(|| price("tea") == 1);
        BODY.take().to_string()
    });
    processes.iter_mut().for_each(|it| it.begin(settle, ""));
    let runs = processes.map(|mut it| it.end().parse::<u8>().unwrap());
    assert_eq!(runs.iter().sum::<u8>(), 2);
}

#[test]
fn a_result_is_as_old_after_a_restart() {
    #[versioned_cache(persist, refresh_after = "50ms")]
    async fn price() -> u64 {
        read("data")
    }
    let machine = Machine::new();
    machine.run(step!({ assert_eq!(finish(price()), 0) }));
    machine.set("data", 1);
    thread::sleep(Duration::from_millis(50));
    machine.run(step!({ assert_eq!(finish(price()), 1) }));
    machine.set("data", 2);
    thread::sleep(Duration::from_millis(50));
    machine.run(step!({
        assert_eq!(Runtime::Tokio.run(price()), 1);
        until(|| Runtime::Tokio.run(price()) == 2);
    }));
}

#[test]
fn a_hung_refresh_does_not_hold_up_the_exit() {
    #[versioned_cache(refresh_after = "1ms")]
    fn price() -> u8 {
        if thread::current().name() == Some("cache-worker") {
            write("hangs", 1);
            thread::sleep(Duration::MAX);
        }
        7
    }
    let machine = Machine::new();
    let mut process = machine.start();
    process.run(step!({ until(|| price() == 7 && read("hangs") == 1) }));
    process.begin(step!(|_| std::process::exit(0)), "");
    let ended = std::time::Instant::now();
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| process.end())).is_err());
    assert!(ended.elapsed() < crate::probe::PATIENCE);
}

#[test]
fn a_prime_reaches_other_processes_and_their_dependents() {
    #[versioned_cache(persist, helpers)]
    fn price(item: u64) -> Option<u64> {
        BODY.run(Some(item + read("data")).filter(|_| read("data") < 3))
    }
    #[versioned_cache(persist)]
    fn page(item: u64) -> u64 {
        OUTER.run(price(item).unwrap_or(0))
    }
    let machine = Machine::new();
    let mut reader = machine.start();
    reader.run(step!({
        OUTER.ran(BODY.take() + 2, [page(10), page(20)], [10, 20])
    }));
    machine.set("data", 1);
    machine.run(step!({
        BODY.hit(price::peek(10), Some(Some(10)));
        BODY.miss(price::prime(10), Some(11));
        BODY.hit(price::with_outcome(10), (Some(11), Outcome::Memory));
    }));
    reader.run(step!({
        BODY.take();
        BODY.hit(price::with_outcome(10), (Some(11), Outcome::Store));
        OUTER.miss([page(10), page(20)], [11, 20]);
    }));
    machine.run(step!({ OUTER.hit([page(10), page(20)], [11, 20]) }));
    machine.set("data", 2);
    machine.run(step!({ BODY.miss(price::prime(10), Some(12)) }));
    machine.run(step!({ OUTER.miss([page(10), page(20)], [12, 20]) }));
    machine.set("data", 3);
    machine.run(step!({ BODY.miss(price::prime(10), None) }));
    reader.run(step!({ OUTER.miss([page(10), page(20)], [0, 20]) }));
}

#[test]
fn a_slow_run_in_another_process_does_not_undo_a_prime() {
    #[versioned_cache(persist, helpers)]
    fn price() -> u64 {
        let value = read("data");
        write("started", 1);
        while value + read("gate") == 0 {
            thread::yield_now();
        }
        value
    }
    for slow_call in [step!({ price() }), step!({ price::prime() })] {
        let machine = Machine::new();
        let mut slow = machine.start();
        slow.begin(slow_call, "");
        machine.wait_for("started");
        machine.set("data", 1);
        machine.run(step!({ write("gate", price::prime()) }));
        slow.end();
        slow.run(step!({ assert_eq!(price(), 1) }));
        machine.run(step!({ assert_eq!(price(), 1) }));
    }
}

#[test]
fn a_prime_in_memory_takes_stored_dependents_and_may_create_the_store() {
    #[versioned_cache(helpers)]
    fn price() -> u64 {
        BODY.run(read("data"))
    }
    #[versioned_cache(persist)]
    fn page() -> u64 {
        OUTER.run(price())
    }
    let machine = Machine::new();
    machine.run(step!({
        BODY.miss([price::prime(), price()], [0, 0]);
        OUTER.miss(page(), 0);
        write("data", 1);
        BODY.miss([price::prime(), price()], [1, 1]);
    }));
    machine.run(step!({ OUTER.miss(page(), 1) }));
}

#[test]
fn an_idle_result_stays_in_the_store() {
    #[versioned_cache(persist, idle = "20ms", helpers)]
    fn price() -> u8 {
        BODY.run(7)
    }
    Machine::new().run(step!({
        BODY.miss(price(), 7);
        thread::sleep(Duration::from_millis(30));
        BODY.hit(price::with_outcome(), (7, Outcome::Store));
    }));
}

#[test]
fn cut_off_works_after_a_restart() {
    #[versioned_cache(persist, cutoff, depends_on("data"))]
    fn tens(name: &str) -> u64 {
        BODY.run(read(name) / 10)
    }
    #[versioned_cache(persist)]
    fn top() -> u64 {
        OUTER.run(tens("data"))
    }
    let machine = Machine::new();
    let call = step!(|_| format!("{} {} {} {}", top(), top(), BODY.take(), OUTER.take()));
    assert_eq!(machine.start().ask(call, ""), "0 0 1 1");
    let mut stays = machine.start();
    assert_eq!(stays.ask(call, ""), "0 0 0 0");
    for (data, restarted, stayed) in [(1, "0 0 1 0", "0 0 0 0"), (10, "1 1 1 1", "1 1 0 0")] {
        machine.set("data", data);
        machine.run(step!({ invalidate("data").unwrap() }));
        assert_eq!(machine.start().ask(call, ""), restarted);
        assert_eq!(stays.ask(call, ""), stayed);
    }
}

#[test]
fn an_async_cut_off_works_after_a_restart() {
    #[versioned_cache(persist, cutoff, version = read(name))]
    async fn tens(name: &str) -> u64 {
        BODY.run(read(name) / 10)
    }
    #[versioned_cache]
    async fn between() -> u64 {
        tens("data").await
    }
    #[versioned_cache(persist)]
    async fn top() -> u64 {
        OUTER.run(between().await)
    }
    let machine = Machine::new();
    let call = step!(|_| format!(
        "{} {} {}",
        Runtime::Tokio.run(top()),
        BODY.take(),
        OUTER.take()
    ));
    for (data, reply) in [(0, "0 1 1"), (0, "0 0 0"), (1, "0 1 0"), (10, "1 1 1")] {
        machine.set("data", data);
        assert_eq!(machine.start().ask(call, ""), reply);
    }
}

#[test]
fn a_cutoff_function_in_memory_does_not_keep_its_caller_out_of_the_store() {
    #[versioned_cache(cutoff, depends_on("data"))]
    fn tens(name: &str) -> u64 {
        read(name) / 10
    }
    #[versioned_cache(persist)]
    fn top() -> u64 {
        OUTER.run(tens("data"))
    }
    let machine = Machine::new();
    machine.run(step!({ OUTER.miss(top(), 0) }));
    machine.run(step!({ OUTER.hit(top(), 0) }));
    machine.set("data", 10);
    machine.run(step!({ invalidate("data").unwrap() }));
    machine.run(step!({ OUTER.miss(top(), 1) }));
}
