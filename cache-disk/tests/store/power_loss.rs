//! A power loss at any operation may cost results, but brings back nothing that was invalidated.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fs, io, mem,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use cache_core::backend::Backend;
use cache_disk::system::{OpenFile, Operation, System};

use crate::{
    plain::{files, quick_dir},
    workload::{Boot, History, reset, small_store, steps},
};

const SECTOR: usize = 512;
const LOG: &str = ".vcache-log";

/// What a folder holds after a power loss.
type Image = Vec<(PathBuf, Vec<u8>)>;
/// Tells files apart, whatever their names: the fixed words of their headers.
type Identity = Vec<u8>;

/// A disk that writes each sector back whenever it likes, unless it is synced.
#[derive(Debug)]
struct Disk {
    dir: PathBuf,
    boot: Option<u64>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// What each file has held since its last sync.
    contents: BTreeMap<Identity, Vec<Vec<u8>>>,
    /// What each name has led to since its last sync.
    names: BTreeMap<PathBuf, Vec<Option<Identity>>>,
    images: Vec<Image>,
}

fn identity(bytes: &[u8]) -> Option<Identity> {
    (bytes.starts_with(b"vc") && bytes.len() > 40).then(|| bytes[..40].to_vec())
}

fn push_new<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if list.last() != Some(&item) {
        list.push(item);
    }
}

impl Disk {
    fn new(dir: &Path, boot: Option<u64>) -> Arc<Self> {
        let (dir, state) = (dir.to_owned(), Mutex::default());
        Arc::new(Self { dir, boot, state })
    }

    /// Notes the present state, and a few ways in which the power could fail now.
    fn observe(&self) {
        let state = &mut *self.state.lock().unwrap();
        // Closing the lock file would end this process's locks.
        for path in files(&self.dir)
            .into_iter()
            .filter(|path| !path.ends_with(".vcache-locks"))
        {
            let bytes = fs::read(&path).unwrap();
            let Some(file) = identity(&bytes) else {
                continue;
            };
            let name = path.strip_prefix(&self.dir).unwrap().to_owned();
            push_new(
                state.names.entry(name).or_insert(vec![None]),
                Some(file.clone()),
            );
            push_new(state.contents.entry(file).or_insert(vec![vec![]]), bytes);
        }
        let rng = RefCell::new(fastrand::Rng::with_seed(state.images.len() as u64));
        let any = |len| rng.borrow_mut().usize(..len);
        let latest = |len| len - 1;
        let mostly_latest = |len| if any(30) > 0 { len - 1 } else { any(len) };
        let first_written = |len: usize| 1.min(len - 1);
        let images = [
            state.image(&any, &any),
            state.image(&any, &latest),
            state.image(&latest, &mostly_latest),
            state.image(&latest, &first_written),
        ];
        state.images.extend(images);
    }

    fn take_images(&self) -> Vec<Image> {
        self.observe();
        mem::take(&mut self.state.lock().unwrap().images)
    }
}

impl State {
    /// `pick_file` chooses among the files of a name, and `pick` among the versions of a sector.
    fn image(&self, pick_file: &dyn Fn(usize) -> usize, pick: &dyn Fn(usize) -> usize) -> Image {
        let files = self.names.iter().filter_map(|(name, files)| {
            let versions = &self.contents[files[pick_file(files.len())].as_ref()?];
            let mut bytes = vec![0; versions[pick(versions.len())].len()];
            for (number, sector) in bytes.chunks_mut(SECTOR).enumerate() {
                let stored = versions[pick(versions.len())].iter().skip(number * SECTOR);
                sector
                    .iter_mut()
                    .zip(stored)
                    .for_each(|(to, from)| *to = *from);
            }
            Some((name.clone(), bytes))
        });
        files.collect()
    }
}

impl System for Disk {
    fn boot(&self) -> Option<u64> {
        self.boot
    }

    fn permit(&self, operation: Operation, _: &Path) -> io::Result<()> {
        if matches!(operation, Operation::Rename | Operation::Signal) {
            self.observe();
        }
        Ok(())
    }

    fn write(&self, file: &OpenFile, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_at(bytes, offset).inspect(|()| self.observe())
    }

    fn sync(&self, file: &OpenFile) -> io::Result<()> {
        self.observe();
        let bytes = fs::read(file.path())?;
        let contents = &mut self.state.lock().unwrap().contents;
        contents.insert(identity(&bytes).unwrap(), vec![bytes]);
        Ok(())
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        self.observe();
        if let Some(files) = self.state.lock().unwrap().names.get_mut(Path::new(LOG)) {
            files.drain(..files.len() - 1);
        }
        Ok(())
    }
}

/// Restarts on `image`, and returns whether the log has kept its epoch.
fn restart(dir: &Path, image: &Image, history: &History, invalidations: usize) -> bool {
    reset(dir);
    for (name, bytes) in image {
        fs::create_dir_all(dir.join(name).parent().unwrap()).unwrap();
        fs::write(dir.join(name), bytes).unwrap();
    }
    let store = small_store(dir, Arc::new(Boot(2)));
    history.check_values_after_power_loss(&store);
    let same_epoch = history.check_log(&store, invalidations);
    history.check_recovery(&store);
    same_epoch
}

#[test]
fn the_power_may_fail_at_any_operation() {
    let [live, restarted] = [(); 2].map(|()| quick_dir());
    let disk = Disk::new(live.path(), Some(1));
    let mut history = History::default();
    let mut epochs_lost = 0;
    // Each handle settles the log when it is dropped.
    for steps in steps().chunks(4) {
        let store = small_store(live.path(), disk.clone());
        for step in steps {
            let returned = history.invalidations.len();
            history.run(&store, step).unwrap();
            for image in disk.take_images() {
                epochs_lost += u32::from(!restart(restarted.path(), &image, &history, returned));
            }
            for image in disk.take_images() {
                restart(
                    restarted.path(),
                    &image,
                    &history,
                    history.invalidations.len(),
                );
            }
        }
    }
    assert!(epochs_lost > 0);
}

/// Invalidates, and returns a check of whether a power loss would spare the epoch.
fn invalidated_store(boot: Option<u64>) -> impl Fn() -> bool {
    let [live, restarted] = [(); 2].map(|()| quick_dir());
    let disk = Disk::new(live.path(), boot);
    let store = small_store(live.path(), disk.clone());
    let mut history = History::default();
    history.run(&store, &steps()[1]).unwrap();
    move || {
        assert!(store.changes(None).is_ok() && live.path().exists());
        disk.take_images();
        (disk.take_images().iter()).all(|image| restart(restarted.path(), image, &history, 1))
    }
}

#[test]
fn a_log_that_has_gone_quiet_keeps_its_epoch() {
    let (keeps_epoch, start) = (invalidated_store(Some(1)), Instant::now());
    while !keeps_epoch() {
        assert!(start.elapsed() < Duration::from_secs(60));
        thread::sleep(Duration::from_millis(200));
    }
}

#[test]
fn without_a_boot_identity_each_invalidation_is_synced() {
    assert!(invalidated_store(None)());
}
