//! Any file may be changed, cut short or deleted, also under a live process.

use std::{
    fs::{self, File},
    io::{Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
};

use cache_core::backend::{Backend, Position};
use cache_disk::DiskStore;

use crate::{
    plain::{Plain, at, files, new_store, quick_dir},
    workload::{Boot, History, Step, small_store},
};

const SHARD: &str = "users/0/0.shard";

/// A folder with overwritten and removed records, an outgrown index and some invalidations.
struct Subject {
    dir: tempfile::TempDir,
    history: History,
    intact: Vec<(PathBuf, Vec<u8>)>,
}

impl Subject {
    fn new() -> Self {
        let (dir, mut history) = (quick_dir(), History::default());
        let builder = DiskStore::builder(&dir).system(Arc::new(Boot(1)));
        let store = builder.open().unwrap();
        let mut steps = Vec::from([0, 1, 2, 3, 4, 5, 6, 0, 6].map(|key| Step::Set((0, 0, key))));
        steps.push(Step::Remove((0, 0, 1)));
        steps.extend((0..4).map(|n| Step::Invalidate(vec![0, n, n + 100])));
        steps
            .iter()
            .for_each(|step| history.run(&store, step).unwrap());
        drop(store);
        let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
        let intact = files(dir.path()).into_iter().map(read).collect();
        Self {
            dir,
            history,
            intact,
        }
    }

    fn open(&self) -> DiskStore {
        let builder = DiskStore::builder(&self.dir).system(Arc::new(Boot(1)));
        builder.open().unwrap()
    }

    fn len(&self, name: &str) -> u64 {
        self.dir.path().join(name).metadata().unwrap().len()
    }

    /// Damages a file under a live handle, and checks either that handle or a new one.
    fn survives(&self, name: &str, live: bool, damage: impl FnOnce(&Path)) {
        for (path, bytes) in &self.intact {
            // In place, and without truncating, which makes some file systems sync.
            let mut options = File::options();
            let mut file = options.write(true).create(true).open(path).unwrap();
            file.write_all(bytes).unwrap();
            file.set_len(bytes.len() as u64).unwrap();
        }
        let (history, mut store) = (&self.history, self.open());
        assert!(history.check_values(&store) == 6 && history.check_log(&store, 1));
        damage(&self.dir.path().join(name));
        if !live {
            store = self.open();
        }
        history.check_values(&store);
        history.check_log(&store, history.invalidations.len());
        history.check_recovery(&store);
    }

    fn survives_flips_and_cuts(&self, name: &str, offsets: impl Iterator<Item = u64>) {
        let mut rng = fastrand::Rng::with_seed(3);
        for offset in offsets {
            let mask = if rng.bool() {
                1 << rng.u8(..8)
            } else {
                rng.u8(1..)
            };
            self.survives(name, rng.bool(), |path| flip(path, offset, mask));
            if offset % 8 == 0 || offset % 31 == 0 {
                let cut = |path: &Path| open(path).set_len(offset).unwrap();
                self.survives(name, rng.bool(), cut);
            }
        }
    }
}

fn open(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

fn flip(path: &Path, offset: u64, mask: u8) {
    let (byte, mut file) = (fs::read(path).unwrap()[offset as usize], open(path));
    file.seek(SeekFrom::Start(offset)).unwrap();
    file.write_all(&[byte ^ mask]).unwrap();
}

#[test]
fn a_shard_may_be_changed_or_cut_at_any_byte() {
    let subject = Subject::new();
    subject.survives_flips_and_cuts(SHARD, 0..subject.len(SHARD));
}

#[test]
fn the_log_may_be_changed_or_cut_at_any_byte() {
    let subject = Subject::new();
    subject.survives_flips_and_cuts(".vcache-log", 0..subject.len(".vcache-log"));
}

#[test]
fn a_slot_that_is_copied_over_another_revives_nothing() {
    let subject = Subject::new();
    let intact = fs::read(subject.dir.path().join(SHARD)).unwrap();
    // The index of 16 slots lies before the last two records.
    let slots = (intact.len() - 2 * 160 - 256..).step_by(16).take(16);
    for (from, to) in slots
        .clone()
        .flat_map(|from| slots.clone().map(move |to| (from, to)))
    {
        let mut bytes = intact.clone();
        bytes.copy_within(from..from + 16, to);
        fs::write(subject.dir.path().join(SHARD), bytes).unwrap();
        let (store, mut history) = (subject.open(), subject.history.clone());
        let removals = (0..7).map(|key| Step::Remove((0, 0, key)));
        for step in removals.chain([Step::Collect]) {
            history.run(&store, &step).unwrap();
        }
        assert_eq!(history.check_values(&store), 0);
        fs::create_dir_all(subject.dir.path().join("users/0")).unwrap();
    }
}

#[test]
fn the_small_files_may_be_changed_or_cut() {
    let subject = Subject::new();
    subject.survives_flips_and_cuts(".vcache-usage", 0..16);
    subject.survives_flips_and_cuts(".vcache-signal", [0, 8].into_iter());
}

#[test]
fn any_file_may_be_deleted_or_overwritten() {
    let subject = Subject::new();
    for name in [
        SHARD,
        ".vcache-log",
        ".vcache-usage",
        ".vcache-locks",
        ".vcache-signal",
    ] {
        subject.survives(name, true, |path| fs::remove_file(path).unwrap());
        for (byte, live) in [(0, true), (0xff, false), (b'x', true)] {
            let fill =
                |path: &Path| fs::write(path, vec![byte; subject.len(name) as usize]).unwrap();
            subject.survives(name, live, fill);
        }
    }
}

#[test]
fn damage_is_reported_by_a_check_and_removed_by_a_collection() {
    let subject = Subject::new();
    let paths = [SHARD, ".vcache-log"].map(|name| subject.dir.path().join(name));
    flip(&paths[0], subject.len(SHARD) - 20, 1);
    flip(&paths[1], subject.len(".vcache-log") - 1, 1);
    let store = subject.open();
    for _ in 0..2 {
        let problems = store.verify(&mut || ()).unwrap();
        assert!(problems.iter().map(|problem| &problem.path).eq(&paths));
    }
    store.collect(None, &mut |_, _| ()).unwrap();
    assert_eq!(store.verify(&mut || ()).unwrap(), []);
    assert_eq!(subject.history.check_values(&store), 5);
}

#[test]
fn a_deleted_folder_leaves_nothing_behind_in_a_live_handle() {
    let (dir, store) = new_store();
    store.set(at("k"), "old");
    let before = store.invalidate(None, &[1]).unwrap().position;
    assert!(store.has(at("k")));
    fs::remove_dir_all(&dir).unwrap();
    assert_eq!(
        store.changes(Some(before)).unwrap().position,
        Position::ABSENT
    );

    DiskStore::open(&dir).unwrap().set(at("k"), "new");
    assert_eq!(store.text(at("k")).unwrap(), "new");
    assert_ne!(
        store.invalidate(None, &[1]).unwrap().position.epoch,
        before.epoch
    );
}

#[test]
fn files_may_be_cut_and_deleted_in_the_midst_of_calls() {
    let dir = tempfile::tempdir().unwrap();
    let store = small_store(dir.path(), Arc::new(Boot(1)));
    thread::scope(|scope| {
        let user = scope.spawn(|| {
            for number in 0..3000 {
                let value = number.to_string();
                if store.try_set(at("k"), &value).is_ok()
                    && let Ok(cache_core::backend::Found::Record(found)) = store.get(&at("k"))
                {
                    assert_eq!(found.value, value.as_bytes());
                }
                _ = (store.create(), store.stamps(&[number]));
            }
        });
        while !user.is_finished() {
            for name in ["users/acme/v1.shard", ".vcache-log", ".vcache-usage"] {
                let file = File::options().write(true).open(dir.path().join(name));
                _ = file.and_then(|file| file.set_len(0));
                thread::yield_now();
            }
            _ = fs::remove_dir_all(&dir);
        }
    });
    store.set(at("k"), "again");
    assert_eq!(store.text(at("k")).unwrap(), "again");
}
