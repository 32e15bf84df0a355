//! Finds the most repetitive source files in a folder, and analyses each file only once.
//!
//!     cargo run --release --example quickstart -- [DIR]
//!
//! Run it again and nothing is computed. Touch a file and only that one is.

use std::{
    collections::HashSet,
    env,
    ffi::OsStr,
    fs::{self, File},
    io::{self, IsTerminal, Read, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    time::{Duration, Instant, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use versioned_cache::versioned_cache;
use walkdir::{DirEntry, WalkDir};

/// A passage is this many words in a row.
const PASSAGE: usize = 12;
/// Of a longer file, only this many bytes are analysed.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Analysis {
    lines: usize,
    passages: usize,
    /// Passages that occur earlier in the same file.
    repeats: usize,
}

/// The expensive part. Its result is kept on disk for as long as `stamp(path)` stays the same.
///
/// The key is an `OsStr` because serde refuses a `Path` that isn't UTF-8.
#[versioned_cache(version = stamp(path)?, persist, helpers)]
fn analyse(path: &OsStr) -> io::Result<Analysis> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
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

/// The cheap part: a file's size, and how long after or before 1970 it was modified.
fn stamp(path: &OsStr) -> io::Result<(u64, Result<Duration, Duration>)> {
    let file = fs::metadata(path)?;
    let modified = file.modified()?.duration_since(UNIX_EPOCH);
    Ok((file.len(), modified.map_err(|before| before.duration())))
}

/// Leaves out build output, git's data and the cache's own files.
fn is_wanted(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    match entry.file_type().is_dir() {
        true => entry.depth() == 0 || !matches!(&*name, "target" | ".git"),
        false => !name.starts_with(".vcache-") && !name.ends_with(".shard"),
    }
}

/// Analyses each regular file below `dir`. Links are not followed.
fn analyse_all(dir: &Path) -> Vec<(PathBuf, Analysis)> {
    let at_terminal = io::stderr().is_terminal();
    let mut files = Vec::new();
    for entry in WalkDir::new(dir).into_iter().filter_entry(is_wanted) {
        match entry {
            Ok(entry) if entry.file_type().is_file() => match analyse(entry.path().as_os_str()) {
                Ok(analysis) => files.push((entry.into_path(), analysis)),
                Err(error) => eprintln!("skipped {:?}: {error}", entry.path()),
            },
            Ok(_) => {}
            Err(error) => {
                let path = error.path().unwrap_or(dir);
                let cause = error.io_error().map(io::Error::to_string);
                eprintln!("skipped {path:?}: {}", cause.unwrap_or_default());
            }
        }
        if at_terminal && files.len() % 50 == 0 {
            eprint!("{} files\r", files.len()); // The next line of output is longer, and covers it.
        }
    }
    files
}

fn run(dir: &Path) -> io::Result<()> {
    // Keys are absolute, so that it doesn't matter where the program is started.
    let dir = dir.canonicalize()?;
    fs::read_dir(&dir)?;
    let started = Instant::now();
    let mut files = analyse_all(&dir);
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
