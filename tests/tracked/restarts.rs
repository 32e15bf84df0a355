//! What a stored result read is checked in a new process, and without reading it again.

use std::{env, fs, path::Path};

use versioned_cache::{tracked, versioned_cache};

use crate::{
    probe::probes,
    process::{Machine, step},
    scratch::edit_unnoticed,
};

probes!(RUNS: Runs);

#[versioned_cache]
fn text(path: &Path) -> String {
    RUNS.run(tracked::read_to_string(path).unwrap_or_default())
}

#[versioned_cache(persist, helpers)]
fn everything() -> String {
    let files = tracked::read_dir("in").unwrap();
    let texts: String = files.iter().map(|file| text(file)).collect();
    let secret = tracked::var("SECRET").map(|it| it.len()).ok();
    RUNS.run(format!("{texts} {} {secret:?}", tracked::exists("flag")))
}

#[test]
fn each_kind_of_read_is_checked_after_a_restart() {
    let machine = Machine::new();
    let call = |variables: &[_]| {
        let variables = [variables, &[("VERSIONED_CACHE_DIR", "cache")]].concat();
        let step = step!(|_| format!("{} in {}", everything(), RUNS.take()));
        machine.start_with(&variables).ask(step, "")
    };
    fs::create_dir(machine.path("in")).unwrap();
    fs::write(machine.path("in/a"), "a").unwrap();
    assert_eq!(call(&[]), "a false None in 2");
    assert_eq!(call(&[]), "a false None in 0");
    edit_unnoticed(machine.path("in/a"), b'A');
    let explain = step!(|_| everything::explain().to_string());
    let why = machine.start().ask(explain, "").replace('\\', "/");
    assert!(why.ends_with("miss (version changed: file in/a)"), "{why}");
    assert_eq!(call(&[]), "A false None in 2");
    fs::write(machine.path("in/b"), "b").unwrap();
    assert_eq!(call(&[]), "Ab false None in 3");
    fs::write(machine.path("flag"), "").unwrap();
    assert_eq!(call(&[]), "Ab true None in 3");
    assert_eq!(call(&[("SECRET", "")]), "Ab true Some(0) in 3");
    assert_eq!(call(&[("SECRET", "swordfish")]), "Ab true Some(9) in 3");
    assert_eq!(call(&[("SECRET", "swordfish")]), "Ab true Some(9) in 0");

    let files = walkdir::WalkDir::new(machine.path("cache")).into_iter();
    let stored = files.filter_map(|file| fs::read(file.unwrap().path()).ok());
    let stored: Vec<_> = stored.flatten().collect();
    let stored = String::from_utf8_lossy(&stored);
    assert!(stored.contains("SECRET") && !stored.contains("swordfish"));
}

#[test]
fn a_relative_path_is_resolved_at_each_check() {
    Machine::new().run(step!({
        for (folder, content, runs) in [("a", "one", 1), ("b", "two", 1), ("c", "two", 0)] {
            fs::create_dir(folder).unwrap();
            env::set_current_dir(folder).unwrap();
            fs::write("file", content).unwrap();
            RUNS.ran(runs, text("file".as_ref()), content);
        }
    }));
}

#[cfg(target_os = "linux")]
mod on_linux {
    use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

    use super::*;
    use crate::scratch::{mib_read, settle, touch};

    #[test]
    fn a_path_that_is_not_utf8_is_stored_and_kept_apart() {
        #[versioned_cache(persist, revision = build)]
        fn read(path: &OsStr) -> String {
            RUNS.run(tracked::read_to_string(path).unwrap())
        }
        fn name(byte: u8) -> std::ffi::OsString {
            OsStr::from_bytes(&[byte]).into()
        }
        let machine = Machine::new();
        machine.run(step!({
            for (byte, content) in [(0xfe, "one"), (0xff, "two")] {
                fs::write(name(byte), content).unwrap();
                RUNS.miss(read(&name(byte)), content);
            }
        }));
        machine.run(step!({
            edit_unnoticed(name(0xff), b'T');
            RUNS.hit(read(&name(0xfe)), "one");
            RUNS.miss(read(&name(0xff)), "Two");
        }));
    }

    #[test]
    fn content_is_hashed_again_only_if_stat_cannot_vouch_for_it() {
        #[versioned_cache(persist)]
        fn depend(how: &str) {
            RUNS.run(());
            match how.split_once(' ').unwrap() {
                ("read", path) => drop(tracked::read(path)),
                ("file", path) => tracked::file(path),
                (_, path) => tracked::tree(path),
            }
        }
        let machine = Machine::new();
        let step = step!(|how| {
            let read = mib_read(|| depend(how));
            format!("{} runs, {read} MiB", RUNS.take())
        });
        let call = |how| machine.start().ask(step, how);
        let all = || ["read a", "file b", "tree t"].map(call);
        fs::create_dir(machine.path("t")).unwrap();
        let files = ["t/other", "a", "b", "t/c"].map(|name| machine.path(name));
        for file in &files {
            fs::write(file, vec![b'.'; 1 << 20]).unwrap();
        }
        settle(&files[3]);
        assert_eq!(all(), ["1 runs, 1 MiB", "1 runs, 1 MiB", "1 runs, 2 MiB"]);
        assert_eq!(all(), ["0 runs, 0 MiB"; 3]);
        assert_eq!(["file ./b", "tree ./t"].map(call), ["1 runs, 0 MiB"; 2]);

        files[1..].iter().for_each(touch);
        settle(&files[3]);
        assert_eq!(all(), ["0 runs, 1 MiB"; 3]);
        assert_eq!(all(), ["0 runs, 0 MiB"; 3]);

        files[1..].iter().for_each(|it| edit_unnoticed(it, b'!'));
        settle(&files[3]);
        assert_eq!(all(), ["1 runs, 2 MiB", "1 runs, 1 MiB", "1 runs, 1 MiB"]);
    }
}
