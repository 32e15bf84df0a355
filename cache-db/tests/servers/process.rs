//! Starts, signals and ends a server's processes.

use std::{
    fs::File,
    net::TcpListener,
    path::Path,
    process::{self, Child, Command, Stdio},
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

/// Waits until `attempt` gives something, and panics after a minute.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(
            started.elapsed().as_secs() < 60,
            "gave up waiting until {what}"
        );
        thread::sleep(Duration::from_millis(10));
    }
}

/// A port below those of outgoing connections, so that it stays free while its server is down.
pub(crate) fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    eventually("a port is free", || {
        let port = 10_000 + (process::id() % 100 * 200 + TAKEN.fetch_add(1, Relaxed)) % 20_000;
        let free = TcpListener::bind(("127.0.0.1", port as u16)).is_ok();
        free.then_some(port as u16)
    })
}

/// What a command prints, or its complaint.
pub(super) fn output(command: &mut Command) -> Result<String, String> {
    let program = command.get_program().to_owned();
    let done = command.stdin(Stdio::null()).output();
    let done = done.unwrap_or_else(|cause| panic!("cannot run {program:?}: {cause}"));
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    if done.status.success() {
        return Ok(text(&done.stdout));
    }
    Err(text(&done.stdout) + &text(&done.stderr))
}

#[derive(Default)]
pub(super) struct Process(Mutex<Option<Child>>);

impl Process {
    /// Runs `command` with its output added to `log`, until it `answers`.
    pub(super) fn start(&self, command: &mut Command, log: &Path, answers: impl Fn() -> bool) {
        let file = File::options().create(true).append(true).open(log).unwrap();
        command
            .stdin(Stdio::null())
            .stdout(file.try_clone().unwrap());
        let child = command.stderr(file).spawn();
        let child = child.unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}"));
        let mut slot = self.0.lock().unwrap();
        assert!(slot.is_none(), "the server is running already");
        let child = slot.insert(child);
        eventually("the server answers", || {
            let ended = child.try_wait().unwrap().is_some();
            assert!(!ended, "{}", std::fs::read_to_string(log).unwrap());
            answers().then_some(())
        });
    }

    /// Signals the process, and then its children.
    pub(super) fn signal_all(&self, signal: &str) {
        if let Some(child) = &*self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            let id = child.id().to_string();
            send_signal(signal, &id);
            let children = output(Command::new("pgrep").args(["-P", &id])).unwrap_or_default();
            children.lines().for_each(|id| send_signal(signal, id));
        }
    }

    /// Signals the process, and waits until it has ended.
    pub(super) fn end(&self, signal: &str) {
        if let Some(mut child) = self.0.lock().unwrap_or_else(PoisonError::into_inner).take() {
            if child.try_wait().unwrap().is_none() {
                send_signal(signal, &child.id().to_string());
            }
            child.wait().unwrap();
        }
    }
}

pub(crate) fn send_signal(signal: &str, id: &str) {
    // A child may have ended since it was listed.
    let _ = output(Command::new("kill").args(["-s", signal, id]));
}
