//! Child processes of this test binary, which run the blocks of code that a test hands them.
//!
//! Each has a scratch folder as its working directory and its home, so none can reach the
//! platform's real cache folder.

#![allow(dead_code, reason = "the test binaries use different parts")]

use std::{
    env, fs,
    io::{self, BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
};

use tempfile::TempDir;
use versioned_cache::{Config, configure};

use crate::probe::{PATIENCE, until};

const REPLY: &str = "reply:";

/// Code for a child, from one line of text to another.
pub(crate) type Step = fn(&str) -> String;

/// A child is the same program, so it has the same list.
#[linkme::distributed_slice]
pub(crate) static STEPS: [Step];

/// Makes a step of a block, or of a function from text to text.
macro_rules! step {
    ($block:block) => {
        crate::process::step!(|_| {
            $block;
            String::new()
        })
    };
    ($function:expr) => {{
        #[linkme::distributed_slice(crate::process::STEPS)]
        static STEP: crate::process::Step = $function;
        &STEP
    }};
}
pub(crate) use step;

#[test]
#[ignore = "the main loop of a child process"]
fn serve() {
    env::var_os("IS_CHILD").expect("only other tests start this one");
    for line in io::stdin().lines().map(Result::unwrap) {
        let (number, input) = line.split_once(' ').unwrap();
        println!("{REPLY}{}", STEPS[number.parse::<usize>().unwrap()](input));
    }
}

/// Starts this binary again, under the emulator that it runs in, if any.
pub(crate) fn this_program() -> Command {
    let program = env::current_exe().unwrap().into_os_string();
    let mut words = env::var_os("EMULATOR").into_iter().chain([program]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

/// A scratch folder for processes that share the store in its `cache`.
pub(crate) struct Machine(TempDir);

impl Machine {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn start(&self) -> Process {
        self.start_with(&[("VERSIONED_CACHE_DIR", "cache")])
    }

    /// Starts a process that has no store, as if nothing in it had `persist`.
    pub(crate) fn start_without_store(&self, variables: &[(&str, &str)]) -> Process {
        let mut process = self.start_with(variables);
        process.run(step!({
            configure(Config::new().__without_store()).unwrap()
        }));
        process
    }

    /// Starts a process with none of the cache's variables but these.
    pub(crate) fn start_with(&self, variables: &[(&str, &str)]) -> Process {
        let mut child = this_program()
            .args(["--exact", "process::serve", "--ignored", "--nocapture"])
            .current_dir(&self.0)
            .env_remove("VERSIONED_CACHE_DIR")
            .env_remove("VERSIONED_CACHE_OFF")
            .env_remove("XDG_CACHE_HOME")
            .envs([("HOME", self.0.path()), ("IS_CHILD", Path::new("1"))])
            .envs(variables.iter().copied())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (sender, replies) = mpsc::channel();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                line.split_once(REPLY)
                    .inspect(|(_, reply)| _ = sender.send(reply.to_string()));
            }
        });
        Process { child, replies }
    }

    /// Runs `step` in a process of its own, which is killed right behind it.
    #[track_caller]
    pub(crate) fn run(&self, step: &'static Step) {
        self.start().run(step);
    }

    /// Sets a number that children [`read`].
    pub(crate) fn set(&self, name: &str, value: u64) {
        write(self.path(name), value);
    }

    pub(crate) fn wait_for(&self, name: &str) {
        until(|| self.path(name).exists());
    }

    /// The names in one of its folders, sorted.
    pub(crate) fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut names: Vec<_> = names.collect();
        names.sort();
        names
    }
}

/// In a child: a number that all processes of the machine share. It begins at 0.
pub(crate) fn read(name: &str) -> u64 {
    fs::read_to_string(name).map_or(0, |text| text.parse().unwrap())
}

pub(crate) fn write(path: impl AsRef<Path>, value: u64) {
    let draft = path.as_ref().with_extension(std::process::id().to_string());
    fs::write(&draft, value.to_string()).unwrap();
    fs::rename(draft, path).unwrap();
}

/// Dropping it is `kill -9`.
pub(crate) struct Process {
    child: Child,
    replies: Receiver<String>,
}

impl Process {
    #[track_caller]
    pub(crate) fn run(&mut self, step: &'static Step) {
        self.ask(step, "");
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, step: &'static Step, input: &str) -> String {
        self.begin(step, input);
        self.end()
    }

    /// Call it when no cached call is running in the process.
    #[track_caller]
    pub(crate) fn check_invariants(&mut self) {
        self.run(step!({
            versioned_cache::__check_invariants(true).unwrap()
        }));
    }

    pub(crate) fn begin(&mut self, step: &'static Step, input: &str) {
        let number = STEPS.iter().position(|it| std::ptr::eq(it, step)).unwrap();
        let line = format!("{number} {input}\n");
        let stdin = self.child.stdin.as_mut().unwrap();
        stdin.write_all(line.as_bytes()).unwrap();
    }

    #[track_caller]
    pub(crate) fn end(&mut self) -> String {
        let reply = self.replies.recv_timeout(PATIENCE);
        reply.expect("the child's step failed")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
