//! Keeps what an open database transaction reads out of the cache, and holds back its invalidations.

use std::{
    pin::Pin,
    sync::Arc,
    task::{self, Poll},
};

use crate::{
    base::wait::Wait,
    engine::Tags,
    revision::primary,
    session::{
        SessionRef, Transaction,
        scope::{self, Context},
    },
};

/// Runs `work`, which is to begin and commit a database transaction.
///
/// Within it every cached call runs its body, and nothing is stored or held, so uncommitted data
/// never reaches the cache. Its invalidations are delivered when the outermost `transaction` ends,
/// however it ends. The session around it is then reset, and so sees what was written.
///
/// A store that fails at that point gives a warning, and gets the invalidations when it is back. A
/// crash between the commit and the delivery loses them; a watched table has no such gap.
///
/// ```
/// use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
/// use versioned_cache::{invalidate, transaction, versioned_cache};
///
/// static PRICE: AtomicU32 = AtomicU32::new(10);
///
/// #[versioned_cache(depends_on("prices"))]
/// fn price() -> u32 {
///     PRICE.load(SeqCst)
/// }
///
/// assert_eq!(price(), 10);
/// transaction(|| {
///     invalidate("prices")?; // takes effect at the end
///     PRICE.store(12, SeqCst);
///     Ok::<(), versioned_cache::Error>(())
/// })?;
/// assert_eq!(price(), 12);
/// # Ok::<(), versioned_cache::Error>(())
/// ```
pub fn transaction<T>(work: impl FnOnce() -> T) -> T {
    match Open::begin(Wait::Block) {
        Some(open) => open.context.enter(work),
        None => work(),
    }
}

/// [`transaction`] for a future. If that is dropped before its end, its invalidations are still delivered.
pub fn transaction_async<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> + use<F> {
    InTransaction {
        future: Some(future.into_future()),
        has_begun: false,
        open: None,
        ending: None,
    }
}

/// The outermost transaction. Dropping it ends it.
struct Open {
    context: Context,
    transaction: Arc<Transaction>,
    sessions: Vec<SessionRef>,
    wait: Wait,
    /// What is being delivered, for the case that the future is dropped meanwhile.
    delivering: Option<Tags>,
}

impl Open {
    /// `None` within another transaction.
    fn begin(wait: Wait) -> Option<Self> {
        scope::with(|scope| scope.transaction().is_none()).then_some(())?;
        // A body that runs a transaction has read what no other session can see yet.
        scope::set_uncacheable();
        let transaction = Arc::<Transaction>::default();
        let context = Context::with_mode(|mode| mode.transaction = Some(transaction.clone()));
        let sessions = scope::with(|scope| scope.own_session().cloned())
            .into_iter()
            .collect();
        Some(Self {
            context,
            transaction,
            sessions,
            wait,
            delivering: None,
        })
    }

    /// The invalidations to deliver, unless there are none or they have been taken.
    fn take_tags(&self) -> Option<Tags> {
        let deferred = self.transaction.end();
        let tags = Tags {
            here: deferred.here.into_iter().collect(),
            in_store: deferred.in_store.into_iter().collect(),
        };
        (!tags.here.is_empty()).then_some(tags)
    }
}

/// Faults of the store are reported by its follower.
async fn deliver(tags: Tags) {
    tags.publish(primary(), Wait::Yield).await;
}

impl Drop for Open {
    fn drop(&mut self) {
        if let Some(tags) = self.take_tags().or(self.delivering.take()) {
            tags.publish_unawaited(self.wait);
        }
        self.sessions.iter().for_each(|session| session.reset());
    }
}

pin_project_lite::pin_project! {
    struct InTransaction<F: Future> {
        #[pin]
        future: Option<F>,
        has_begun: bool,
        open: Option<Open>,
        ending: Option<(F::Output, Pin<Box<dyn Future<Output = ()> + Send>>)>,
    }
}

impl<F: Future> Future for InTransaction<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<F::Output> {
        let mut this = self.project();
        if !std::mem::replace(this.has_begun, true) {
            *this.open = Open::begin(Wait::Yield);
        }
        if let Some(future) = this.future.as_mut().as_pin_mut() {
            // It is taken out, so that a panic ends the transaction even if the future is kept.
            let open = this.open.take();
            let poll = match &open {
                Some(open) => open.context.enter(|| future.poll(cx)),
                None => future.poll(cx),
            };
            *this.open = open;
            let output = task::ready!(poll);
            this.future.set(None);
            let Some(tags) = this.open.as_ref().and_then(Open::take_tags) else {
                *this.open = None;
                return Poll::Ready(output);
            };
            this.open
                .iter_mut()
                .for_each(|open| open.delivering = Some(tags.clone()));
            *this.ending = Some((output, Box::pin(deliver(tags))));
        }
        let (_, delivery) = this
            .ending
            .as_mut()
            .expect("a transaction was polled after it ended");
        task::ready!(delivery.as_mut().poll(cx));
        this.open
            .take()
            .into_iter()
            .for_each(|mut open| open.delivering = None);
        this.ending
            .take()
            .map_or(Poll::Pending, |(output, _)| Poll::Ready(output))
    }
}
