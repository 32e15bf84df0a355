//! A session for each request of an `actix-web` application.
//!
//! Wrap the application in [`SessionMiddleware`] last, so that it surrounds all other middleware:
//! `app.wrap(SessionMiddleware::new())`.
//!
//! Needs the feature `actix`.

use std::{
    future::{Ready, ready},
    pin::Pin,
    task::{Context, Poll},
};

use actix_web::{
    HttpMessage,
    body::{BodySize, MessageBody},
    dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready},
    web::Bytes,
};
use pin_project_lite::pin_project;

use crate::Session;

/// Gives each request a [`Session`] of its own.
///
/// The session covers the middleware within this one, extractors, the handler and the response's
/// body. It is also in the request's extensions, where `web::ReqData<Session>` finds it. A request
/// made within an isolated session is isolated.
///
/// ```
/// use actix_web::{App, web::{self, Path}};
/// use versioned_cache::{actix::SessionMiddleware, versioned_cache};
///
/// #[versioned_cache(key = name.clone(), ttl = "1m")]
/// async fn greet(name: Path<String>) -> String {
///     format!("Hello, {name}")
/// }
///
/// let app = App::new().route("/{name}", web::get().to(greet)).wrap(SessionMiddleware::new());
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SessionMiddleware;

impl SessionMiddleware {
    /// The middleware. It has no settings.
    pub fn new() -> Self {
        Self
    }
}

impl<S, B> Transform<S, ServiceRequest> for SessionMiddleware
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>>,
{
    type Response = ServiceResponse<SessionBody<B>>;
    type Error = S::Error;
    type Transform = SessionService<S>;
    type InitError = ();
    type Future = Ready<Result<Self::Transform, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(SessionService { inner }))
    }
}

/// A service within a [`SessionMiddleware`].
#[derive(Debug)]
pub struct SessionService<S> {
    inner: S,
}

impl<S, B> Service<ServiceRequest> for SessionService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>>,
{
    type Response = ServiceResponse<SessionBody<B>>;
    type Error = S::Error;
    type Future = SessionFuture<S::Future>;

    forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let session = Session::new();
        request.extensions_mut().insert(session.clone());
        // Routing and its guards run before there is a future.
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
    F: Future<Output = Result<ServiceResponse<B>, E>>,
{
    type Output = Result<ServiceResponse<SessionBody<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let response = this.session.run(|| this.future.poll(cx));
        response.map_ok(|response| {
            let session = this.session.clone();
            response.map_body(|_, body| SessionBody { session, body })
        })
    }
}

pin_project! {
    /// A response's body that is produced in its request's session.
    #[derive(Debug)]
    pub struct SessionBody<B> {
        session: Session,
        #[pin]
        body: B,
    }
}

impl<B: MessageBody> MessageBody for SessionBody<B> {
    type Error = B::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, B::Error>>> {
        let this = self.project();
        this.session.run(|| this.body.poll_next(cx))
    }

    fn try_into_bytes(self) -> Result<Bytes, Self> {
        let Self { session, body } = self;
        let bytes = session.run(|| body.try_into_bytes());
        bytes.map_err(|body| Self { session, body })
    }
}
