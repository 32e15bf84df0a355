//! The quickstart analyses each file once, whatever the folder holds.

use std::{
    fs::File,
    time::{Duration, UNIX_EPOCH},
};

use crate::program::{Folder, Run, run};

fn analyse(folder: &Folder) -> Run {
    run(&mut folder.command("quickstart"))
}

#[track_caller]
fn last_line(run: &Run) -> &str {
    assert!(run.succeeded, "{}", run.errors);
    run.out.lines().last().unwrap()
}

#[test]
fn a_second_run_and_a_touch_compute_nothing_and_an_edit_one_file() {
    let twice = "a b c d e f g h i j k l m\n".repeat(2);
    let folder = Folder::with(&[("twice.rs", &twice), ("src/short.rs", "x"), ("empty", "")]);
    let finding = "2 repeated passages (13%) in \"twice.rs\"";
    let check = |counts| {
        let run = analyse(&folder);
        assert_eq!(last_line(&run), counts);
        assert!(run.out.starts_with("3 files with 3 lines"), "{}", run.out);
        assert!(run.out.contains(finding), "{}", run.out);
        assert_eq!(run.errors, "", "progress is only for a terminal");
    };
    check("computed 3, reused 0");
    check("computed 0, reused 3");
    folder.touch("src/short.rs");
    check("computed 0, reused 3");
    folder.write("src/short.rs", "y");
    check("computed 1, reused 2");

    folder.write("twice.rs", "once");
    let edited = analyse(&folder);
    assert_eq!(last_line(&edited), "computed 1, reused 2");
    assert!(!edited.out.contains("twice.rs"), "{}", edited.out);
}

#[test]
fn results_are_found_from_any_working_folder() {
    let folder = Folder::with(&[("a/b.rs", "b"), ("c.rs", "c")]);
    assert_eq!(last_line(&analyse(&folder)), "computed 2, reused 0");
    let mut from_below = folder.command("quickstart");
    from_below.current_dir(folder.path("a")).arg("..");
    assert_eq!(last_line(&run(&mut from_below)), "computed 0, reused 2");
}

#[test]
fn build_output_git_data_and_the_cache_are_left_out() {
    for cache in ["cache", ""] {
        let folder = Folder::with(&[("a.rs", "a"), ("b/target/c", "c"), (".git/HEAD", "d")]);
        let mut command = folder.command("quickstart");
        command.env("VERSIONED_CACHE_DIR", folder.path(cache));
        assert_eq!(last_line(&run(&mut command)), "computed 1, reused 0");
        assert_eq!(last_line(&run(&mut command)), "computed 0, reused 1");
        command.arg("b/target");
        assert_eq!(last_line(&run(&mut command)), "computed 1, reused 0");
    }
}

#[test]
fn binary_and_ancient_files_are_remembered_too() {
    let folder = Folder::with(&[("ancient", "old\n")]);
    folder.write("binary", b"\0\xff\n\n\n");
    folder.write("latin-1", b"caf\xe9\r\n");
    let ancient = File::options().write(true).open(folder.path("ancient"));
    let before_1970 = UNIX_EPOCH - Duration::from_secs(86_400);
    ancient.unwrap().set_modified(before_1970).unwrap();
    assert!(analyse(&folder).out.starts_with("3 files with 2 lines"));
    assert_eq!(last_line(&analyse(&folder)), "computed 0, reused 3");
}

#[test]
fn a_huge_file_is_reported_and_the_rest_analysed() {
    let folder = Folder::with(&[("a.rs", "a")]);
    let huge = File::create(folder.path("huge")).unwrap();
    huge.set_len(1 << 30).unwrap();
    let run = analyse(&folder);
    assert_eq!(last_line(&run), "computed 1, reused 0");
    assert!(run.errors.contains("larger than 16 MiB"), "{}", run.errors);
}

#[test]
fn a_bad_folder_is_named_in_the_error() {
    let folder = Folder::with(&[("file", "text")]);
    for dir in ["missing", "file", ""] {
        let run = run(folder.command("quickstart").arg(dir));
        assert!(!run.succeeded && run.out.is_empty());
        let expected = format!("cannot analyse the folder {dir:?}: ");
        assert!(run.errors.starts_with(&expected), "{}", run.errors);
    }
}

#[cfg(target_os = "linux")]
mod on_linux {
    use std::{
        ffi::OsStr,
        fs,
        os::unix::{ffi::OsStrExt, fs::symlink, net::UnixListener},
    };

    use super::{Folder, analyse, last_line};

    #[test]
    fn odd_names_stay_apart_and_are_shown_as_text() {
        let folder = Folder::with(&[]);
        let names = [
            &b"\xff.rs"[..],
            b"\xfe.rs",
            b"\x1b[2J\n",
            "字 -.rs".as_bytes(),
        ];
        for name in names {
            folder.write(OsStr::from_bytes(name), "word ".repeat(20));
        }
        let first = analyse(&folder);
        assert_eq!(last_line(&first), "computed 4, reused 0");
        assert!(first.out.contains(r#""\u{1b}[2J\n""#), "{}", first.out);
        folder.write(OsStr::from_bytes(names[0]), "edited");
        assert_eq!(last_line(&analyse(&folder)), "computed 1, reused 3");
    }

    #[test]
    fn links_and_special_files_are_passed_over() {
        let folder = Folder::with(&[("a.rs", "a")]);
        for (link, to) in [("up", "."), ("self", "self"), ("lost", "no"), ("b", "a.rs")] {
            symlink(to, folder.path(link)).unwrap();
        }
        let _socket = UnixListener::bind(folder.path("socket")).unwrap();
        let run = analyse(&folder);
        assert_eq!(
            (last_line(&run), &*run.errors),
            ("computed 1, reused 0", "")
        );
    }

    /// Permissions don't stop root, but nobody can open a path longer than 4,096 bytes.
    #[test]
    fn an_unreadable_file_is_reported_and_the_rest_analysed() {
        let name = "n".repeat(250);
        let folder = Folder::with(&[("a.rs", "a"), (&format!("moved/{name}"), "b")]);
        let mut deep = folder.path("deep");
        while deep.as_os_str().len() < 3_900 {
            deep.push("d".repeat(100));
        }
        fs::create_dir_all(&deep).unwrap();
        fs::rename(folder.path("moved"), &deep).unwrap();
        for counts in ["computed 1, reused 0", "computed 0, reused 1"] {
            let run = analyse(&folder);
            assert_eq!(last_line(&run), counts);
            assert!(run.errors.starts_with("skipped ") && run.errors.contains(&name));
        }
    }
}
