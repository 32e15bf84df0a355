//! The future of a cached function is as `Send` as its body, and holds that once.

use std::{cell::Cell, fmt::Display, pin::Pin, rc::Rc, sync::Arc};

use smol::{block_on, future::yield_now};
use versioned_cache::versioned_cache;

use crate::runs::{ran, use_a_new_store, version};

fn on_this_thread<F: Future + Send>(future: F) -> F::Output {
    block_on(future)
}

#[derive(Clone)]
struct Pool;

async fn revision(_: &Pool, _tenant: &str) -> Result<u64, std::io::Error> {
    yield_now().await;
    Ok(version())
}

#[versioned_cache(
    version = revision(pool, tenant).await?, handle(pool), tenant = tenant, ttl = "1h", persist,
    depends_on(("tenant", tenant)), weigh = |text| text.len(), cache_if = Result::is_ok, helpers,
)]
async fn greet(
    pool: &Pool,
    tenant: &str,
    names: &[&str],
    title: Option<&str>,
) -> anyhow::Result<String> {
    let _ = pool;
    yield_now().await;
    Ok(ran(format!("{tenant}{names:?}{title:?}")))
}

#[test]
fn a_call_with_borrowed_arguments_can_be_spawned() {
    use_a_new_store();
    let runtime = tokio::runtime::Builder::new_multi_thread().build().unwrap();
    let task = runtime.spawn(async {
        let (tenant, name) = (String::from("t"), String::from("n"));
        let names = [&*name];
        let first = greet(&Pool, &tenant, &names, Some(&name)).await.unwrap();
        let second = greet(&Pool, &tenant, &names, Some(&name)).await.unwrap();
        greet::refresh(&Pool, &tenant, &names, None).await.unwrap();
        greet::uncached(&Pool, &tenant, &names, None).await.unwrap();
        greet::invalidate(&tenant, &names, None).await.unwrap();
        assert!(!greet::explain(&Pool, &tenant, &names, None).await.is_hit());
        greet::clear().await.unwrap();
        [first, second]
    });
    assert_eq!(runtime.block_on(task).unwrap(), [r#"t["n"]Some("n")"#; 2]);
    assert_eq!((greet::stats().hits, greet::stats().misses), (1, 3));
}

#[test]
fn the_error_need_not_be_send() {
    #[versioned_cache(version = revision(&pool, text).await?, handle(pool), persist, helpers)]
    async fn parse(pool: Pool, text: &str) -> Result<u8, Box<dyn std::error::Error>> {
        let _ = pool;
        yield_now().await;
        Ok(ran(text).parse()?)
    }
    async fn by_reference() -> Option<u8> {
        parse(Pool, "1").await.ok()
    }
    cached!(on_this_thread(by_reference()), Some(1));
    not_cached!(on_this_thread(parse(Pool, "x")).is_err(), true);
    assert!(on_this_thread(parse::explain(Pool, "1")).is_hit());
}

#[test]
fn a_skipped_connection_need_not_be_sync() {
    struct Connection(Cell<u8>);
    impl Connection {
        async fn revision(&mut self) -> u64 {
            yield_now().await;
            version()
        }
    }
    #[versioned_cache(version = connection.revision().await, skip(connection))]
    async fn query(connection: &mut Connection) -> u8 {
        yield_now().await;
        ran(connection.0.get())
    }
    cached!(on_this_thread(query(&mut Connection(Cell::new(3)))), 3);
}

#[test]
fn a_body_need_not_be_send() {
    #[versioned_cache(skip(context), version = version, helpers)]
    async fn local(context: Rc<u8>, n: u8) -> u8 {
        let held = Rc::new(n);
        yield_now().await;
        ran(*held + *context)
    }
    cached!(block_on(local(Rc::new(1), 1)), 2);
    miss!(block_on(local::refresh(Rc::new(1), 1)), 2);
}

#[test]
fn the_future_holds_the_body_once() {
    const BODY: usize = 16 << 10;
    #[versioned_cache(version = revision(pool, "").await?, handle(pool), persist)]
    async fn large(pool: &Pool) -> anyhow::Result<usize> {
        let (_, buffer) = (pool, [1_u8; BODY]);
        yield_now().await;
        Ok(ran(buffer.iter().len()))
    }
    let size = size_of_val(&large(&Pool));
    assert!((BODY..BODY + 1024).contains(&size), "{size} bytes");
    cached!(block_on(large(&Pool)).unwrap(), BODY);
}

#[test]
fn a_function_that_returns_an_async_block_is_async() {
    type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;
    #[versioned_cache(helpers)]
    fn length(text: &str) -> BoxFuture<'_, usize> {
        Box::pin(async move {
            match text.get(1..) {
                Some(rest) => ran(length(rest).await + 1),
                None => ran(0),
            }
        })
    }
    #[versioned_cache]
    #[allow(clippy::manual_async_fn)]
    fn double(n: u8) -> impl Future<Output = u8> + Send {
        async move { ran(n * 2) }
    }
    runs!(3, on_this_thread(length("ab")), 2);
    hit!(on_this_thread(length("b")), 1);
    miss!(on_this_thread(length::refresh("ab")), 2);
    cached!(on_this_thread(double(2)), 4);
}

#[test]
fn types_that_hide_a_static_lifetime_stay_send() {
    type Shown = Arc<dyn Display + Send + Sync>;
    async fn label(_: &Shown, _: &'static str) -> &'static str {
        "v1"
    }
    #[versioned_cache(version = label(&unit, name).await, handle(unit), helpers)]
    async fn show(unit: Shown, name: &'static str, others: Vec<&'static str>) -> Option<Shown> {
        yield_now().await;
        ran(Some(Arc::new(format!("{name}{others:?}{unit}"))))
    }
    cached!(
        on_this_thread(show(Arc::new(1), "a", vec![]))
            .unwrap()
            .to_string(),
        "a[]1"
    );
    assert!(on_this_thread(show::explain(Arc::new(1), "a", vec![])).is_hit());
}
