//! Each way to write `version` is followed, by the function and by those that call it.

use std::{
    cell::Cell,
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use smol::block_on;
use versioned_cache::{Session, versioned_cache};

use crate::runs::{change_version, ran, version};

#[derive(Clone)]
struct Pool;

impl Pool {
    fn revision(&self, _: Option<u8>) -> u64 {
        version()
    }

    async fn fetch(&self, _: &str) -> Result<u64, String> {
        Ok(version())
    }
}

struct Context {
    org: String,
}

fn of<T>(_: T) -> u64 {
    version()
}

fn of_text(_: &str) -> u64 {
    version()
}

fn of_path(_: &Path) -> String {
    version().to_string()
}

fn of_literals(_: u8, _: f32, _: &'static str, _: Option<u8>, _: &[u8], _: bool) -> (u64, bool) {
    (version(), true)
}

fn of_string(_: String) -> u64 {
    version()
}

fn of_pool(_: &Pool, _: u32) -> u64 {
    version()
}

fn of_type<T: Default>() -> u64 {
    T::default();
    version()
}

fn fallible() -> Result<u64, &'static str> {
    Ok(version())
}

async fn later() -> u64 {
    version()
}

async fn later_of(_: Arc<Pool>, _: &str) -> Result<u64, &'static str> {
    Ok(version())
}

fn of_static(_: &'static str) -> u64 {
    version()
}

const TABLE: &str = "prices";
static POOL: Pool = Pool;

macro_rules! forms {
    ($pool:ident, $shared:ident, $context:ident, $text:ident, $owned:ident, $id:ident: $($test:ident: [$($version:tt)*])*) => {$(
        #[test]
        fn $test() {
            #[versioned_cache(version = $($version)*, handle($pool, $shared), skip($context), persist, helpers)]
            async fn inner($pool: &Pool, $shared: Arc<Pool>, $context: &Context, $text: &str, $owned: String, $id: u32) -> Result<u64, String> {
                let _moved = ($pool, $shared, $context, $text, $owned, $id);
                Ok(ran(version()))
            }
            #[versioned_cache]
            async fn outer() -> Result<u64, String> {
                let context = Context { org: "org".into() };
                ran(inner(&Pool, Arc::new(Pool), &context, "7", "b".into(), 1).await)
            }
            for expected in [0, 1] {
                runs!(2, block_on(outer()), Ok(expected));
                hit!(block_on(outer()), Ok(expected));
                change_version();
            }
        }
    )*};
}

forms! { pool, shared, context, text, owned, id:
    a_path: [crate::runs::version]
    a_call: [version()]
    a_closure: [|| version()]
    a_fallible_path: [fallible?]
    an_async_path: [later.await]
    an_async_call: [later().await]
    literals: [of_literals(1, 1.5, "a", None, b"ab", true)]
    a_constant: [of_static(TABLE)]
    an_owned_parameter: [of_string(owned)]
    a_borrowed_parameter: [of_text(&owned)]
    a_parameter_borrowed_twice: [of(&text)]
    a_computed_argument: [of((id + 1, text.len()))]
    a_tuple_with_text: [of(("user", id))]
    a_constructed_argument: [of_path(Path::new(text))]
    a_temporary: [of_text(&format!("{text}{id}"))]
    a_view_of_a_temporary: [of_text(format!("{text}{id}").as_str().trim())]
    a_conversion: [of_string(text.into())]
    a_borrowing_conversion: [of_path(text.as_ref())]
    a_field_of_a_skipped_parameter: [of_text(&context.org)]
    a_handle: [of_pool(pool, id)]
    a_dereferenced_handle: [of_pool(&shared, id)]
    an_owned_handle: [later_of(shared, text).await?]
    a_method_of_a_handle: [pool.revision(None)]
    an_async_method_of_a_handle: [shared.fetch(&owned).await?]
    a_method_of_a_static: [POOL.fetch(text).await?]
    a_type_argument: [of_type::<u8>]
    an_expression_without_parameters: [fallible().unwrap_or(0) + 1]
}

#[test]
fn a_static_may_be_read_in_place() {
    static COUNTER: AtomicU64 = AtomicU64::new(0);
    static LOCKED: Mutex<u64> = Mutex::new(0);
    #[versioned_cache(version = COUNTER.load(SeqCst), persist)]
    fn by_counter() -> u64 {
        ran(COUNTER.load(SeqCst))
    }
    #[versioned_cache(version = *LOCKED.lock().unwrap())]
    fn by_lock() -> u64 {
        ran(*LOCKED.lock().unwrap())
    }
    #[versioned_cache]
    fn both() -> (u64, u64) {
        (by_counter(), by_lock())
    }
    runs!(2, Session::new().run(both), (0, 0));
    COUNTER.store(1, SeqCst);
    cached!(Session::new().run(both), (1, 0));
    *LOCKED.lock().unwrap() = 2;
    cached!(Session::new().run(both), (1, 2));
}

#[test]
fn a_connection_is_lent_to_the_version_and_then_to_the_body() {
    struct Connection(Vec<&'static str>);
    fn revision(connection: &mut Connection) -> u64 {
        connection.0.push("version");
        version()
    }
    async fn generic(connection: impl AsMut<Vec<&'static str>>) -> Option<u64> {
        let mut connection = connection;
        connection.as_mut().push("version");
        Some(version())
    }
    #[versioned_cache(version = revision(connection), skip(connection), helpers)]
    fn now(connection: &mut Connection) -> u64 {
        connection.0.push("body");
        ran(version())
    }
    #[versioned_cache(version = generic(log).await?, skip(log))]
    async fn later(log: &mut Vec<&'static str>) -> Option<u64> {
        log.push("body");
        ran(Some(version()))
    }
    let mut connection = Connection(Vec::new());
    cached!(now(&mut connection), 0);
    cached!(block_on(later(&mut connection.0)), Some(0));
    assert_eq!(connection.0, ["version", "body", "version"].repeat(2));
    change_version();
    cached!(now(&mut connection), 1);
}

#[test]
fn self_may_be_a_key_a_handle_or_skipped() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Table(u8);
    impl Table {
        fn revision(&self) -> u64 {
            version()
        }
        #[versioned_cache(version = self.revision())]
        fn keyed(&self) -> u64 {
            ran(version())
        }
        #[versioned_cache(version = Self::revision(self), handle(self))]
        fn handled(&self) -> u64 {
            ran(version())
        }
        #[versioned_cache(version = of(self.0), skip(self), key = self.0)]
        fn skipped(&mut self) -> u64 {
            ran(version())
        }
    }
    #[versioned_cache]
    fn outer() -> u64 {
        ran(Table(1).keyed() + Table(1).handled() + Table(1).skipped())
    }
    for expected in [0, 3] {
        runs!(4, outer(), expected);
        hit!(outer(), expected);
        change_version();
    }
}

#[test]
fn a_static_reference_is_a_handle_without_clone() {
    struct Client;
    fn revision(_: &Client) -> u64 {
        version()
    }
    #[versioned_cache(version = revision(client), handle(client))]
    fn inner(client: &'static Client) -> u64 {
        let _ = client;
        version()
    }
    #[versioned_cache]
    fn outer() -> u64 {
        ran(inner(&Client))
    }
    cached!(outer(), 0);
    change_version();
    cached!(outer(), 1);
}

#[test]
fn a_generic_version_function_has_a_slot_for_each_type() {
    fn size<T>() -> usize {
        size_of::<T>() * usize::try_from(version()).unwrap()
    }
    #[versioned_cache(version = size::<T>)]
    fn current<T: 'static>() -> u64 {
        ran(version())
    }
    let both = || Session::new().run(|| (current::<()>(), current::<u8>()));
    runs!(2, both(), (0, 0));
    change_version();
    cached!(both(), (0, 1));
}

#[test]
fn functions_share_a_slot_however_they_pass_its_arguments() {
    thread_local!(static READS: Cell<u8> = const { Cell::new(0) });
    fn revision(_: &str) -> u8 {
        READS.replace(READS.get() + 1)
    }
    #[versioned_cache(version = revision(name))]
    fn borrowed(name: &str) -> usize {
        ran(name.len())
    }
    #[versioned_cache(version = self::of_text(&name))]
    fn other(name: String) -> usize {
        ran(name.len())
    }
    #[versioned_cache(version = revision(&name))]
    fn owned(name: String) -> usize {
        ran(name.len())
    }
    runs!(
        3,
        Session::new().run(|| borrowed("a") + other("a".into()) + owned("a".into())),
        3
    );
    assert_eq!(READS.get(), 1);
}

#[test]
fn a_failed_version_is_the_calls_error() {
    #[versioned_cache(version = str::parse::<u8>(text)?)]
    fn length(text: &str) -> anyhow::Result<usize> {
        ran(Ok(text.len()))
    }
    hit!(
        length("x").unwrap_err().to_string(),
        "invalid digit found in string"
    );
    cached!(length("1").unwrap(), 1);
}

#[test]
fn an_argument_may_fail() {
    #[versioned_cache(version = of(text.parse::<u8>()?), persist)]
    fn length(text: &str) -> anyhow::Result<usize> {
        ran(Ok(text.len()))
    }
    hit!(length("x").is_err(), true);
    cached!(length("1").unwrap(), 1);
}

#[test]
fn a_version_that_an_argument_reads_reaches_cached_callers() {
    fn doubled(version: u64) -> u64 {
        2 * version
    }
    #[versioned_cache(version = doubled(of_text(text)), persist)]
    fn by_call(text: &str) -> u64 {
        ran(version())
    }
    #[versioned_cache(version = doubled(POOL.fetch(text).await?))]
    async fn by_method(text: &str) -> Result<u64, String> {
        ran(Ok(version()))
    }
    #[versioned_cache(persist)]
    fn above_call() -> u64 {
        by_call("a")
    }
    #[versioned_cache]
    async fn above_method() -> Result<u64, String> {
        by_method("a").await
    }
    for expected in [0, 1] {
        cached!(above_call(), expected);
        cached!(block_on(above_method()), Ok(expected));
        change_version();
    }
}
