//! Runs the async client from blocking code on any thread.
//!
//! A thread of our own does all input and output. Callers only wait for channels, so they neither
//! enter nor drop a runtime, which would panic on a thread that belongs to another.

use std::{
    pin::pin,
    sync::{Arc, mpsc},
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
    time::{Duration, Instant},
};

use cache_core::{Error, backend::io_error};
use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
};

pub(super) struct Runtime {
    pub(super) handle: Handle,
    /// Dropping it ends the thread.
    _running: oneshot::Sender<()>,
}

impl Runtime {
    pub(super) fn start() -> Result<Self, Error> {
        let (running, dropped) = oneshot::channel();
        let (sender, receiver) = mpsc::channel();
        let drive = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = sender.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(dropped);
            }
            Err(cause) => drop(sender.send(Err(cause))),
        };
        let thread = thread::Builder::new().name("vcache-postgres".into());
        let handle = thread
            .spawn(drive)
            .and_then(|_| receiver.recv().map_err(std::io::Error::other)?)
            .map_err(|cause| io_error("cannot start the PostgreSQL client's thread", &cause))?;
        Ok(Self {
            handle,
            _running: running,
        })
    }
}

/// Waits for a future that needs no runtime. `None` means that `limit` has passed.
pub(super) fn wait<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    let started = Instant::now();
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        thread::park_timeout(limit.checked_sub(started.elapsed())?);
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
