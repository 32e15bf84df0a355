//! Signals and locks, as other threads and processes see them.

use std::{
    env, fs,
    io::{self, BufRead, BufReader, Read},
    path::Path,
    process::{Child, Command, Stdio},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use cache_core::backend::Signal;
use cache_signal::{Locks, PACE, SignalFile};

fn has_changed(signal: &Signal) -> bool {
    signal.word.get().load(Relaxed) != signal.seen
}

fn child(test: &str, path: &Path) -> Child {
    Command::new(env::current_exe().unwrap())
        .args(["--ignored", "--exact", "--nocapture", test])
        .env("SHARED_PATH", path)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap()
}

#[test]
fn a_raise_shows_in_another_mapping() {
    let dir = tempfile::tempdir().unwrap();
    let [reader, writer] = [(); 2].map(|()| SignalFile::new(dir.path().join("signal")));
    assert!(reader.watch().unwrap().is_none());
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);

    writer.create().unwrap();
    let signal = reader.watch().unwrap().unwrap();
    assert!(!has_changed(&signal));
    writer.raise().unwrap();
    assert!(has_changed(&signal));
    let again = reader.watch().unwrap().unwrap();
    assert!(Arc::ptr_eq(&signal.word, &again.word) && !has_changed(&again));
}

#[test]
fn a_raise_outlasts_the_trust_in_a_lost_file() {
    let losses: [fn(&Path); 3] = [
        |path| fs::remove_file(path).unwrap(),
        |path| fs::write(path, "").unwrap(),
        |path| {
            fs::copy(path, path.with_extension("copy")).unwrap();
            fs::rename(path.with_extension("copy"), path).unwrap();
        },
    ];
    for lose in losses {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("signal");
        let [reader, writer] = [(); 2].map(|()| SignalFile::new(path.clone()));
        writer.raise().unwrap();
        let looked = Instant::now();
        let old = reader.watch().unwrap().unwrap();
        lose(&path);
        // In a truncated file this read is a bus error.
        has_changed(&old);
        writer.raise().unwrap();
        assert!(Some(looked.elapsed()) >= PACE.trust);

        let new = reader.watch().unwrap().unwrap();
        writer.raise().unwrap();
        assert!(has_changed(&new));
    }
}

#[cfg(unix)]
#[test]
fn a_bus_error_elsewhere_still_ends_the_process() {
    use std::os::unix::process::ExitStatusExt;

    let dir = tempfile::tempdir().unwrap();
    let status = child("fault_in_a_foreign_mapping", dir.path()).wait();
    assert_eq!(status.unwrap().signal(), Some(libc::SIGBUS));
}

#[cfg(unix)]
#[test]
#[ignore = "a child process of another test"]
fn fault_in_a_foreign_mapping() {
    let dir = env::var("SHARED_PATH").unwrap();
    env::set_current_dir(&dir).unwrap();
    let signal = SignalFile::new("signal".into());
    signal.create().unwrap();
    let file = fs::File::create_new("empty").unwrap();
    let map = memmap2::MmapOptions::new().len(8).map_raw(&file).unwrap();
    // SAFETY: the address is mapped. The fault is what the parent waits for.
    unsafe { map.as_ptr().read_volatile() };
}

#[test]
fn a_lock_keeps_out_its_own_name_only() {
    let dir = tempfile::tempdir().unwrap();
    let [one, other] = [(); 2].map(|()| Locks::new(dir.path().join("locks")));
    let held = one.try_lock(1).unwrap().unwrap();
    assert!(one.try_lock(1).unwrap().is_none() && other.try_lock(1).unwrap().is_none());
    let refusal = other.lock(1, Duration::from_millis(5)).unwrap_err();
    assert_eq!(refusal.kind(), io::ErrorKind::TimedOut);
    assert!((2..2000).all(|name| other.try_lock(name).unwrap().is_some()));
    drop(held);
    assert!(other.try_lock(1).unwrap().is_some());
    assert!(fs::read_dir(&dir).unwrap().count() <= 1);
}

#[test]
fn a_lock_ends_when_its_holder_is_killed() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("locks");
    let mut holder = child("hold_a_lock", &path);
    let mut lines = BufReader::new(holder.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("holding")));

    let locks = Locks::new(path);
    assert!(locks.try_lock(7).unwrap().is_none());
    assert!(locks.try_lock(8).unwrap().is_some());
    let _input = holder.stdin.take();
    holder.kill().unwrap();
    holder.wait().unwrap();
    assert!(locks.try_lock(7).unwrap().is_some());
}

/// Another copy of the library has a handle of its own.
#[cfg(target_os = "linux")]
#[test]
fn a_lock_holds_against_other_handles_in_its_own_process() {
    use rustix::fs::{FlockOperation::NonBlockingLockExclusive, fcntl_lock};

    let dir = tempfile::tempdir().unwrap();
    let locks = Locks::new(dir.path().join("locks"));
    let open = || fs::File::options().write(true).open(locks.path()).unwrap();
    let held = locks.try_lock(7).unwrap().unwrap();
    // The second attempt shows that closing the first handle didn't end the lock.
    for _ in 0..2 {
        fcntl_lock(open(), NonBlockingLockExclusive).unwrap_err();
    }
    drop(held);
    // This is the kind of lock that release 0.1.0 takes.
    let other = open();
    fcntl_lock(&other, NonBlockingLockExclusive).unwrap();
    assert!(locks.try_lock(7).unwrap().is_none());
}

#[test]
#[ignore = "a child process of another test"]
fn hold_a_lock() {
    let open = || Locks::new(env::var("SHARED_PATH").unwrap().into());
    let locks = open();
    let held = locks.try_lock(7).unwrap().unwrap();
    // Neither a second user of the file nor a forked child may end the lock.
    assert!(open().try_lock(7).unwrap().is_none());
    #[cfg(unix)]
    // SAFETY: the only other thread of this process is waiting for this one.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            drop(held);
            let as_expected =
                locks.try_lock(7).unwrap().is_none() && locks.try_lock(8).unwrap().is_some();
            drop(locks);
            libc::_exit(i32::from(!as_expected));
        }
        let mut status = -1;
        libc::waitpid(child, &mut status, 0);
        assert_eq!(status, 0);
        // Nor may a child that outlives this process keep it. It ends with its input.
        if libc::fork() == 0 {
            println!("holding");
            _ = io::stdin().read(&mut [0]);
            libc::_exit(0);
        }
    }
    #[cfg(not(unix))]
    println!("holding");
    _ = io::stdin().read(&mut [0]);
    drop(held);
}
