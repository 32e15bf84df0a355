//! Runs a scenario under many schedules, with a real store and a second program's link to it.

use std::{
    env, fs,
    sync::{
        Mutex, OnceLock, PoisonError,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use cache_core::{Config, Store, configure, store};
use cache_disk::DiskStore;
use shuttle::{
    Runner,
    scheduler::{PctScheduler, RandomScheduler},
    thread,
};

/// The user's data.
pub(crate) static DATA: Number = Number(AtomicU64::new(0));
/// How often a body ran.
pub(crate) static RUNS: Number = Number(AtomicU64::new(0));
/// Anything else that a scenario counts.
pub(crate) static STEPS: Number = Number(AtomicU64::new(0));

static KEY: AtomicU64 = AtomicU64::new(0);
static OTHER_PROGRAM: OnceLock<Store> = OnceLock::new();

/// Another thread may run before and after each use.
pub(crate) struct Number(AtomicU64);

impl Number {
    pub(crate) fn get(&self) -> u64 {
        self.add(0)
    }

    /// Returns the sum.
    pub(crate) fn add(&self, amount: u64) -> u64 {
        thread::sleep(Duration::ZERO);
        let sum = self.0.fetch_add(amount, SeqCst) + amount;
        thread::sleep(Duration::ZERO);
        sum
    }
}

/// What a body does.
pub(crate) fn compute() -> u64 {
    RUNS.add(1);
    DATA.get()
}

/// The data's version, which no other schedule has had.
pub(crate) fn revision() -> (u64, u64) {
    (KEY.load(SeqCst), DATA.get())
}

pub(crate) fn other_program() -> &'static Store {
    OTHER_PROGRAM.get().expect("`explore` opens it")
}

/// Runs each of `threads` on a thread of its own, to the end.
pub(crate) fn race(threads: &[&(dyn Fn() + Sync)]) {
    thread::scope(|scope| threads.iter().for_each(|work| _ = scope.spawn(work)));
}

/// `scenario` is given a key that is new to the cache, and finds all numbers at 0.
pub(crate) fn explore(scenario: fn(u64)) {
    // The engine's statics would let two tests into each other's schedules.
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);

    let schedule = move || {
        OTHER_PROGRAM.get_or_init(open_stores);
        for number in [&DATA, &RUNS, &STEPS] {
            number.0.store(0, SeqCst);
        }
        scenario(KEY.fetch_add(1, SeqCst) + 1);
    };
    let count = env::var("SCHEDULES").map_or(1000, |text| text.parse().expect("a number"));
    let mut config = shuttle::Config::new();
    config.stack_size = 1 << 20;
    config.failure_persistence = shuttle::FailurePersistence::Print;
    Runner::new(RandomScheduler::new_from_seed(1, count), config.clone()).run(schedule);
    Runner::new(PctScheduler::new_from_seed(2, 3, count), config).run(schedule);
}

fn open_stores() -> Store {
    let dir = concat!(env!("CARGO_TARGET_TMPDIR"), "/schedules");
    // An earlier run's results have the same keys.
    let _ = fs::remove_dir_all(dir);
    let open = || store::new(DiskStore::builder(dir).open().unwrap());
    configure(Config::new().store(open())).unwrap();
    open()
}
