//! How a caller waits, and how it notices that its wait is what holds up the work.

use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use event_listener::EventListener;

use super::{
    host::{self, Job},
    sync::{Mutex, system},
    threads::{self, Delay},
};

/// A waiter checks on the work after this long, and then at doubling intervals up to the longest.
const FIRST_CHECK: Duration = Duration::from_millis(5);
const LONGEST_CHECK: Duration = Duration::from_millis(200);
/// A task that was woken this long ago and hasn't been polled is not being driven.
const NO_RESPONSE: Duration = Duration::from_millis(500);
/// The longest that a thread of a work-stealing pool waits.
pub(crate) const POOL_LIMIT: Duration = Duration::from_millis(700);
/// Work that the runtime has had for this long is offered to our own pool as well.
const POOL_IS_FULL: Duration = Duration::from_millis(100);
const WARN_AFTER: Duration = Duration::from_secs(5);

/// How a caller waits. The engine is written once, as futures; under `Block` they are never pending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    Block,
    Yield,
}

impl Wait {
    /// Does work that may block, off the executor if there is one. Once polled, the work is done
    /// even if the future is dropped: a cancelled request must not lose its invalidation.
    pub(crate) async fn on<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if self == Self::Block {
            return work();
        }
        let shared = Arc::new(Mutex::new((None, None::<Waker>)));
        let sender = shared.clone();
        let mut on_runtime = threads::offload(Job::new(move || {
            let result = catch_unwind(AssertUnwindSafe(work));
            let (_, waker) = std::mem::replace(&mut *sender.lock(), (Some(result), None));
            waker.into_iter().for_each(Waker::wake);
        }));
        let mut patience = Delay::new(POOL_IS_FULL);
        let result = poll_fn(|cx| {
            {
                let (result, waker) = &mut *shared.lock();
                if let Some(result) = result.take() {
                    return Poll::Ready(result);
                }
                *waker = Some(cx.waker().clone());
            }
            // All of the runtime's blocking threads may be waiting for this very call.
            if let Some(job) = on_runtime.take_if(|_| Pin::new(&mut patience).poll(cx).is_ready()) {
                threads::run_without_runtime(job);
            }
            Poll::Pending
        });
        result.await.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// The same for work that the caller needn't wait for.
    pub(crate) fn detach(self, work: impl FnOnce() + Send + 'static) {
        match self {
            Self::Block => work(),
            Self::Yield => drop(threads::offload(Job::new(work))),
        }
    }

    pub(crate) async fn sleep(self, time: Duration) {
        match self {
            Self::Block => system::sleep(time),
            Self::Yield => system::sleep_async(time).await,
        }
    }
}

/// Runs a future of the engine that was made with [`Wait::Block`].
#[inline]
pub(crate) fn complete<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => unreachable!("a blocking caller's futures block instead of pending"),
    }
}

/// Shows waiters whether the future that they wait for is still being polled.
#[derive(Default)]
pub(crate) struct Heartbeat {
    polls: AtomicU64,
    /// The future's waker and task, while it is suspended.
    suspended: Mutex<Option<(Waker, Option<host::TaskId>)>>,
}

impl Heartbeat {
    /// Call it before each poll.
    pub(crate) fn resume(&self) {
        self.polls.fetch_add(1, Relaxed);
        let _waker = self.suspended.lock().take();
    }

    /// Call it after each poll that leaves the future pending.
    pub(crate) fn suspend(&self, waker: &Waker) {
        let _waker = self
            .suspended
            .lock()
            .replace((waker.clone(), host::current_task()));
    }
}

/// How one step of a wait ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waited {
    /// Look at the work again.
    Again,
    /// The work has taken too long, or nobody polls it. Someone should take it over.
    GiveUp,
    /// The work may need the thread that this waiter blocks. The waiter should do it too.
    Starving,
}

/// One caller's wait for someone else's run or version read.
pub(crate) struct Waiter<'a> {
    wait: Wait,
    function: &'a str,
    max_wait: Duration,
    pool_limit: Duration,
    began: Instant,
    /// When the wait for the present owner of the work began.
    owner_since: Instant,
    pause: Duration,
    has_warned: bool,
    /// When we woke the owner's future, and how often it had been polled by then.
    woke_owner: Option<(Instant, u64)>,
    /// When we gave the runtime a task, and whether that has run.
    runtime_probe: Option<(Instant, Arc<AtomicBool>)>,
}

impl<'a> Waiter<'a> {
    pub(crate) fn new(
        wait: Wait,
        function: &'a str,
        max_wait: Duration,
        pool_limit: Duration,
    ) -> Self {
        let began = Instant::now();
        Self {
            wait,
            function,
            max_wait,
            pool_limit,
            began,
            owner_since: began,
            pause: FIRST_CHECK,
            has_warned: false,
            woke_owner: None,
            runtime_probe: None,
        }
    }

    /// Starts `max_wait` again, since someone else has taken over the work.
    pub(crate) fn owner_changed(&mut self) {
        (self.owner_since, self.woke_owner) = (Instant::now(), None);
    }

    /// Waits for `event` for a while. `owner` belongs to the future that does the work, if one does.
    pub(crate) async fn step(&mut self, event: EventListener, owner: Option<&Heartbeat>) -> Waited {
        let pause = self
            .pause
            .min(self.max_wait.saturating_sub(self.owner_since.elapsed()));
        let is_woken = match self.wait {
            Wait::Block => system::wait(event, pause),
            Wait::Yield => system::wait_async(event, pause).await,
        };
        if is_woken {
            return Waited::Again;
        }
        self.pause = LONGEST_CHECK.min(2 * self.pause);
        if self.is_overdue() || owner.is_some_and(|owner| self.is_unpolled(owner)) {
            Waited::GiveUp
        } else if host::is_pool_thread() && self.began.elapsed() >= self.pool_limit
            || self.wait == Wait::Block && self.is_runtime_blocked()
        {
            Waited::Starving
        } else {
            Waited::Again
        }
    }

    /// Whether `max_wait` has passed. It warns once if the wait has become long.
    pub(crate) fn is_overdue(&mut self) -> bool {
        if !self.has_warned && self.began.elapsed() > WARN_AFTER {
            self.has_warned = true;
            tracing::warn!(target: "versioned_cache", function = self.function, "a call has waited over 5 seconds for another caller");
        }
        self.owner_since.elapsed() >= self.max_wait
    }

    /// Wakes the owner's future, and tells whether an earlier wake-up went unanswered. That is so
    /// for a future in a buffered stream while the stream's loop is the one that waits.
    fn is_unpolled(&mut self, owner: &Heartbeat) -> bool {
        let polls = owner.polls.load(Relaxed);
        let Some((waker, task)) = owner.suspended.lock().clone() else {
            return false;
        };
        if let Some((woke_at, _)) = self.woke_owner.filter(|&(_, before)| before == polls) {
            // Our own task has been polled since, so it has had its chance.
            let is_ours = task.is_some() && task == host::current_task();
            return is_ours || woke_at.elapsed() >= NO_RESPONSE;
        }
        self.woke_owner = Some((Instant::now(), polls));
        waker.wake();
        false
    }

    /// Gives this thread's runtime a task, and tells whether an earlier one found no free worker.
    /// Then nothing drives the timers and sockets that the work may be waiting for.
    fn is_runtime_blocked(&mut self) -> bool {
        if let Some((sent_at, has_run)) = &self.runtime_probe
            && !has_run.load(Relaxed)
        {
            return sent_at.elapsed() >= NO_RESPONSE;
        }
        let has_run = Arc::new(AtomicBool::new(false));
        let flag = has_run.clone();
        let probe = async move { flag.store(true, Relaxed) };
        // tokio panics if it can't start a thread.
        let send = || host::runtime().is_some_and(|runtime| (runtime.spawn)(Box::pin(probe)));
        let is_sent = catch_unwind(send).unwrap_or(false);
        self.runtime_probe = is_sent.then(|| (Instant::now(), has_run));
        false
    }
}
