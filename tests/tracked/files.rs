//! A result follows the content of the files that its body read.

use std::{fs, path::Path, thread};

use versioned_cache::{Cache, CallContext, Session, tracked, versioned_cache};

use crate::{
    probe::{RUNTIMES, probes},
    scratch::{Scratch, edit_unnoticed, settle, touch},
};

fn text(path: &Path) -> String {
    tracked::read_to_string(path).unwrap_or_else(|error| error.kind().to_string())
}

#[test]
fn content_is_the_version_of_a_young_file_and_of_an_old_one() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn inner(path: &Path) -> String {
        text(path)
    }
    #[versioned_cache]
    fn outer(path: &Path) -> String {
        RUNS.run(inner(path))
    }
    let dir = Scratch::new();
    let (young, old) = (dir.write("young", "one"), dir.write("old", "one"));
    for file in [&young, &old] {
        if file == &old {
            settle(file);
        }
        RUNS.miss(outer(file), "one");
        RUNS.hit(outer(file), "one");
        edit_unnoticed(file, b'O');
        RUNS.miss(outer(file), "One");
        touch(file);
        RUNS.hit(outer(file), "One");
        fs::rename(dir.write("draft", "One"), file).unwrap();
        RUNS.hit(outer(file), "One");
        fs::remove_file(file).unwrap();
        RUNS.miss(outer(file), "entity not found");
        RUNS.hit(outer(file), "entity not found");
        fs::write(file, "").unwrap();
        RUNS.miss(outer(file), "");
    }
}

#[cfg(unix)]
#[test]
fn a_link_is_resolved_at_each_check() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn read(path: &Path) -> String {
        RUNS.run(text(path))
    }
    let dir = Scratch::new();
    let (_, second) = (dir.write("a", "first"), dir.write("b", "second"));
    let link = dir.link("link", "a");
    RUNS.miss(read(&link), "first");
    dir.link("link", "b");
    RUNS.miss(read(&link), "second");
    RUNS.hit(read(&link), "second");
    edit_unnoticed(second, b'S');
    RUNS.miss(read(&link), "Second");
}

#[test]
fn a_session_checks_once_and_a_result_is_filed_under_what_was_read() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn read(path: &Path, _copy: u8) -> String {
        RUNS.run(text(path))
    }
    let dir = Scratch::new();
    let file = dir.write("file", "old");
    RUNS.ran(2, [read(&file, 0), read(&file, 1)], ["old", "old"]);
    Session::new().run(|| {
        RUNS.hit(read(&file, 0), "old");
        dir.write("file", "new");
        RUNS.hit(read(&file, 1), "old");
        RUNS.ran(2, [read(&file, 2), read(&file, 3)], ["new", "new"]);
        RUNS.hit(read(&file, 2), "new");
    });
    RUNS.hit(read(&file, 2), "new");
    dir.write("file", "old");
    RUNS.miss(read(&file, 3), "old");
}

#[test]
fn a_body_that_read_two_contents_is_valid_for_neither() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn twice(path: &Path) -> String {
        let first = text(path);
        fs::write(path, "b").unwrap();
        RUNS.run(first + &text(path))
    }
    let dir = Scratch::new();
    let file = dir.write("file", "a");
    RUNS.miss(twice(&file), "ab");
    dir.write("file", "a");
    RUNS.miss(twice(&file), "ab");
    RUNS.miss(twice(&file), "bb");
    RUNS.hit(twice(&file), "bb");
}

#[test]
fn a_declared_file_that_changes_during_the_run_leaves_the_result_uncached() {
    probes!(RUNS: Runs, EDITS: Number);
    #[versioned_cache]
    fn by_a_library(path: &Path, is_tree: bool) -> String {
        match is_tree {
            true => tracked::tree(path.parent().unwrap()),
            false => tracked::file(path),
        }
        if EDITS.raise() == 1 {
            edit_unnoticed(path, b'O');
        }
        RUNS.run(fs::read_to_string(path).unwrap())
    }
    for is_tree in [false, true] {
        let dir = Scratch::new();
        let file = dir.write("file", "one");
        EDITS.set(0);
        RUNS.miss(by_a_library(&file, is_tree), "One");
        edit_unnoticed(&file, b'o');
        RUNS.miss(by_a_library(&file, is_tree), "one");
        RUNS.hit(by_a_library(&file, is_tree), "one");
    }
}

#[test]
fn existence_is_all_that_exists_rests_on() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn is_there(path: &Path) -> bool {
        RUNS.run(tracked::exists(path))
    }
    let dir = Scratch::new();
    let file = dir.path("file");
    RUNS.miss(is_there(&file), false);
    RUNS.hit(is_there(&file), false);
    RUNS.miss(is_there(&dir.write("file", "a")), true);
    RUNS.hit(is_there(&dir.write("file", "b")), true);
}

#[test]
fn a_read_counts_in_an_async_body_and_under_a_call_context() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    async fn read(path: &Path) -> usize {
        smol::future::yield_now().await;
        tracked::tree(path.with_file_name("tree"));
        let context = CallContext::current();
        let read = || context.run(|| text(path).matches('a').count());
        RUNS.run(thread::scope(|scope| scope.spawn(read).join().unwrap()))
    }
    for (runtime, size) in RUNTIMES.into_iter().flat_map(|it| [(it, 3), (it, 100_000)]) {
        let dir = Scratch::new();
        let (file, _) = (dir.write("file", "a".repeat(size)), dir.write("tree/a", ""));
        let call = || {
            let file = file.clone();
            runtime.run(async move { read(&file).await })
        };
        RUNS.miss(call(), size);
        touch(&file);
        RUNS.hit(call(), size);
        edit_unnoticed(&file, b'b');
        RUNS.miss(call(), size - 1);
        dir.write("tree/b", "");
        RUNS.miss(call(), size - 1);
    }
}

#[test]
fn an_item_of_a_named_cache_follows_its_file() {
    probes!(RUNS: Runs);
    let (dir, cache) = (Scratch::new(), Cache::builder("files").build().unwrap());
    let file = dir.write("file", "one");
    let get = || cache.get_or_compute("item", || RUNS.run(text(&file)));
    RUNS.miss(get(), "one");
    RUNS.hit(get(), "one");
    dir.write("file", "two");
    RUNS.miss(get(), "two");
}

#[test]
fn explain_shows_each_file_once_and_names_the_one_that_changed() {
    #[versioned_cache(name = "part")]
    fn part(dir: &Path, name: &str) -> String {
        text(&dir.join("shared")) + &text(&dir.join(name))
    }
    #[versioned_cache(name = "whole", helpers)]
    fn whole(dir: &Path) -> String {
        part(dir, "a") + &part(dir, "b") + &part(dir, "a")
    }
    let scratch = Scratch::new();
    let dir = scratch.path("");
    let [shared, a, b] = ["shared", "a", "b"].map(|name| scratch.write(name, name));
    assert_eq!(whole(&dir), "sharedasharedbshareda");
    let below = format!(
        "\n  file {}\n  file {}\n  file {}\n  function part({dir:?}, \"a\")\n  function part({dir:?}, \"b\")",
        shared.display(),
        a.display(),
        b.display()
    );
    let explained = || whole::explain(&dir).to_string();
    assert_eq!(explained(), format!("whole: hit (memory){below}"));
    scratch.write("b", "new");
    let verdict = format!("whole: miss (version changed: file {})", b.display());
    assert_eq!(explained(), verdict + &below);
}
