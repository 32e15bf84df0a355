//! The command line.

use std::{
    env,
    path::{Path, PathBuf},
};

pub(crate) const USAGE: &str = "\
Usage: cargo bench -- [FILTER...] [--traces FOLDER] [--write]

  FILTER           run only the cases whose names contain it
  --traces FOLDER  also measure hit ratios on the access traces in FOLDER
  --write          redraw the chart of docs/performance.md";

#[derive(Default)]
pub(crate) struct Options {
    filters: Vec<String>,
    pub(crate) traces: Option<PathBuf>,
    pub(crate) write: bool,
    pub(crate) help: bool,
}

impl Options {
    pub(crate) fn parse() -> Result<Self, String> {
        let mut options = Self::default();
        // Cargo adds `--bench`.
        let mut words = env::args().skip(1).filter(|word| word != "--bench");
        while let Some(word) = words.next() {
            match word.split_once('=').unwrap_or((&word, "")) {
                ("--traces", "") => options.traces = Some(folder(&words.next().ok_or(USAGE)?)?),
                ("--traces", path) => options.traces = Some(folder(path)?),
                ("--write", "") => options.write = true,
                ("--help" | "-h" | "--list", "") => options.help = true,
                _ if word.starts_with('-') => {
                    return Err(format!("unknown option {word}\n{USAGE}"));
                }
                _ => options.filters.push(word.to_lowercase()),
            }
        }
        Ok(options)
    }

    /// Whether the filters pick the case of this name.
    pub(crate) fn wants(&self, name: &str) -> bool {
        self.filters.is_empty() || self.filters.iter().any(|filter| name.contains(filter))
    }
}

/// Cargo runs a benchmark in its package's folder, so a relative path is taken from the workspace.
fn folder(path: &str) -> Result<PathBuf, String> {
    let path = workspace().join(path);
    match path.is_dir() {
        true => Ok(path),
        false => Err(format!("{} is not a folder", path.display())),
    }
}

/// The root folder of the project.
pub(crate) fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("the package lies in the workspace")
}
