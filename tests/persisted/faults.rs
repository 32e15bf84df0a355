//! A store that fails gives misses, a counter and one warning, and the function still answers.

use std::fs;

use tracing::Level;
use versioned_cache::{ErrorKind, invalidate, versioned_cache};

use crate::{
    events::Events,
    probe::{finish, probes},
    process::{Machine, Step, read, step},
};

probes!(BODY: Runs);

#[versioned_cache(persist, name = "page", capacity = 0, depends_on("data"), helpers)]
fn page(number: u64) -> u64 {
    BODY.run(number + read("data"))
}

fn answers_without_a_store() -> &'static Step {
    step!({
        let warnings = Events::of_process(Level::WARN);
        (0..20).for_each(|number| BODY.miss(page(number % 2), number % 2));
        assert!(page::stats().store_errors >= 20);
        for result in [invalidate("data"), page::invalidate(0), page::clear()] {
            let error = result.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Store);
            assert!(error.to_string().contains("cache"), "{error}");
        }
        BODY.miss(page::refresh(0), 0);
        assert_eq!(warnings.lines_with("").len(), 1);
    })
}

#[test]
fn a_missing_folder_is_made() {
    let machine = Machine::new();
    let mut process = machine.start_with(&[("VERSIONED_CACHE_DIR", "not/yet/there")]);
    process.run(step!({ BODY.miss([page(1), page(1)], [1, 1]) }));
    assert!(machine.path("not/yet/there/page").is_dir());
}

#[test]
fn a_plain_file_in_the_folders_place_is_left_alone() {
    let machine = Machine::new();
    fs::write(machine.path("cache"), "mine").unwrap();
    machine.run(answers_without_a_store());
    assert_eq!(fs::read(machine.path("cache")).unwrap(), b"mine");
}

#[cfg(unix)]
#[test]
fn a_read_only_folder_gives_misses_and_never_an_invalidated_result() {
    let machine = Machine::new();
    let chmod = |mode, name| {
        let mut command = std::process::Command::new("chmod");
        assert!(
            command
                .args(["-R", mode])
                .arg(machine.path(name))
                .status()
                .unwrap()
                .success()
        );
    };
    let unprivileged = || {
        chmod("a+rX", "");
        chmod("a-w", "cache");
        let mut process = machine.start();
        process.run(step!({
            // SAFETY: neither call takes a pointer.
            let is_unprivileged = unsafe { libc::geteuid() != 0 || libc::setuid(65534) == 0 };
            assert!(is_unprivileged);
        }));
        process
    };
    fs::create_dir(machine.path("cache")).unwrap();
    unprivileged().run(answers_without_a_store());

    chmod("u+w", "cache");
    machine.run(step!({ BODY.miss(page(0), 0) }));
    machine.set("data", 1);
    unprivileged().run(step!({
        invalidate("data").unwrap_err();
        BODY.ran(2, [page(0), page(0)], [1, 1]);
    }));
    chmod("u+w", "cache");
}

// Windows refuses to rename a folder that has open files.
#[cfg(unix)]
#[test]
fn an_invalidation_that_failed_holds_here_and_is_delivered_later() {
    #[versioned_cache(depends_on("data"))]
    fn in_memory() -> u64 {
        BODY.run(read("data"))
    }
    let machine = Machine::new();
    let mut process = machine.start();
    process.run(step!({ BODY.ran(2, [page(0), in_memory()], [0, 0]) }));
    fs::rename(machine.path("cache"), machine.path("away")).unwrap();
    machine.set("cache", 0);
    machine.set("data", 1);
    process.run(step!({
        invalidate("data").unwrap_err();
        BODY.ran(2, [page(0), in_memory()], [1, 1]);
    }));
    fs::remove_file(machine.path("cache")).unwrap();
    fs::rename(machine.path("away"), machine.path("cache")).unwrap();
    let explain = step!(|_| page::explain(0).is_hit().to_string());
    crate::probe::until(|| machine.start().ask(explain, "") == "false");
    machine.run(step!({ BODY.miss(page(0), 1) }));
}

#[test]
fn with_the_store_out_of_reach_a_caller_shares_only_a_run_begun_after_it_asked() {
    probes!(STARTED: Number, GATE: Number);
    #[versioned_cache]
    async fn slow() -> u64 {
        let number = BODY.run(STARTED.raise());
        GATE.reaches(1).await;
        number
    }
    let machine = Machine::new();
    fs::create_dir_all(machine.path("cache/.vcache-log")).unwrap();
    machine.run(step!({
        let early = smol::spawn(slow());
        STARTED.wait_for(1);
        let open = async {
            smol::Timer::after(std::time::Duration::from_millis(50)).await;
            GATE.raise();
        };
        let (later, ()) = finish(smol::future::zip(slow(), open));
        BODY.ran(2, [finish(early), later], [1, 2]);
    }));
}

#[test]
fn a_damaged_shard_or_one_of_another_format_is_a_miss() {
    let damages: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes.truncate(10),
        |bytes| bytes[..16].fill(0xee),
        |bytes| {
            bytes
                .iter_mut()
                .skip(64)
                .step_by(7)
                .for_each(|byte| *byte ^= 1)
        },
    ];
    let machine = Machine::new();
    let call = step!({ BODY.miss([page(77), page(77)], [77, 77]) });
    machine.run(call);
    for damage in damages {
        let shard = machine.path("cache/page/default/current.shard");
        let mut bytes = fs::read(&shard).unwrap();
        damage(&mut bytes);
        fs::write(shard, bytes).unwrap();
        machine.run(call);
    }
}
