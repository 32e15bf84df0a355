//! Caches what is known of the files in a folder, and still has it when the folder is away.
//!
//! `cargo run --release --example cached_source -- [FOLDER] [CACHE]`

use std::{
    env, fs,
    hash::{DefaultHasher, Hash, Hasher},
    io::{BufRead, BufReader},
    path::PathBuf,
    process::ExitCode,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use serde::{Deserialize, Serialize};
use versioned_cache::{CachedSource, Format, Source};

static FILES_READ: AtomicUsize = AtomicUsize::new(0);

#[derive(Serialize, Deserialize)]
struct Metadata {
    bytes: u64,
    lines: usize,
}

struct Folder {
    path: PathBuf,
    /// The names and a hash of their sizes and times, as of the program's start.
    listing: Option<(Vec<String>, u64)>,
}

impl Folder {
    fn open(path: PathBuf) -> Self {
        let listing = fs::read_dir(&path).ok().map(|entries| {
            let files = entries.flatten().filter_map(|entry| {
                let metadata = entry.metadata().ok().filter(fs::Metadata::is_file)?;
                Some((
                    entry.file_name().into_string().ok()?,
                    metadata.len(),
                    metadata.modified().ok(),
                ))
            });
            let mut files: Vec<_> = files.collect();
            files.sort();
            let mut hasher = DefaultHasher::new();
            files.hash(&mut hasher);
            (
                files.into_iter().map(|(name, ..)| name).collect(),
                hasher.finish(),
            )
        });
        Self { path, listing }
    }
}

impl Source for Folder {
    type Value = Metadata;

    fn uid(&self) -> Option<String> {
        Some(
            self.path
                .canonicalize()
                .ok()
                .filter(|_| self.listing.is_some())?
                .display()
                .to_string(),
        )
    }

    fn data_version(&self) -> u64 {
        self.listing.as_ref().map_or(0, |(_, version)| *version)
    }

    fn keys(&self) -> Vec<String> {
        self.listing
            .as_ref()
            .map(|(names, _)| names.clone())
            .unwrap_or_default()
    }

    fn get(&self, name: &str) -> Option<Metadata> {
        FILES_READ.fetch_add(1, Relaxed);
        let file = fs::File::open(self.path.join(name)).ok()?;
        let bytes = file.metadata().ok()?.len();
        let lines = BufReader::new(file)
            .split(b'\n')
            .try_fold(0, |count, line| line.map(|_| count + 1));
        Some(Metadata {
            bytes,
            lines: lines.ok()?,
        })
    }
}

fn main() -> ExitCode {
    let mut arguments = env::args_os().skip(1).map(PathBuf::from);
    let folder = Folder::open(arguments.next().unwrap_or_else(|| ".".into()));
    let cache = arguments
        .next()
        .unwrap_or_else(|| "target/cached_source".into());
    if folder.listing.is_none() {
        eprintln!(
            "cannot list {:?}, so this is what was cached last",
            folder.path
        );
    }
    let cached = match CachedSource::builder(folder, cache)
        .format(Format::Json)
        .build()
    {
        Ok(cached) => cached,
        Err(error) => {
            eprintln!("error: {error}");
            return ExitCode::FAILURE;
        }
    };
    for name in cached.keys() {
        if let Some(Metadata { bytes, lines }) = cached.get(&name) {
            println!(
                "{bytes:>10} bytes {lines:>7} lines  {}",
                name.escape_debug()
            );
        }
    }
    println!("files read: {}", FILES_READ.load(Relaxed));
    ExitCode::SUCCESS
}
