//! What the engine asks of the program's async runtime and thread pool.
//!
//! The root crate registers tokio and rayon here, so the engine depends on neither.

use std::{
    pin::Pin,
    sync::{Arc, LazyLock, Mutex, PoisonError},
};

/// A future for a runtime to drive.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// An async runtime. Each function concerns the runtime that the calling thread has entered, and
/// those that start work return `false` if there is none.
pub struct Runtime {
    /// A number for the task that this thread is running.
    pub current_task: fn() -> Option<u64>,
    /// Runs a job on a thread that may block.
    pub spawn_blocking: fn(Job) -> bool,
    /// Starts a task on whichever worker is free first.
    pub spawn: fn(Task) -> bool,
}

/// An async task.
pub(crate) type TaskId = std::num::NonZeroU64;

/// A runtime's id of a task, as a number.
#[inline]
pub fn task_number(id: &impl std::hash::Hash) -> u64 {
    super::hashing::quick(0, id)
}

crate::list! {
    /// The program's runtime, if the engine knows it.
    pub static VERSIONED_CACHE_RUNTIMES: [Runtime];
}

crate::list! {
    /// Tells whether this thread belongs to a work-stealing pool.
    pub static VERSIONED_CACHE_POOLS: [fn() -> bool];
}

#[inline]
pub(crate) fn runtime() -> Option<&'static Runtime> {
    // Each use of a list checks it for duplicates.
    static FIRST: LazyLock<Option<&Runtime>> = LazyLock::new(|| VERSIONED_CACHE_RUNTIMES.first());
    *FIRST
}

#[inline]
pub(crate) fn current_task() -> Option<TaskId> {
    (runtime()?.current_task)().map(|number| TaskId::MIN | number)
}

#[inline]
pub(crate) fn is_pool_thread() -> bool {
    VERSIONED_CACHE_POOLS.iter().any(|is_worker| is_worker())
}

/// Work that runs exactly once: when a clone is run, or else when the last clone is dropped. So a
/// runtime that shuts down can't lose an invalidation.
#[derive(Clone)]
pub struct Job(Arc<Work>);

struct Work(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl Job {
    pub(crate) fn new(work: impl FnOnce() + Send + 'static) -> Self {
        Self(Arc::new(Work(Mutex::new(Some(Box::new(work))))))
    }

    /// Does the work, unless it has been done.
    pub fn run(self) {
        self.0.run();
    }
}

impl Work {
    fn run(&self) {
        let work = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        work.into_iter().for_each(|work| work());
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        self.run();
    }
}
