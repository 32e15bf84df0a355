//! Builds the examples, and gives each test a folder to run them on.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::LazyLock,
    time::Duration,
};

use tempfile::TempDir;

/// Cargo builds no example for `--test`, so whatever lies in its folder may be out of date.
static PROGRAMS: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--offline", "--message-format=json"]);
    cargo.args([
        "--package=versioned-cache",
        "--example=quickstart",
        "--example=wiki",
    ]);
    let built = cargo.stderr(Stdio::inherit()).output().unwrap();
    assert!(built.status.success(), "the examples don't build");
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter();
    let program = |message: serde_json::Value| Some(message["executable"].as_str()?.into());
    messages.map(Result::unwrap).filter_map(program).collect()
});

/// Holds the folder `input`, and the cache beside it.
pub(crate) struct Folder(TempDir);

pub(crate) struct Run {
    pub(crate) succeeded: bool,
    pub(crate) out: String,
    pub(crate) errors: String,
}

impl Folder {
    pub(crate) fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        fs::create_dir(folder.path("")).unwrap();
        files
            .iter()
            .for_each(|(name, text)| folder.write(name, text));
        folder
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join("input").join(name)
    }

    pub(crate) fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub(crate) fn touch(&self, name: impl AsRef<Path>) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        file.set_modified(modified + Duration::from_secs(2))
            .unwrap();
    }

    /// The example, to be started in `input`.
    pub(crate) fn command(&self, example: &str) -> Command {
        let program = PROGRAMS
            .iter()
            .find(|it| it.file_stem().unwrap() == example);
        let mut command = Command::new(program.unwrap());
        command.env("VERSIONED_CACHE_DIR", self.0.path().join("cache"));
        command
            .env_remove("VERSIONED_CACHE_OFF")
            .current_dir(self.path(""));
        command
    }
}

pub(crate) fn run(command: &mut Command) -> Run {
    let output = command.output().unwrap();
    Run {
        succeeded: output.status.success(),
        out: String::from_utf8(output.stdout).unwrap(),
        errors: String::from_utf8(output.stderr).unwrap(),
    }
}
