//! `SessionLayer` gives one session to all of a request, and to no other.

use std::{convert::Infallible, future::ready};

use axum::{
    Extension, Router,
    body::{Body, HttpBody, to_bytes},
    extract::{FromRequestParts, State},
    http::{Request, Response, request::Parts},
    routing::get,
};
use futures_util::{StreamExt, future::join_all, stream};
use tokio::task::{spawn_blocking, yield_now};
use tower::{Layer, ServiceExt, service_fn};
use versioned_cache::{Session, tower::SessionLayer};

use crate::probe::Probe;

struct Extracted(u64);

impl FromRequestParts<&'static Probe> for Extracted {
    type Rejection = Infallible;

    async fn from_request_parts(_: &mut Parts, probe: &&'static Probe) -> Result<Self, Infallible> {
        Ok(Self(probe.moving()))
    }
}

/// Answers with what an extractor, the handler, another thread and two chunks of the body saw.
async fn everywhere(
    State(probe): State<&'static Probe>,
    Extracted(extracted): Extracted,
    Extension(session): Extension<Session>,
) -> Body {
    yield_now().await;
    let handled = probe.moving();
    let elsewhere = spawn_blocking(move || session.run(|| probe.moving()));
    let start = format!("{extracted}{handled}{}", elsewhere.await.unwrap());
    let chunks = stream::iter(0..2).then(move |_| async move {
        yield_now().await;
        probe.moving().to_string()
    });
    Body::from_stream(stream::iter([start]).chain(chunks).map(Ok::<_, Infallible>))
}

fn app(probe: &'static Probe) -> Router {
    Router::new()
        .route("/everywhere", get(everywhere))
        .route("/steady", get(async move || probe.steady().to_string()))
        .with_state(probe)
        .layer(SessionLayer::new())
}

async fn fetch(app: &Router, path: &str) -> String {
    let request = Request::get(path).body(Body::empty()).unwrap();
    let body = app.clone().oneshot(request).await.unwrap().into_body();
    String::from_utf8(to_bytes(body, 100).await.unwrap().into()).unwrap()
}

#[tokio::test]
async fn interleaved_requests_each_keep_one_session_from_extractor_to_last_chunk() {
    let probe = Probe::leak();
    let app = app(probe);
    let replies = join_all([(); 3].map(|()| fetch(&app, "/everywhere"))).await;
    assert_eq!(replies, ["11111", "22222", "33333"]);
    assert_eq!(probe.version_reads(), 3);
    assert!(Session::current().is_none());
}

#[tokio::test]
async fn a_request_within_an_isolated_session_neither_reads_nor_fills_the_cache() {
    let app = app(Probe::leak());
    let isolated = || Session::isolated().scope(fetch(&app, "/steady"));
    assert_eq!(isolated().await, "1");
    assert_eq!(fetch(&app, "/steady").await, "2");
    assert_eq!(isolated().await, "3");
    assert_eq!(fetch(&app, "/steady").await, "2");
}

#[tokio::test]
async fn work_before_the_future_is_in_the_session_and_the_body_keeps_its_length() {
    let probe = Probe::leak();
    let eager = service_fn(|_: Request<()>| {
        let seen = format!("{}{}", probe.moving(), probe.moving());
        ready(Ok::<_, Infallible>(Response::new(seen)))
    });
    let response = SessionLayer::new().layer(eager).oneshot(Request::new(()));
    let body = response.await.unwrap().into_body();
    assert_eq!(body.size_hint().exact(), Some(2));
    assert_eq!(to_bytes(Body::new(body), 2).await.unwrap(), "11");
}
