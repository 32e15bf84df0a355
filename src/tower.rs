//! A session for each request of a `tower` service: axum, tonic or hyper.
//!
//! Add [`SessionLayer`] last, so that it surrounds all other layers. With axum that is
//! `router.layer(SessionLayer::new())`.
//!
//! Needs the feature `tower`.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::Session;

/// Gives each request a [`Session`] of its own.
///
/// The session covers the layers within this one, extractors, the handler and the response's body.
/// It is also in the request's extensions. A request made within an isolated session is isolated.
///
// The example needs axum, so it is a doctest of `examples/axum_shop`.
#[cfg_attr(not(doctest), doc = include_str!("tower.md"))]
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SessionLayer;

impl SessionLayer {
    /// The layer. It has no settings.
    pub fn new() -> Self {
        Self
    }
}

impl<S> Layer<S> for SessionLayer {
    type Service = SessionService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        SessionService { inner }
    }
}

/// A service within a [`SessionLayer`].
#[derive(Clone, Debug)]
pub struct SessionService<S> {
    inner: S,
}

impl<S, In, Out> Service<Request<In>> for SessionService<S>
where
    S: Service<Request<In>, Response = Response<Out>>,
{
    type Response = Response<SessionBody<Out>>;
    type Error = S::Error;
    type Future = SessionFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let session = Session::new();
        request.extensions_mut().insert(session.clone());
        // A service may do some of its work before it returns a future.
        let future = session.run(|| self.inner.call(request));
        SessionFuture { session, future }
    }
}

pin_project! {
    /// The response of a [`SessionService`], to come.
    #[derive(Debug)]
    #[must_use = "futures do nothing unless awaited"]
    pub struct SessionFuture<F> {
        session: Session,
        #[pin]
        future: F,
    }
}

impl<F, B, E> Future for SessionFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
{
    type Output = Result<Response<SessionBody<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let response = this.session.run(|| this.future.poll(cx));
        response.map_ok(|response| {
            let session = this.session.clone();
            response.map(|body| SessionBody { session, body })
        })
    }
}

pin_project! {
    /// A response's body that is produced in its request's session.
    #[derive(Debug, Default)]
    pub struct SessionBody<B> {
        session: Session,
        #[pin]
        body: B,
    }
}

impl<B: Body> Body for SessionBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        this.session.run(|| this.body.poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
