//! tokio's `spawn` and `spawn_blocking`, under the caller's [`CallContext`].
//!
//! What the new task reads counts as read by the cached body that started it, in the same session.
//!
//! ```
//! use versioned_cache::versioned_cache;
//!
//! #[versioned_cache]
//! fn render(page: u32) -> String {
//!     format!("page {page}")
//! }
//!
//! #[versioned_cache]
//! async fn response(page: u32) -> Result<String, tokio::task::JoinError> {
//!     versioned_cache::tokio::spawn_blocking(move || render(page)).await
//! }
//! ```
//!
//! Needs the feature `tokio`.

use cache_core::host::{Runtime, VERSIONED_CACHE_RUNTIMES, task_number};
use tokio::{runtime::Handle, task::JoinHandle};

use crate::CallContext;

/// As [`tokio::spawn`], under the current [`CallContext`].
#[track_caller]
pub fn spawn<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    tokio::spawn(CallContext::current().scope(future))
}

/// As [`tokio::task::spawn_blocking`], under the current [`CallContext`].
#[track_caller]
pub fn spawn_blocking<R: Send + 'static>(
    job: impl FnOnce() -> R + Send + 'static,
) -> JoinHandle<R> {
    let context = CallContext::current();
    tokio::task::spawn_blocking(move || context.run(job))
}

cache_core::enlist!(VERSIONED_CACHE_RUNTIMES, Runtime, TOKIO);

const TOKIO: Runtime = Runtime {
    current_task: || tokio::task::try_id().map(|id| task_number(&id)),
    spawn_blocking: |job| {
        Handle::try_current()
            .map(|runtime| runtime.spawn_blocking(|| job.run()))
            .is_ok()
    },
    // A task that a worker spawns waits for that worker, which its caller may go on to block.
    spawn: |task| {
        Handle::try_current()
            .map(|runtime| runtime.spawn_blocking(|| drop(tokio::spawn(task))))
            .is_ok()
    },
};
