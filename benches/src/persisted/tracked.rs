//! Tracked files: checking many unchanged ones in a new process, and what tracking adds to a first run.

use std::{
    fs,
    hint::black_box,
    path::{Path, PathBuf},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use versioned_cache::{Config, DiskStore, configure, tracked, versioned_cache};

use crate::harness::{
    case::{Case, OURS, Outcome, Row, Unit::Nanoseconds},
    process,
    timing::{contender, race, time},
};

pub(super) const CASE: Case = Case {
    name: "tracked",
    title: "Tracked files",
    run: |_| process::role().map_or_else(run, turn),
};

const FILES: usize = if cfg!(debug_assertions) { 200 } else { 25_000 };
const PER_FOLDER: usize = 50;
/// The files of a first run.
const FEW: usize = 200;
/// A file's times are trusted once they are this old.
const SETTLING: Duration = Duration::from_millis(2100);
const BARE: &str = "bare `stat`";

static RUNS: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Job {
    Stat,
    Tree,
    Reads,
    Calls,
    /// With the rounds of [`spin`] that take a millisecond.
    FirstRun(u64),
    Uncached(u64),
}

/// The job, its folder and number of files, its store, and whether that has the results.
type Turn = (Job, PathBuf, usize, PathBuf, bool);

fn paths(root: &Path, count: usize) -> Vec<PathBuf> {
    let path = |number| root.join(format!("{}/{number}.txt", number / PER_FOLDER));
    (0..count).map(path).collect()
}

/// Every file holds one byte, so the lengths add up to the number of files.
fn length(content: std::io::Result<Vec<u8>>) -> usize {
    content.expect("the file is there").len()
}

fn spin(rounds: u64) {
    (0..rounds).fold(1_u64, |number, _| black_box(number.wrapping_mul(31)));
}

#[versioned_cache(persist, revision = build)]
fn by_tree(root: &Path, count: usize) -> usize {
    RUNS.fetch_add(1, Relaxed);
    tracked::tree(root);
    count
}

#[versioned_cache(persist, revision = build)]
fn by_reads(root: &Path, count: usize) -> usize {
    RUNS.fetch_add(1, Relaxed);
    let files = paths(root, count);
    files.iter().map(|it| length(tracked::read(it))).sum()
}

#[versioned_cache(persist, revision = build)]
fn by_calls(root: &Path, count: usize) -> usize {
    RUNS.fetch_add(1, Relaxed);
    paths(root, count).iter().map(|it| analyse(it, 0)).sum()
}

#[versioned_cache(persist, revision = build)]
fn analyse(file: &Path, rounds: u64) -> usize {
    RUNS.fetch_add(1, Relaxed);
    spin(rounds);
    length(tracked::read(file))
}

fn turn((job, root, count, store, is_stored): Turn) -> Outcome {
    let files = paths(&root, count);
    let each = |work: &dyn Fn(&Path) -> usize| files.iter().map(|it| work(it)).sum();
    let open = || {
        let store = DiskStore::open(&store).expect("it is a path");
        configure(Config::new().store(store)).expect("nothing has been called");
    };
    let nanos = time(|| {
        if !matches!(job, Job::Stat | Job::Uncached(_)) {
            open();
        }
        let total: usize = match job {
            Job::Stat => each(&|it| fs::metadata(it).expect("it is there").len() as usize),
            Job::Tree => by_tree(&root, count),
            Job::Reads => by_reads(&root, count),
            Job::Calls => by_calls(&root, count),
            Job::FirstRun(rounds) => each(&|file| analyse(file, rounds)),
            Job::Uncached(rounds) => each(&|file| {
                spin(rounds);
                length(fs::read(file))
            }),
        };
        assert_eq!(total, count);
    });
    assert!(!is_stored || RUNS.load(Relaxed) == 0, "a body ran again");
    Ok(vec![Row::new("", Nanoseconds, [("", nanos)])])
}

fn measure(turn: Turn) -> f64 {
    process::delegate(&turn).expect("a turn lacks nothing")[0].first()
}

fn run() -> Outcome {
    let scratch = process::scratch();
    // The small tree is a tenth of the large one.
    let large = scratch.path().join("files");
    let small = large.join("0");
    for part in 0..10 {
        for (number, file) in paths(&large.join(part.to_string()), FILES)
            .iter()
            .enumerate()
        {
            if number % PER_FOLDER == 0 {
                fs::create_dir_all(file.with_file_name("")).expect("the folder is writable");
            }
            fs::write(file, "x").expect("the disk has room");
        }
    }
    thread::sleep(SETTLING);

    let check = |name, job, root: &Path| {
        let (root, store) = (root.to_owned(), process::scratch());
        let turn =
            move |is_stored| measure((job, root.clone(), FILES, store.path().into(), is_stored));
        turn(false);
        contender(name, move || turn(true))
    };
    let against_stat = |(how, job)| {
        let figures = race(
            7,
            vec![check(OURS, job, &small), check(BARE, Job::Stat, &small)],
        );
        let title = format!("A new process checks {FILES} unchanged files, {how}");
        Row::new(title, Nanoseconds, figures).at_most(2.0, BARE)
    };
    let ways = [
        ("as one `tree`", Job::Tree),
        ("read by one body", Job::Reads),
        ("read by a cached call each", Job::Calls),
    ];
    let mut rows = Vec::from(ways.map(against_stat));

    let sizes = vec![
        check(OURS, Job::Tree, &large),
        check("a tenth", Job::Tree, &small),
    ];
    let title = format!("The same for a `tree` of {} files", 10 * FILES);
    rows.push(Row::new(title, Nanoseconds, race(3, sizes)).at_most(12.0, "a tenth"));

    let rounds = (1e7 * 1e6 / time(|| spin(10_000_000))) as u64;
    let first = |job| {
        measure((
            job,
            small.clone(),
            FEW,
            process::scratch().path().into(),
            false,
        ))
    };
    let contenders = vec![
        contender(OURS, || first(Job::FirstRun(rounds))),
        contender("uncached", || first(Job::Uncached(rounds))),
    ];
    let title = format!("The first run on {FEW} files, with a persisted body of 1 ms each");
    rows.push(Row::new(title, Nanoseconds, race(5, contenders)).at_most(1.15, "uncached"));
    Ok(rows)
}
