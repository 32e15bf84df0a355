//! What tests watch a cached function with: its runs, its data, and ways to pause it.

#![allow(dead_code, reason = "the test binaries use different parts")]

use std::{
    fmt::Debug,
    pin::Pin,
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    task::{Context, Waker},
    thread,
    time::{Duration, Instant},
};

/// Generous, but below the minute for which the engine waits: a wait that it sits out fails.
pub(crate) const PATIENCE: Duration = Duration::from_secs(if cfg!(versioned_cache_emulated) {
    600
} else {
    40
});
pub(crate) const MINUTE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(1);

/// Declares a test's own [`Runs`] and [`Number`]s.
macro_rules! probes {
    ($($name:ident: $kind:ident),*) => {
        $(static $name: crate::probe::$kind = crate::probe::$kind::new();)*
    };
}
pub(crate) use probes;

/// A piece of data, a version or a gate. It begins at 0.
pub(crate) struct Number(AtomicU64);

impl Number {
    pub(crate) const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, SeqCst);
    }

    /// Adds 1, and returns the sum.
    pub(crate) fn raise(&self) -> u64 {
        self.0.fetch_add(1, SeqCst) + 1
    }

    #[track_caller]
    pub(crate) fn wait_for(&self, least: u64) {
        until(|| self.get() >= least);
    }

    pub(crate) async fn reaches(&self, least: u64) {
        let began = Instant::now();
        while self.get() < least {
            assert!(began.elapsed() < PATIENCE, "it never reached {least}");
            smol::Timer::after(PAUSE).await;
        }
    }
}

/// The runs of a body since the last check.
pub(crate) struct Runs(Number);

impl Runs {
    pub(crate) const fn new() -> Self {
        Self(Number::new())
    }

    /// Counts a run that gives `value`.
    pub(crate) fn run<T>(&self, value: T) -> T {
        self.0.raise();
        value
    }

    pub(crate) fn take(&self) -> u64 {
        self.0.0.swap(0, SeqCst)
    }

    #[track_caller]
    pub(crate) fn ran<T: PartialEq<U> + Debug, U: Debug>(&self, times: u64, answer: T, right: U) {
        let runs = self.take();
        assert!(
            answer == right && runs == times,
            "got {answer:?} in {runs} runs, and not {right:?} in {times}"
        );
    }

    #[track_caller]
    pub(crate) fn hit<T: PartialEq<U> + Debug, U: Debug>(&self, answer: T, right: U) {
        self.ran(0, answer, right);
    }

    #[track_caller]
    pub(crate) fn miss<T: PartialEq<U> + Debug, U: Debug>(&self, answer: T, right: U) {
        self.ran(1, answer, right);
    }
}

#[track_caller]
pub(crate) fn until(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "the condition never held");
        thread::sleep(PAUSE);
    }
}

/// Polls `future` once, which must leave it waiting.
#[track_caller]
pub(crate) fn paused<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    poll_in_vain(&mut future);
    future
}

#[track_caller]
pub(crate) fn poll_in_vain<F: Future>(future: &mut Pin<Box<F>>) {
    let poll = future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()));
    assert!(poll.is_pending(), "it did not wait");
}

/// Runs `future` to its end on this thread.
pub(crate) fn finish<T>(future: impl Future<Output = T>) -> T {
    smol::block_on(smol::future::or(future, async {
        smol::Timer::after(PATIENCE).await;
        panic!("the future never ended")
    }))
}

/// What `work` gives on each of `count` threads, which is told its number.
pub(crate) fn on_threads<T: Send>(count: u64, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let (work, began) = (&work, Instant::now());
    let results = thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || work(n))).collect();
        threads.into_iter().map(|it| it.join().unwrap()).collect()
    });
    assert!(began.elapsed() < PATIENCE, "a thread sat out a wait");
    results
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Runtime {
    Tokio,
    Smol,
}

pub(crate) const RUNTIMES: [Runtime; 2] = [Runtime::Tokio, Runtime::Smol];

impl Runtime {
    /// Starts a task on the runtime's own threads.
    pub(crate) fn spawn<T: Send + 'static>(
        self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Pin<Box<dyn Future<Output = T> + Send>> {
        static TOKIO: LazyLock<tokio::runtime::Runtime> =
            LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
        match self {
            Self::Smol => Box::pin(smol::spawn(task)),
            Self::Tokio => {
                let task = TOKIO.spawn(task);
                Box::pin(async { task.await.unwrap() })
            }
        }
    }

    pub(crate) fn run<T: Send + 'static>(
        self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> T {
        finish(self.spawn(task))
    }
}
