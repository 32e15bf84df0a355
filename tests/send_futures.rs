//! An async function stays `Send` when its value's type has a lifetime, written or implied.

use std::{
    borrow::Cow,
    fmt::Display,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use versioned_cache::versioned_cache;

/// Runs a future that waits for nothing, and compiles only if it is `Send`.
fn sent<T>(future: impl Future<Output = T> + Send) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("the future waits"),
    }
}

async fn version() -> &'static str {
    "one"
}

#[test]
fn static_references_and_trait_objects_can_be_values() {
    #[versioned_cache(helpers)]
    async fn word() -> &'static str {
        "word"
    }
    #[versioned_cache(version = version().await, helpers)]
    async fn text() -> Result<Cow<'static, str>, &'static str> {
        Ok("text".into())
    }
    #[versioned_cache(version = version().await, helpers)]
    async fn object() -> Option<Arc<dyn Display + Send + Sync>> {
        Some(Arc::new(7))
    }
    for _ in 0..2 {
        assert_eq!(sent(word()), "word");
        assert_eq!(sent(text()), Ok("text".into()));
        assert_eq!(sent(object()).unwrap().to_string(), "7");
    }
    assert!(sent(object::explain()).is_hit());
    let runs = [word::stats(), text::stats(), object::stats()].map(|it| it.misses);
    assert_eq!(runs, [1; 3]);
}
