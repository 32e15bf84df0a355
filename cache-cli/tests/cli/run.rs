//! Runs `vcache`.

use std::{
    ffi::OsStr,
    io::Write,
    process::{Command, Stdio},
    thread,
};

use serde_json::Value;

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: i32,
    pub(crate) bytes: Vec<u8>,
    pub(crate) errors: String,
}

impl Run {
    /// The output of a run that went well.
    #[track_caller]
    pub(crate) fn text(self) -> String {
        assert_eq!(self.code, 0, "{}", self.errors);
        String::from_utf8(self.bytes).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }
}

pub(crate) fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vcache"));
    command.env_remove("VERSIONED_CACHE_DIR");
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

pub(crate) fn feed(command: &mut Command, input: &[u8]) -> Run {
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = thread::scope(|scope| {
        // A command may end without reading all of it.
        scope.spawn(move || _ = stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    Run {
        code: output.status.code().unwrap(),
        bytes: output.stdout,
        errors: String::from_utf8(output.stderr).unwrap(),
    }
}

/// Runs a subcommand on a store. `words` are split at spaces.
pub(crate) fn vcache(store: impl AsRef<OsStr>, words: &str) -> Run {
    vcache_with(store, words, b"")
}

pub(crate) fn vcache_with(store: impl AsRef<OsStr>, words: &str, input: &[u8]) -> Run {
    feed(
        command().arg("--store").arg(store).args(words.split(' ')),
        input,
    )
}
