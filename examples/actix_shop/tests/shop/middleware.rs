//! `SessionMiddleware` gives one session to all of a request, and to no other.

use std::{
    convert::Infallible,
    future::{Ready, ready},
};

use actix_web::{
    App, FromRequest, HttpRequest, HttpResponse,
    body::MessageBody,
    dev::Payload,
    guard,
    rt::task::yield_now,
    test::{TestRequest, call_and_read_body, call_service, init_service},
    web::{self, Bytes, Path, ReqData},
};
use futures_util::{StreamExt, future::join_all, stream};
use versioned_cache::{Session, actix::SessionMiddleware, versioned_cache};

use crate::probe::Probe;

struct Extracted(&'static Probe, u64);

impl FromRequest for Extracted {
    type Error = Infallible;
    type Future = Ready<Result<Self, Infallible>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let probe: &'static Probe = request.app_data::<&Probe>().unwrap();
        ready(Ok(Self(probe, probe.moving())))
    }
}

/// Answers with what an extractor, the handler, another thread and two chunks of the body saw.
async fn everywhere(Extracted(probe, first): Extracted, session: ReqData<Session>) -> HttpResponse {
    yield_now().await;
    let (second, session) = (probe.moving(), session.into_inner());
    let third = web::block(move || session.run(|| probe.moving())).await;
    let streamed = stream::repeat(()).take(2).then(move |()| async move {
        yield_now().await;
        probe.moving()
    });
    let seen = stream::iter([first, second, third.unwrap()]).chain(streamed);
    HttpResponse::Ok().streaming(seen.map(|it| Ok::<_, Infallible>(Bytes::from(it.to_string()))))
}

#[actix_web::test]
async fn interleaved_requests_each_keep_one_session_from_guard_to_last_chunk() {
    let probe = Probe::leak();
    let guarded = web::scope("").guard(guard::fn_guard(move |_| probe.moving() > 0));
    let app = App::new()
        .app_data(probe)
        .service(guarded.route("/", web::get().to(everywhere)));
    let app = init_service(app.wrap(SessionMiddleware::new())).await;
    let requests = [(); 3].map(|()| call_and_read_body(&app, TestRequest::get().to_request()));
    assert_eq!(join_all(requests).await, ["11111", "22222", "33333"]);
    assert_eq!(probe.version_reads(), 3);
    assert!(Session::current().is_none());
}

#[actix_web::test]
async fn requests_within_an_isolated_session_stay_isolated() {
    let probe = Probe::leak();
    let steady = web::get().to(move || async move { probe.steady().to_string() });
    let app = init_service(App::new().route("/", steady).wrap(SessionMiddleware::new())).await;
    let fetch = || call_and_read_body(&app, TestRequest::get().to_request());
    assert_eq!(Session::isolated().scope(fetch()).await, "1");
    assert_eq!(fetch().await, "2");
    assert_eq!(Session::isolated().scope(fetch()).await, "3");
    assert_eq!(fetch().await, "2");
}

#[actix_web::test]
async fn the_attribute_works_on_a_handler_and_a_whole_body_stays_whole() {
    #[versioned_cache(key = name.clone(), helpers)]
    async fn greet(name: Path<String>) -> String {
        format!("hello {name}")
    }
    let app = App::new().route("/{name}", web::get().to(greet));
    let app = init_service(app.wrap(SessionMiddleware::new())).await;
    for name in ["a", "b", "a"] {
        let request = TestRequest::with_uri(&format!("/{name}")).to_request();
        let body = call_service(&app, request).await.into_body();
        assert_eq!(body.try_into_bytes().unwrap(), format!("hello {name}"));
    }
    assert_eq!((greet::stats().misses, greet::stats().hits), (2, 1));
}
