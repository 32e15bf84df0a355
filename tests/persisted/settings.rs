//! Which store a program uses, and how to switch the cache off.

use versioned_cache::{
    Config, DiskStore, ErrorKind, Session, configure, invalidate, versioned_cache,
};

use crate::{
    probe::probes,
    process::{Machine, read, step},
};

probes!(BODY: Runs);

#[versioned_cache(persist, name = "settings", depends_on("data"), helpers)]
fn page() -> u64 {
    BODY.run(read("data"))
}

#[cfg(target_os = "linux")]
#[test]
fn the_default_store_is_the_programs_own_and_private() {
    use std::os::unix::fs::PermissionsExt;
    let machine = Machine::new();
    machine.start_with(&[]).run(step!({ BODY.miss(page(), 0) }));
    let mut unset = machine.start_with(&[("VERSIONED_CACHE_DIR", "")]);
    unset.run(step!({ BODY.hit(page(), 0) }));
    let program = std::env::current_exe().unwrap();
    let folder = machine.path(".cache").join(program.file_name().unwrap());
    assert_eq!(
        folder.metadata().unwrap().permissions().mode() & 0o777,
        0o700
    );

    // It is in use before any `persist` function is called.
    machine.set("data", 1);
    machine
        .start_with(&[])
        .run(step!({ invalidate("data").unwrap() }));
    unset.run(step!({ BODY.miss(page(), 1) }));
}

#[test]
fn configure_works_once_and_only_before_first_use() {
    fn use_folder(name: &str) -> Result<(), ErrorKind> {
        configure(Config::new().store(DiskStore::open(name).unwrap())).map_err(|it| it.kind())
    }
    let machine = Machine::new();
    machine.run(step!({
        assert_eq!(
            ["first", "second"].map(use_folder),
            [Ok(()), Err(ErrorKind::InvalidInput)]
        );
        BODY.miss(page(), 0);
    }));
    assert_eq!(machine.list(""), ["first"]);
    machine.run(step!({
        BODY.miss(page(), 0);
        assert_eq!(use_folder("late"), Err(ErrorKind::InvalidInput));
        BODY.hit(page(), 0);
    }));
    assert_eq!(machine.list(""), ["cache", "first"]);
}

#[test]
fn switched_off_it_runs_every_body_and_still_delivers_invalidations() {
    let machine = Machine::new();
    let with = |off| {
        machine.start_with(&[
            ("VERSIONED_CACHE_DIR", "cache"),
            ("VERSIONED_CACHE_OFF", off),
        ])
    };
    let mut on = with("0");
    let cached = step!({ BODY.miss([page(), page()], [read("data"); 2]) });
    on.run(cached);
    for (data, off) in [(1, "1"), (2, " True ")] {
        machine.set("data", data);
        with(off).run(step!({
            let calls = || [page(), page::refresh(), page(), page()];
            BODY.ran(4, calls(), [read("data"); 4]);
            BODY.ran(4, Session::new().run(calls), [read("data"); 4]);
            assert_eq!(
                (page::stats().misses_bypassed, page::explain().is_hit()),
                (8, false)
            );
        }));
        on.run(cached);
        with(off).run(step!({ invalidate("data").unwrap() }));
        on.run(cached);
    }
}
