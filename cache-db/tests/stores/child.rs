//! Runs `program` in a process of its own, since a process has one store and one memory tier.

use std::{
    env,
    io::{BufRead, BufReader, Write},
    process::{self, Command, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
    time::Duration,
};

use crate::{
    program::{self, PROMPT},
    servers::{eventually, send_signal},
    site::{GENEROUS, Site},
};

const IS_CHILD: &str = "STORES_TEST_CHILD";

/// Dropping it is a `kill -9`.
pub(crate) struct Child {
    process: process::Child,
    lines: Receiver<String>,
}

/// In a child, this test is the way into the program.
#[test]
fn a_child_process_runs_the_program() {
    if env::var_os(IS_CHILD).is_some() {
        return program::main();
    }
    let folder = tempfile::tempdir().unwrap();
    let child = Child::at(folder.path().to_str().unwrap(), GENEROUS, None);
    child.expect("unstored a first", "first (ran unstored)");
    child.expect("unstored a second", "first");
}

/// Uses the store at `url` under more variables, and gives `connected` or the error.
pub(crate) fn connect_with(url: &str, variables: &[(&str, &str)]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let child = Child::with_variables(folder.path().to_str().unwrap(), GENEROUS, None, variables);
    child.ask(&format!("connect {url}"))
}

impl Child {
    pub(crate) fn on(site: &Site) -> Self {
        Self::at(&site.location, GENEROUS, Some(GENEROUS))
    }

    /// `trust` is `None` to keep serving.
    pub(crate) fn at(location: &str, timeout: Duration, trust: Option<Duration>) -> Self {
        Self::with_variables(location, timeout, trust, &[])
    }

    fn with_variables(
        location: &str,
        timeout: Duration,
        trust: Option<Duration>,
        variables: &[(&str, &str)],
    ) -> Self {
        let mut process = Command::new(env::current_exe().unwrap())
            .args([
                "--exact",
                "child::a_child_process_runs_the_program",
                "--nocapture",
            ])
            .env(IS_CHILD, "1")
            .envs(variables.iter().copied())
            .env_remove("VERSIONED_CACHE_OFF")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(process.stdout.take().unwrap()).lines();
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            for line in output.map_while(Result::ok) {
                if let Some((_, answer)) = line.split_once(PROMPT) {
                    let _ = sender.send(answer.to_owned());
                }
            }
        });
        let child = Self { process, lines };
        let trust = trust.map_or("none".into(), |limit| limit.as_millis().to_string());
        child.send(&format!("{location}\n{} {trust}", timeout.as_millis()));
        child
    }

    pub(crate) fn send(&self, line: &str) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    pub(crate) fn signal(&self, signal: &str) {
        send_signal(signal, &self.process.id().to_string());
    }

    /// Its next line, which comes well before a waiting call would give up on a lease.
    #[track_caller]
    pub(crate) fn answer(&self) -> String {
        let line = self.lines.recv_timeout(Duration::from_secs(45));
        line.expect("the child answers")
    }

    #[track_caller]
    pub(crate) fn ask(&self, command: &str) -> String {
        self.send(command);
        self.answer()
    }

    #[track_caller]
    pub(crate) fn expect(&self, command: &str, answer: &str) {
        assert_eq!(self.ask(command), answer, "for {command:?}");
    }

    /// Repeats a command until it has this answer.
    #[track_caller]
    pub(crate) fn expect_soon(&self, command: &str, answer: &str) {
        let what = format!("{command:?} gives {answer:?}");
        eventually(&what, || (self.ask(command) == answer).then_some(()));
    }

    /// Expects an answer that depends on another process's invalidation: at once on one machine.
    #[track_caller]
    pub(crate) fn expect_news(&self, site: &Site, command: &str, answer: &str) {
        if site.location.contains("://") {
            self.expect_soon(command, answer);
        } else {
            self.expect(command, answer);
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
