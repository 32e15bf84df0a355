//! The processes of a run: one for each case, and the helpers that a case starts.
//!
//! A helper is the same case run again with a role, which the case asks for before all else.

use std::{
    env, fs,
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::{
    case::{Case, Outcome},
    options::workspace,
};

const CASE: &str = "BENCH_CASE";
const ROLE: &str = "BENCH_ROLE";

/// Runs a case in a new process. `None` if that failed, which it has then explained.
pub(crate) fn run_case(case: &Case) -> Option<Outcome> {
    let mut command = again();
    command.env(CASE, case.name);
    command
        .env_remove("VERSIONED_CACHE_DIR")
        .env_remove("VERSIONED_CACHE_OFF");
    output(&mut command)
}

/// The case that this process is to run, if it isn't the first one.
pub(crate) fn own_case(cases: &'static [Case]) -> Option<&'static Case> {
    let name = env::var(CASE).ok()?;
    cases.iter().find(|case| case.name == name)
}

pub(crate) fn hand_back(outcome: &Outcome) {
    println!(
        "{}",
        serde_json::to_string(outcome).expect("rows are plain data")
    );
}

/// What this process is to do for its case, if it is a helper.
pub(crate) fn role<R: DeserializeOwned>() -> Option<R> {
    let role = env::var(ROLE).ok()?;
    Some(serde_json::from_str(&role).expect("a case knows its own roles"))
}

/// The command that runs this case again, in a role.
pub(crate) fn helper(role: &impl serde::Serialize) -> Command {
    let mut command = again();
    command.env(
        ROLE,
        serde_json::to_string(role).expect("a role is plain data"),
    );
    command
}

/// Runs a helper to its end, and gives the rows that it returned.
pub(crate) fn delegate(role: &impl serde::Serialize) -> Outcome {
    output(&mut helper(role)).expect("a helper failed")
}

fn again() -> Command {
    let mut command = Command::new(env::current_exe().expect("this program has a path"));
    command
        .args(env::args_os().skip(1))
        .stderr(Stdio::inherit());
    command
}

fn output(command: &mut Command) -> Option<Outcome> {
    let done = command.output().expect("this program can be run");
    let last = str::from_utf8(&done.stdout).ok()?.lines().last()?;
    serde_json::from_str(last)
        .ok()
        .filter(|_| done.status.success())
}

/// A process that answers each line with a line. It ends when this is dropped.
pub(crate) struct Worker(Child, BufReader<ChildStdout>);

impl Worker {
    pub(crate) fn start(command: &mut Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().expect("a worker can be started");
        let answers = BufReader::new(child.stdout.take().expect("it is piped"));
        Self(child, answers)
    }

    pub(crate) fn ask(&mut self, line: &str) -> String {
        writeln!(self.0.stdin.as_ref().expect("it is piped"), "{line}")
            .expect("the worker listens");
        self.listen()
    }

    pub(crate) fn listen(&mut self) -> String {
        let mut answer = String::new();
        let length = self
            .1
            .read_line(&mut answer)
            .expect("the worker writes text");
        assert!(length > 0, "the worker has ended");
        answer.trim_end().into()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Says so unless `program` is installed.
pub(crate) fn require(program: &str) -> Result<(), String> {
    let found = Command::new(program).arg("--version").output();
    found
        .map(drop)
        .map_err(|_| format!("`{program}` is not installed"))
}

/// The cargo that runs this benchmark, in the workspace.
pub(crate) fn cargo() -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(workspace()).arg("--quiet");
    command
}

/// A folder on the disk of the build, since the system's temporary one may be in memory.
pub(crate) fn scratch() -> TempDir {
    let folder = env!("CARGO_TARGET_TMPDIR");
    fs::create_dir_all(folder)
        .and_then(|()| TempDir::new_in(folder))
        .expect("the build folder is writable")
}

/// Runs `work` between two marks that [`system_calls`] looks for.
pub(crate) fn traced(work: impl FnOnce()) {
    println!("<traced>");
    work();
    println!("</traced>");
}

/// How many system calls the main thread of a helper makes within [`traced`].
pub(crate) fn system_calls(helper: &Command) -> Result<usize, String> {
    require("strace")?;
    let mut strace = Command::new("strace");
    strace.arg(helper.get_program()).args(helper.get_args());
    strace.envs(
        helper
            .get_envs()
            .filter_map(|(name, value)| Some((name, value?))),
    );
    let done = strace.output().expect("it is installed");
    let log = String::from_utf8_lossy(&done.stderr);
    let line = |mark| log.lines().position(|line| line.contains(mark));
    let calls = line("<traced>")
        .zip(line("</traced>"))
        .map(|(first, last)| last - first - 1);
    calls.ok_or_else(|| format!("strace failed: {}", log.lines().last().unwrap_or_default()))
}
