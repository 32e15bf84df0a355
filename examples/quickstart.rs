//! Finds the most repetitive source files in a folder, and analyses each file only once.
//!
//!     cargo run --release --example quickstart -- [DIR]
//!
//! Run it again and nothing is computed. Nor is it after a `touch`. Edit a file and only that one is.

use std::{
    collections::HashSet,
    env,
    ffi::OsStr,
    fs::{self, DirEntry},
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Instant,
};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use versioned_cache::{tracked, versioned_cache};

/// A passage is this many words in a row.
const PASSAGE: usize = 12;
/// A longer file is skipped.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Analysis {
    lines: usize,
    passages: usize,
    /// Passages that occur earlier in the same file.
    repeats: usize,
}

/// The expensive part. Its result is kept on disk until the file's content or this program changes.
///
/// The key is an `OsStr` because serde refuses a `Path` that isn't UTF-8.
#[versioned_cache(persist, revision = build, helpers)]
fn analyse(path: &OsStr) -> io::Result<Analysis> {
    let bytes = tracked::read(path)?;
    if bytes.contains(&0) {
        return Ok(Analysis::default()); // Binary, so there is no source in it.
    }
    let text = String::from_utf8_lossy(&bytes);
    let words: Vec<_> = text.split_whitespace().collect();
    let passages = words.windows(PASSAGE).len();
    let distinct: HashSet<_> = words.windows(PASSAGE).collect();
    Ok(Analysis {
        lines: text.lines().count(),
        passages,
        repeats: passages - distinct.len(),
    })
}

/// The regular files below `dir`, without build output, git's data and the cache's own files.
/// Links are not followed.
fn find_files(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let files_at = |entry: &DirEntry| {
        let (name, kind) = (entry.file_name(), entry.file_type()?);
        let name = name.to_string_lossy();
        if kind.is_dir() && name != "target" && name != ".git" {
            find_files(&entry.path())
        } else if !kind.is_file() || name.starts_with(".vcache-") || name.ends_with(".shard") {
            Ok(Vec::new())
        } else if entry.metadata()?.len() > MAX_BYTES {
            Err(io::Error::other("it is larger than 16 MiB"))
        } else {
            Ok(vec![entry.path()])
        }
    };
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        match files_at(&entry) {
            Ok(found) => files.extend(found),
            Err(error) => eprintln!("skipped {:?}: {error}", entry.path()),
        }
    }
    Ok(files)
}

/// Analyses the files on all cores.
fn analyse_all(files: Vec<PathBuf>) -> Vec<(PathBuf, Analysis)> {
    let (at_terminal, begun) = (io::stderr().is_terminal(), AtomicUsize::new(0));
    let analysed = files.into_par_iter().filter_map(|path| {
        let count = begun.fetch_add(1, Relaxed);
        if at_terminal && count % 50 == 0 {
            eprint!("{count} files\r"); // The next line of output is longer, and covers it.
        }
        let skip = |error: &io::Error| eprintln!("skipped {path:?}: {error}");
        let analysis = analyse(path.as_os_str()).inspect_err(skip).ok()?;
        Some((path, analysis))
    });
    analysed.collect()
}

fn run(dir: &Path) -> io::Result<()> {
    // Keys are absolute, so that it doesn't matter where the program is started.
    let dir = dir.canonicalize()?;
    let started = Instant::now();
    let mut files = analyse_all(find_files(&dir)?);
    let (count, time) = (files.len(), started.elapsed());

    let mut out = io::stdout();
    let lines: usize = files.iter().map(|(_, file)| file.lines).sum();
    writeln!(out, "{count} files with {lines} lines in {time:.1?}")?;
    files.retain(|(_, file)| file.repeats > 0);
    files.sort_by(|(a, first), (b, second)| (second.repeats, a).cmp(&(first.repeats, b)));
    for (path, file) in files.iter().take(5) {
        let (repeats, share) = (file.repeats, 100 * file.repeats / file.passages);
        let name = path.strip_prefix(&dir).unwrap_or(path);
        writeln!(
            out,
            "{repeats:>9} repeated passages ({share:>2}%) in {name:?}"
        )?;
    }

    let stats = analyse::stats();
    let reused = stats.hits + stats.store_hits;
    writeln!(out, "computed {}, reused {reused}", count as u64 - reused)
}

fn main() -> ExitCode {
    let mut arguments = env::args_os().skip(1);
    let dir = arguments.next().unwrap_or_else(|| ".".into());
    if arguments.next().is_some() || dir == "-h" || dir == "--help" {
        eprintln!("usage: quickstart [DIR]");
        return ExitCode::from(2);
    }
    match run(Path::new(&dir)) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            eprintln!("cannot analyse the folder {dir:?}: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
