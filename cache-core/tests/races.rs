//! The lock-free and unsafe code under real threads. CI also runs these under AddressSanitizer.
#![cfg(not(versioned_cache_shuttle))]

use std::{
    env,
    panic::catch_unwind,
    process::{self, Command},
    sync::{
        Barrier, Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread,
};

use versioned_cache::{
    __check_invariants, CallContext, Session, depends_on, invalidate, versioned_cache,
};

const THREADS: u64 = 4;

fn on_threads(work: impl Fn(u64) + Sync) {
    let (start, work) = (&Barrier::new(THREADS as usize), &work);
    thread::scope(|scope| {
        for number in 0..THREADS {
            scope.spawn(move || {
                start.wait();
                work(number);
            });
        }
    });
    __check_invariants(false).unwrap();
}

fn counted<T>(runs: &AtomicU64, value: T) -> T {
    runs.fetch_add(1, SeqCst);
    value
}

#[test]
fn readers_clone_values_that_are_being_evicted_and_invalidated() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    const CALLS: u64 = 30_000;
    #[versioned_cache(capacity = 16, helpers)]
    fn text(key: &str) -> String {
        counted(&RUNS, key.repeat(9))
    }
    on_threads(|number| {
        for call in 0..CALLS {
            let key = (call * (2 * number + 1) % [8, 40][call as usize % 2]).to_string();
            let answer = match call % 7 {
                0 => Session::new().run(|| text(&key)),
                _ => text(&key),
            };
            assert_eq!(answer, key.repeat(9));
            if call % 1000 == 0 {
                text::invalidate(&key).unwrap();
            }
        }
    });
    let (stats, runs) = (text::stats(), RUNS.load(SeqCst));
    assert_eq!((stats.hits + runs, stats.misses), (THREADS * CALLS, runs));
    assert!(stats.hits > 0 && stats.evictions > 0);
}

#[test]
fn readers_probe_an_index_that_grows_and_shrinks() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    #[versioned_cache]
    fn paths(across: u64, down: u64) -> Box<u64> {
        RUNS.fetch_add(1, SeqCst);
        match (across, down) {
            (0, _) | (_, 0) => Box::new(1),
            _ => Box::new(paths(across - 1, down).wrapping_add(*paths(across, down - 1))),
        }
    }
    const SIDE: u64 = 150;
    let mut row = [1_u64; SIDE as usize + 1];
    for _ in 0..SIDE {
        (1..row.len()).for_each(|at| row[at] = row[at].wrapping_add(row[at - 1]));
    }
    on_threads(|_| assert_eq!(*paths(SIDE, SIDE), row[SIDE as usize]));
    // It has over twice the default capacity in results, which each thread computes once at most.
    assert!((SIDE * SIDE..=THREADS * (SIDE + 1).pow(2)).contains(&RUNS.load(SeqCst)));
}

#[test]
fn threads_share_each_run_of_a_plain_function() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    #[versioned_cache(ttl = "1h")]
    fn double(key: u64) -> u64 {
        thread::yield_now();
        counted(&RUNS, 2 * key)
    }
    on_threads(|_| (0..3000).for_each(|key| assert_eq!(double(key), 2 * key)));
    assert_eq!(RUNS.load(SeqCst), 3000);
}

#[test]
fn a_plain_run_that_panics_or_reads_ends_like_any_other() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    #[versioned_cache]
    fn inner(key: u64) -> Option<u64> {
        match key % 4 {
            0 => std::panic::resume_unwind(Box::new(())),
            1 => depends_on("read by a plain run"),
            _ => {}
        }
        (key % 4 != 2).then_some(key)
    }
    #[versioned_cache]
    fn outer(key: u64) -> Option<u64> {
        counted(&RUNS, catch_unwind(|| inner(key)).ok().flatten())
    }
    let runs_of = |key: u64| {
        assert_eq!(outer(key), (key % 2 == 1).then_some(key));
        RUNS.swap(0, SeqCst)
    };
    // The first miss of a function is never plain, so there are several rounds.
    for first in [0, 4, 8] {
        let keys = [0, 1, 2, 3].map(|it| first + it);
        assert_eq!(keys.map(runs_of), [1, 1, 1, 1]);
        assert_eq!(keys.map(runs_of), [1, 0, 1, 0]);
        invalidate("read by a plain run").unwrap();
        assert_eq!(keys.map(runs_of), [1, 1, 1, 0]);
    }
}

#[test]
fn a_context_that_outlives_its_run_leaves_later_runs_alone() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    static KEPT: Mutex<Vec<CallContext>> = Mutex::new(Vec::new());
    #[versioned_cache]
    fn keeps(key: u64) -> u64 {
        KEPT.lock().unwrap().push(CallContext::current());
        counted(&RUNS, key)
    }
    on_threads(|number| {
        for key in (0..500).map(|it| it * THREADS + number) {
            assert_eq!(keeps(key), key);
            let context = KEPT.lock().unwrap().pop().unwrap();
            context.run(|| ());
        }
    });
    assert_eq!(keeps(9000), 9000);
    let context = KEPT.lock().unwrap().pop().unwrap();
    context.run(|| depends_on("too late"));
    drop(context);
    assert_eq!(keeps(9001), 9001);
    invalidate("too late").unwrap();
    assert_eq!(
        (keeps(9000), keeps(9001), RUNS.load(SeqCst)),
        (9000, 9001, 500 * THREADS + 2)
    );
}

#[test]
fn a_body_may_end_the_process() {
    #[versioned_cache]
    fn sum(level: u64, exit_at: u64) -> u64 {
        if level == exit_at {
            process::exit(0);
        } else if level == 3 {
            depends_on("some runs have a frame");
        }
        level
            .checked_sub(1)
            .map_or(0, |below| sum(below, exit_at) + level)
    }
    struct Last;
    impl Drop for Last {
        fn drop(&mut self) {
            println!("the last call gave {}", sum(2, 9));
        }
    }
    thread_local!(static LAST: Last = const { Last });

    if env::var_os("IS_CHILD").is_some() {
        // A thread's locals end in reverse order, so this one outlasts the cache's.
        LAST.with(|_| ());
        sum(0, 9);
        sum(5, 1);
        unreachable!("the body has ended the process");
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", "a_body_may_end_the_process", "--nocapture"]);
    let done = child.env("IS_CHILD", "1").output().unwrap();
    assert!(done.status.success(), "{done:?}");
    // Only some systems end a thread's locals on exit.
    let has_called = String::from_utf8_lossy(&done.stdout).contains("the last call gave 3");
    assert!(
        has_called || !cfg!(all(target_os = "linux", target_env = "gnu")),
        "{done:?}"
    );
}
