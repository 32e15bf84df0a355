//! The cache's own threads: a pool for work that blocks, and a timer.
//!
//! A forked child has none of its parent's threads, and a process may be unable to start any. So
//! each user of a thread checks which process started it, and has a way to do without.

use std::{
    collections::{BTreeMap, VecDeque},
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::{Condvar, Mutex, MutexGuard, Once, PoisonError},
    task::{Context, Poll, Waker},
    thread::{self, Thread},
    time::{Duration, Instant},
};

use super::host::{self, Job};

const MAX_WORKERS: usize = 128;
const WORKER_IDLE: Duration = Duration::from_secs(5);

static POOL: Mutex<Pool> = Mutex::new(Pool::new(0));
static JOB_QUEUED: Condvar = Condvar::new();
static TIMERS: Mutex<Timers> = Mutex::new(Timers {
    waiting: BTreeMap::new(),
    next_look: None,
});
static TIMER: Daemon = Daemon::new("cache-timer", fire_timers);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn process_id() -> u32 {
    if cfg!(target_family = "wasm") {
        1
    } else {
        std::process::id()
    }
}

/// Starts a thread that doesn't hold up the program's exit.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Option<Thread> {
    static WARN: Once = Once::new();
    // A schedule of the model checker ends only when all of its threads do.
    if cfg!(versioned_cache_shuttle) {
        return None;
    }
    let spawned = thread::Builder::new().name(name.into()).spawn(work);
    let warn = |error: &std::io::Error| {
        WARN.call_once(|| tracing::warn!(target: "versioned_cache", %error, "cannot start the thread {name}, so callers do its work"));
    };
    Some(spawned.inspect_err(warn).ok()?.thread().clone())
}

/// A thread that runs for the rest of the process once it is needed.
pub(crate) struct Daemon {
    name: &'static str,
    work: fn(),
    /// The process that last tried to start it, and the thread if that worked.
    started: Mutex<(u32, Option<Thread>)>,
}

impl Daemon {
    pub(crate) const fn new(name: &'static str, work: fn()) -> Self {
        let started = Mutex::new((0, None));
        Self {
            name,
            work,
            started,
        }
    }

    /// The thread, which is started unless this process has tried before.
    pub(crate) fn start(&self) -> Option<Thread> {
        let (mut started, process) = (lock(&self.started), process_id());
        if started.0 != process {
            *started = (process, spawn(self.name, self.work));
        }
        started.1.clone()
    }
}

struct Pool {
    process: u32,
    queue: VecDeque<Job>,
    workers: usize,
    idle: usize,
}

impl Pool {
    const fn new(process: u32) -> Self {
        Self {
            process,
            queue: VecDeque::new(),
            workers: 0,
            idle: 0,
        }
    }
}

/// Runs `job` off the async executor: on the runtime's blocking pool if there is one, or else on
/// ours. If no thread can be started, it runs here. Returns the job if the runtime has it.
pub(crate) fn offload(job: Job) -> Option<Job> {
    // tokio panics if it can't start a thread, so the timer's serves as a trial.
    let on_runtime = host::runtime()
        .filter(|_| TIMER.start().is_some())
        .is_some_and(|runtime| {
            let spawn = AssertUnwindSafe(|| (runtime.spawn_blocking)(job.clone()));
            catch_unwind(spawn).unwrap_or(false)
        });
    if on_runtime {
        return Some(job);
    }
    run_without_runtime(job);
    None
}

pub(crate) fn run_without_runtime(job: Job) {
    if !run_on_pool(|| job.clone()) {
        job.run();
    }
}

/// Queues a job on our own pool. Returns `false`, and makes no job, if there is no thread for it.
pub(crate) fn run_on_pool(job: impl FnOnce() -> Job) -> bool {
    let (mut pool, process) = (lock(&POOL), process_id());
    if pool.process != process {
        // The parent runs the jobs that it has queued.
        std::mem::forget(std::mem::replace(&mut *pool, Pool::new(process)));
    }
    if pool.idle <= pool.queue.len() && pool.workers < MAX_WORKERS {
        pool.workers += usize::from(spawn("cache-worker", run_jobs).is_some());
    }
    if pool.workers > 0 {
        pool.queue.push_back(job());
        JOB_QUEUED.notify_one();
    }
    pool.workers > 0
}

fn run_jobs() {
    let mut pool = lock(&POOL);
    loop {
        if let Some(job) = pool.queue.pop_front() {
            drop(pool);
            // The panic hook has reported it, and other jobs are waiting.
            let _ = catch_unwind(AssertUnwindSafe(|| job.run()));
            pool = lock(&POOL);
            continue;
        }
        pool.idle += 1;
        let waited = JOB_QUEUED.wait_timeout(pool, WORKER_IDLE);
        let timeout;
        (pool, timeout) = waited.unwrap_or_else(PoisonError::into_inner);
        pool.idle -= 1;
        if timeout.timed_out() && pool.queue.is_empty() {
            pool.workers -= 1;
            return;
        }
    }
}

struct Timers {
    waiting: BTreeMap<(Instant, usize), Waker>,
    /// When the timer's thread wakes by itself. Most delays are dropped early, and never wake it.
    next_look: Option<Instant>,
}

/// A future that ends after some real time, on any runtime.
pub(crate) struct Delay {
    until: Instant,
    /// Its address is the timer's number.
    registered: Option<Box<u8>>,
}

impl Delay {
    pub(crate) fn new(time: Duration) -> Self {
        Self {
            until: Instant::now() + time,
            registered: None,
        }
    }

    fn key(&mut self) -> (Instant, usize) {
        let number = self.registered.get_or_insert_default();
        (self.until, (&raw const **number).addr())
    }
}

impl Future for Delay {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if Instant::now() >= self.until {
            return Poll::Ready(());
        }
        let Some(timer) = TIMER.start() else {
            // With no thread to wake the task, it polls, and lets the executor's other tasks run.
            thread::sleep(Duration::from_micros(200));
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        let (key, waker) = (self.key(), cx.waker().clone());
        let mut timers = lock(&TIMERS);
        let _replaced = timers.waiting.insert(key, waker);
        if timers.next_look.is_none_or(|next| self.until < next) {
            timers.next_look = Some(self.until);
            timer.unpark();
        }
        drop(timers);
        Poll::Pending
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        if self.registered.is_some() {
            // Dropping a waker may drop its task, and with it another delay.
            let _waker = lock(&TIMERS).waiting.remove(&self.key());
        }
    }
}

fn fire_timers() {
    loop {
        let (mut timers, now) = (lock(&TIMERS), Instant::now());
        let later = timers.waiting.split_off(&(now, usize::MAX));
        let due = std::mem::replace(&mut timers.waiting, later);
        let first = timers.waiting.first_key_value().map(|(key, _)| key.0);
        let planned = timers.next_look.filter(|&planned| planned > now);
        let next = first.into_iter().chain(planned).min();
        timers.next_look = next;
        drop(timers);
        due.into_values().for_each(Waker::wake);
        match next {
            Some(until) => thread::park_timeout(until.saturating_duration_since(now)),
            None => thread::park(),
        }
    }
}
