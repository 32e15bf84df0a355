//! A program with cached functions, written against the public API, that obeys lines of input.

use std::{
    io,
    path::Path,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use versioned_cache::{
    Cache, Config, DiskStore, Error, RedisStore, SqlStore, Store, configure, invalidate, tracked,
    versioned_cache,
};

/// What begins each line of output, among those of the test harness.
pub(crate) const PROMPT: &str = "program: ";

static RAN: Mutex<Vec<&str>> = Mutex::new(Vec::new());
static REVISION: AtomicU64 = AtomicU64::new(0);

/// Each body gives the `source` that it was called with, which shows whose run a result is from.
/// The source `input` is the next line of input, so that a test decides when the body ends.
fn body(name: &'static str, source: &str) -> String {
    RAN.lock().unwrap().push(name);
    if source != "input" {
        return source.into();
    }
    println!("{PROMPT}{name} is running");
    io::stdin().lines().next().unwrap().unwrap()
}

#[versioned_cache(persist, skip(source), depends_on(("item", key)))]
fn item(key: &str, source: &str) -> String {
    body("item", source)
}

#[versioned_cache(persist, skip(source), depends_on(("item", key)))]
async fn fetched(key: &str, source: &str) -> String {
    body("fetched", source)
}

#[versioned_cache(skip(source), depends_on(("item", key)))]
fn unstored(key: &str, source: &str) -> String {
    body("unstored", source)
}

fn revision() -> u64 {
    REVISION.load(SeqCst)
}

#[versioned_cache(persist, skip(source), version = revision)]
fn price(key: &str, source: &str) -> String {
    body("price", &format!("{key}:{source}"))
}

#[versioned_cache(persist, skip(source))]
fn page(key: &str, source: &str) -> String {
    body(
        "page",
        &format!("{}/{}", item(key, source), price(key, source)),
    )
}

#[versioned_cache(persist, revision = build)]
fn content(file: &str) -> String {
    let tree = Path::new(file).with_file_name("");
    tracked::tree(tree);
    body("content", &tracked::read_to_string(file).unwrap())
}

/// `trust` is `None` to keep serving.
pub(crate) fn open(
    location: &str,
    timeout: Duration,
    trust: Option<Duration>,
) -> Result<Store, Error> {
    Ok(if location.starts_with("postgres") {
        let builder = SqlStore::postgres_builder(location).timeout(timeout);
        match trust {
            Some(limit) => builder.trust_for(limit).open()?.into(),
            None => builder.keep_serving().open()?.into(),
        }
    } else if location.starts_with("redis") {
        let builder = RedisStore::builder(location).timeout(timeout);
        match trust {
            Some(limit) => builder.trust_for(limit).open()?.into(),
            None => builder.keep_serving().open()?.into(),
        }
    } else if location.ends_with(".sqlite") {
        SqlStore::sqlite(location)?.into()
    } else {
        DiskStore::open(location)?.into()
    })
}

/// The first two lines of input are the store's location, and its time limits in milliseconds.
pub(crate) fn main() {
    let line = || io::stdin().lines().next().map(Result::unwrap);
    let (location, limits) = (line().unwrap(), line().unwrap());
    let mut limits = limits
        .split(' ')
        .map(|limit| limit.parse().ok().map(Duration::from_millis));
    let store = open(
        &location,
        limits.next().unwrap().unwrap(),
        limits.next().unwrap(),
    )
    .unwrap();
    configure(Config::new().store(store.clone())).unwrap();
    let cache = Cache::builder("shared")
        .write_through()
        .store(store)
        .build()
        .unwrap();
    while let Some(line) = line() {
        let answer = obey(&cache, &line.split(' ').collect::<Vec<_>>());
        match &RAN.lock().unwrap().drain(..).collect::<Vec<_>>()[..] {
            [] => println!("{PROMPT}{answer}"),
            bodies => println!("{PROMPT}{answer} (ran {})", bodies.join(", ")),
        }
    }
}

fn obey(cache: &Cache, words: &[&str]) -> String {
    match *words {
        ["item", key, source] => item(key, source),
        ["unstored", key, source] => unstored(key, source),
        ["page", key, source] => page(key, source),
        ["content", file] => content(file),
        ["async", key, source] => {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .build()
                .unwrap();
            runtime
                .block_on(async { format!("{}/{}", fetched(key, source).await, item(key, source)) })
        }
        ["revision", number] => {
            REVISION.store(number.parse().unwrap(), SeqCst);
            outcome(Ok(()))
        }
        ["invalidate", key] => outcome(invalidate(("item", key))),
        ["insert", key, value] => outcome(cache.insert(key, &value.to_owned())),
        ["get", key] => cache.get(key).unwrap_or_else(|| "nothing".into()),
        ["compute", key, source] => cache.get_or_compute(key, || body("closure", source)),
        ["link", key, on] => outcome(cache.add_dependency(key, on)),
        ["clear"] => outcome(cache.clear()),
        ["connect", url] => open(url, crate::site::GENEROUS, None)
            .and_then(|store| Cache::builder("other").store(store).build()?.clear())
            .map_or_else(|error| error.to_string(), |()| "connected".into()),
        _ => panic!("unknown command {words:?}"),
    }
}

fn outcome(result: Result<(), Error>) -> String {
    result.map_or_else(
        |error| format!("{:?} error", error.kind()),
        |()| "done".into(),
    )
}
