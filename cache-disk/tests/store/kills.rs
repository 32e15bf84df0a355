//! Four writers are killed at random, in appends, compactions, freshness changes and invalidations.
//! `KILLS=1000` makes the run longer.

use std::{
    env,
    fs::{self, File},
    io::{Seek, Write},
    path::Path,
    process::{Child, Stdio},
    thread,
    time::{Duration, Instant},
};

use cache_core::backend::{Address, Backend, Mark, Tables};
use cache_disk::DiskStore;

use crate::plain::{Plain, at, child, files, given_dir};

const WRITERS: u64 = 4;
/// Each writer cycles through this many keys of its own.
const KEYS: u64 = 8;

fn open(dir: &Path) -> DiskStore {
    let builder = DiskStore::builder(dir.join("store")).max_size(48 << 10);
    builder.budget(256 << 10).open().unwrap()
}

/// Calls back with the address of a writer's step.
fn with_address<T>(writer: u64, step: u64, call: impl FnOnce(Address<'_>) -> T) -> T {
    let key = format!("{writer}-{}", step % KEYS);
    let tenant = ["steady", "changing"][step as usize % 2];
    let freshness = &(step % 2 * (step / 16 % 3)).to_string();
    call(Address {
        tenant,
        freshness,
        ..at(&key)
    })
}

fn value(at: Address<'_>, step: u64) -> String {
    let text = format!("{step} {} {} {:?};", at.tenant, at.freshness, at.key);
    text.repeat(1 + step as usize % 120)
}

/// The step that wrote what `at` holds now.
fn read(store: &DiskStore, at: Address<'_>) -> Option<u64> {
    let text = store.text(at)?;
    let step = text.split_once(' ').unwrap().0.parse().unwrap();
    assert_eq!(text, value(at, step));
    Some(step)
}

fn mark(writer: u64, step: u64) -> Mark {
    step * WRITERS + writer
}

#[test]
#[ignore = "a child process of another test"]
fn write_until_killed() {
    let [writer, first] = ["WRITER", "FIRST"].map(|name| env::var(name).unwrap().parse().unwrap());
    let (store, start) = (open(&given_dir()), Instant::now());
    let mut receipt = File::create(given_dir().join(format!("receipt-{first}"))).unwrap();
    for step in (first..).take_while(|_| start.elapsed() < Duration::from_secs(300)) {
        with_address(writer, step, |at| {
            store.try_set(at, value(at, step)).unwrap()
        });
        with_address((writer + 1) % WRITERS, step, |at| read(&store, at));
        let position = store
            .invalidate(None, &[mark(writer, step), Mark::MAX])
            .unwrap()
            .position;
        let words = [step, position.sequence].map(u64::to_le_bytes);
        receipt.rewind().unwrap();
        receipt.write_all(words.as_flattened()).unwrap();
    }
}

struct Writer {
    process: Child,
    first: u64,
}

impl Writer {
    fn start(dir: &Path, number: u64, round: u64) -> Self {
        let first = round << 32;
        let mut command = child("kills::write_until_killed", dir);
        command
            .env("WRITER", number.to_string())
            .env("FIRST", first.to_string());
        let process = command
            .arg("--nocapture")
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        Self { process, first }
    }

    /// The last step that it finished, and the number of that step's invalidation.
    fn receipt(&self, dir: &Path) -> Option<[u64; 2]> {
        let bytes = fs::read(dir.join(format!("receipt-{}", self.first))).ok()?;
        let words: [[u8; 8]; 2] = bytes.as_chunks().0.try_into().ok()?;
        Some(words.map(u64::from_le_bytes))
    }

    fn assert_alive(&mut self) {
        assert!(
            self.process.try_wait().unwrap().is_none(),
            "a writer failed"
        );
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        _ = (self.process.kill(), self.process.wait());
    }
}

#[test]
fn writers_may_be_killed_at_any_moment() {
    let kills = env::var("KILLS").map_or(60, |kills| kills.parse().unwrap());
    let temporary = tempfile::tempdir().unwrap();
    let (dir, mut rng) = (temporary.path(), fastrand::Rng::with_seed(4));
    let store = open(dir);
    let epoch = store.invalidate(None, &[]).unwrap().position.epoch;
    let mut writers = Vec::from_iter((0..WRITERS).map(|number| Writer::start(dir, number, number)));
    let mut hits = 0;
    for round in WRITERS..WRITERS + kills {
        let number = rng.u64(..WRITERS);
        let victim = &mut writers[number as usize];
        while victim.receipt(dir).is_none() {
            victim.assert_alive();
            thread::sleep(Duration::from_millis(1));
        }
        thread::sleep(Duration::from_micros(rng.u64(..10_000)));
        victim.assert_alive();
        victim.process.kill().unwrap();
        victim.process.wait().unwrap();

        let [last, sequence] = victim.receipt(dir).unwrap();
        for step in (victim.first..=last).rev().take(KEYS as usize) {
            let found = with_address(number, step, |at| {
                read(&store, Address { read_at: 0, ..at })
            });
            assert!(
                found.is_none_or(|found| found >= step),
                "{found:?} after {step}"
            );
            hits += u64::from(found.is_some());
        }
        let stamps = store.stamps(&[mark(number, last)]).unwrap();
        assert_eq!(stamps.position.epoch, epoch, "a kill must not cost the log");
        let is_known = stamps.latest[0] == sequence || stamps.floor >= sequence;
        assert!(
            is_known,
            "step {last} of {number} at {sequence}: {stamps:?}"
        );
        *victim = Writer::start(dir, number, round);
    }
    writers.iter_mut().for_each(Writer::assert_alive);
    drop(writers);

    assert!(hits > kills / 2);
    assert_eq!(store.verify(&mut || ()).unwrap(), []);
    assert!(store.shards(Tables::Prefixed("")).unwrap().len() <= 2);
    store.collect(None, &mut |_, _| ()).unwrap();
    assert!(
        !files(dir)
            .iter()
            .any(|file| file.ends_with(".vcache-draft"))
    );
    store.set(at("k"), "again");
    assert_eq!(store.text(at("k")).unwrap(), "again");
}
