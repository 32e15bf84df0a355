//! The disk store in awkward folders, under limits, and over time.

use std::{
    fs::{self, File},
    time::{Duration, SystemTime},
};

use versioned_cache::{invalidate, versioned_cache};

use crate::{
    probe::probes,
    process::{Machine, read, step},
};

probes!(BODY: Runs);

/// 10 kB.
fn text(number: u64) -> String {
    format!("{number:08}").repeat(1250)
}

#[versioned_cache(persist, name = "pages", capacity = 0, depends_on(("book", number / 100, number)), helpers)]
fn page(number: u64) -> String {
    BODY.run(text(number))
}

#[versioned_cache(depends_on("data"))]
fn in_memory() -> u64 {
    BODY.run(read("data"))
}

fn shard_len() -> u64 {
    fs::metadata("cache/pages/default/current.shard")
        .unwrap()
        .len()
}

#[test]
fn invalidated_records_are_reclaimed_and_the_others_stay() {
    Machine::new().run(step!({
        (0..20).for_each(|number| BODY.miss(page(number), text(number)));
        for book in 1..12 {
            let numbers = book * 100..book * 100 + 50;
            numbers
                .clone()
                .for_each(|number| BODY.miss(page(number), text(number)));
            assert!(shard_len() < 2 << 20);
            match book {
                ..6 => invalidate(("book", book)).unwrap(),
                _ => numbers.for_each(|number| page::invalidate(number).unwrap()),
            }
        }
        (0..20).for_each(|number| BODY.hit(page(number), text(number)));
    }));
}

#[cfg(unix)]
fn limit_file_size(bytes: libc::rlim_t) {
    let limit = libc::rlimit {
        rlim_cur: bytes,
        rlim_max: bytes,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) }, 0);
}

#[cfg(unix)]
#[test]
fn a_file_size_limit_bounds_the_files_and_ends_no_process() {
    let machine = Machine::new();
    machine.run(step!({
        limit_file_size(0);
        BODY.ran(2, [page(0), page(0)], [text(0), text(0)]);
        let error = invalidate("data").unwrap_err().to_string();
        assert!(error.contains("file size limit of 0 bytes"), "{error}");
    }));
    machine.run(step!({
        limit_file_size(100_000);
        (0..10_000).for_each(|number| invalidate(("row", number)).unwrap());
        (0..50).for_each(|number| BODY.miss(page(number), text(number)));
        BODY.hit(page(49), text(49));
        assert_eq!(page::stats().store_errors, 0);
    }));
    machine.run(step!({
        limit_file_size(20_000);
        BODY.ran(2, [page(50), page(50)], [text(50), text(50)]);
        BODY.hit(page(48), text(48));
    }));
}

#[cfg(target_os = "linux")]
mod closed {
    use std::os::unix::fs::PermissionsExt;

    use super::*;
    use crate::{probe::until, process::Process};

    fn set_mode(machine: &Machine, name: &str, mode: u32) {
        fs::set_permissions(machine.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    /// A process that can't enter `.cache`, where another has logged an invalidation.
    fn outsider(machine: &Machine, variables: &[(&str, &str)]) -> Process {
        machine.set("data", 0);
        machine
            .start_with(variables)
            .run(step!({ invalidate("data").unwrap() }));
        machine.set("data", 1);
        set_mode(machine, "", 0o755);
        set_mode(machine, ".cache", 0);
        let mut process = machine.start_with(variables);
        process.run(step!({
            // SAFETY: neither call takes a pointer.
            assert!(unsafe { libc::geteuid() != 0 || libc::setuid(65534) == 0 });
        }));
        process
    }

    #[test]
    fn memory_goes_on_without_the_default_folder_and_catches_up_when_it_opens() {
        #[versioned_cache(persist)]
        fn persisted() -> u8 {
            BODY.run(7)
        }
        let machine = Machine::new();
        let mut process = outsider(&machine, &[]);
        process.run(step!({
            BODY.miss([in_memory(), in_memory()], [1, 1]);
            BODY.miss([persisted(), persisted()], [7, 7]);
        }));

        machine.set("data", 2);
        set_mode(&machine, ".cache", 0o755);
        let store = fs::read_dir(machine.path(".cache"))
            .unwrap()
            .next()
            .unwrap();
        set_mode(&machine, store.unwrap().path().to_str().unwrap(), 0o755);
        process.run(step!({ until(|| in_memory() == 2) }));

        // It shares the store now, so it can't do without it.
        set_mode(&machine, ".cache", 0);
        machine.set("data", 3);
        process.run(step!({ until(|| in_memory() == 3) }));
        set_mode(&machine, ".cache", 0o755);
    }

    #[test]
    fn nothing_is_served_without_a_folder_that_was_named() {
        let machine = Machine::new();
        let mut process = outsider(&machine, &[("VERSIONED_CACHE_DIR", ".cache/shared")]);
        process.run(step!({ BODY.ran(2, [in_memory(), in_memory()], [1, 1]) }));
        set_mode(&machine, ".cache", 0o755);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_test_program_removes_the_idle_stores_of_other_builds() {
    use std::os::unix::fs::FileExt;
    /// Where a shard's header has the time of its last use.
    const USED_AT: u64 = 80;

    let machine = Machine::new();
    for (name, is_log_old, is_shard_old) in [
        ("idle-0123456789abcdef", true, true),
        ("invalidated-0123456789abcdef", false, true),
        ("read-0123456789abcdef", true, false),
        ("server", true, true),
    ] {
        let store = format!(".cache/{name}");
        let mut process = machine.start_with(&[("VERSIONED_CACHE_DIR", &store)]);
        process.run(step!({ BODY.miss(page(0), text(0)) }));
        let open = |file| {
            File::options()
                .write(true)
                .open(machine.path(&store).join(file))
                .unwrap()
        };
        if is_log_old {
            let long_ago = SystemTime::now() - Duration::from_secs(8 * 24 * 3600);
            open(".vcache-log").set_modified(long_ago).unwrap();
        }
        if is_shard_old {
            open("pages/default/current.shard")
                .write_all_at(&[0; 8], USED_AT)
                .unwrap();
        }
    }
    fs::create_dir(machine.path(".cache/foreign-0123456789abcdef")).unwrap();
    let mut others = machine.list(".cache");
    others.retain(|name| !name.starts_with("idle"));
    machine
        .start_with(&[])
        .run(step!({ BODY.miss(in_memory(), 0) }));
    assert_eq!(machine.list(".cache"), others);
}
