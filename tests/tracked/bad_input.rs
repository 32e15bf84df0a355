//! What can't be read gives the error of `std`, and what can't be tracked isn't cached.

use std::{fs, io, path::Path, thread};

use versioned_cache::{tracked, versioned_cache};

use crate::{probe::probes, scratch::Scratch};

fn shown(result: io::Result<impl std::fmt::Debug>) -> String {
    format!("{result:?}")
}

#[test]
fn an_error_is_that_of_std_and_lasts_until_it_is_mended() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn read(path: &Path) -> String {
        RUNS.run(shown(tracked::read_to_string(path)))
    }
    let check = |path: &Path| {
        let right = shown(fs::read_to_string(path));
        RUNS.miss(read(path), &*right);
        RUNS.hit(read(path), &*right);
    };
    let dir = Scratch::new();
    let path = dir.write("file", "text");
    check(&path);
    check(&path.join("below"));
    check(&dir.write("file", b"\xff"));
    #[cfg(unix)]
    for target in ["file", "lost"] {
        check(&dir.link("file", target));
    }
    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    check(&path);
    check(&dir.write("file/below", "mended"));
    fs::remove_dir_all(&path).unwrap();
    check(&dir.write("file", "mended"));
    for odd in ["", "a\0b", &"n".repeat(5000)] {
        check(Path::new(odd));
    }
}

#[cfg(unix)]
#[test]
fn an_unreadable_file_is_a_state_until_it_may_be_read() {
    use std::os::unix::fs::PermissionsExt;

    use crate::process::{Machine, step};

    probes!(RUNS: Runs);
    #[versioned_cache]
    fn read(path: &Path) -> String {
        RUNS.run(shown(tracked::read(path).map_err(|it| it.kind().into())))
    }
    Machine::new().start_with(&[]).run(step!({
        // Permissions don't stop root, so the child gives that up.
        // SAFETY: the call takes no pointer.
        unsafe { libc::setuid(65534) };
        let dir = Scratch::new();
        let file = dir.write("file", [7]);
        let denied = "Err(Kind(PermissionDenied))";
        for (mode, right) in [(0o600, "Ok([7])"), (0, denied), (0o400, "Ok([7])")] {
            fs::set_permissions(&file, fs::Permissions::from_mode(mode)).unwrap();
            RUNS.miss(read(&file), right);
            RUNS.hit(read(&file), right);
        }
    }));
}

#[cfg(unix)]
#[test]
fn a_pipe_is_read_once_for_each_call_and_never_by_a_check() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn read(path: &Path) -> String {
        tracked::file(path);
        tracked::read_to_string(path).unwrap()
    }
    #[versioned_cache]
    fn outer(path: &Path) -> String {
        RUNS.run(read(path))
    }
    #[versioned_cache]
    fn tree(path: &Path) -> u8 {
        tracked::tree(path);
        RUNS.run(1)
    }
    let dir = Scratch::new();
    let path = dir.write("pipe", "");
    RUNS.miss(outer(&path), "");
    fs::remove_file(&path).unwrap();
    assert!(
        std::process::Command::new("mkfifo")
            .arg(&path)
            .status()
            .unwrap()
            .success()
    );
    for message in ["one", "", "", "two"] {
        thread::scope(|scope| {
            scope.spawn(|| fs::write(&path, message).unwrap());
            RUNS.miss(outer(&path), message);
        });
        RUNS.miss(tree(&dir.path("")), 1);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn devices_and_the_files_of_the_kernel_leave_the_result_uncached() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn read(path: &str) -> Vec<u8> {
        RUNS.run(tracked::read(path).unwrap())
    }
    #[versioned_cache]
    fn declare(path: &str) -> u8 {
        tracked::file(path);
        RUNS.run(1)
    }
    let cpus = "/sys/devices/system/cpu/possible";
    for path in ["/dev/null", "/proc/version", cpus].repeat(2) {
        RUNS.miss(read(path), fs::read(path).unwrap());
        RUNS.miss(declare(path), 1);
    }
    RUNS.miss(declare("/dev/zero"), 1);
}

#[test]
fn files_that_come_and_go_leave_no_stale_result() {
    #[versioned_cache]
    fn texts(dir: &Path) -> Vec<Option<String>> {
        let files = tracked::read_dir(dir).unwrap().into_iter();
        files.map(|it| tracked::read_to_string(it).ok()).collect()
    }
    let dir = Scratch::new();
    let root = dir.path("");
    for round in 0..30 {
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for name in ["a", "b", "c"].repeat(5) {
                    fs::remove_file(dir.write(name, "passing")).unwrap();
                }
                dir.write("b", round.to_string());
            });
            while !writer.is_finished() {
                texts(&root);
            }
        });
        assert_eq!(texts(&root), [Some(round.to_string())]);
    }
}
