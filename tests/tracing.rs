//! What the cache tells `tracing`: each miss with its cause, faults and takeovers, and no user data.

use std::{
    fmt::{Debug, Write},
    fs,
    future::pending,
    pin::pin,
    sync::{
        LazyLock, Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    task::{Context, Poll, Waker},
};

use tracing::{Event, Metadata, Subscriber, field::Field, span};
use versioned_cache::{Config, DiskStore, configure, invalidate, stats, versioned_cache};

/// Every argument, tenant, path, version and value in these tests has this in it.
const PRIVATE: &str = "hush";

static EVENTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Log;

impl Subscriber for Log {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = format!("{} {}", event.metadata().level(), event.metadata().target());
        event.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        EVENTS.lock().unwrap().push(line);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        panic!("a span could carry user data past these tests")
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

/// Installs the log, and a store in which a plain file is in the way of the function `blocked`.
static SET_UP: LazyLock<()> = LazyLock::new(|| {
    tracing::subscriber::set_global_default(Log).unwrap();
    let dir = concat!(env!("CARGO_TARGET_TMPDIR"), "/tracing");
    let _ = fs::remove_dir_all(dir);
    fs::create_dir_all(dir).unwrap();
    fs::write(format!("{dir}/blocked"), "").unwrap();
    configure(Config::new().store(DiskStore::open(dir).unwrap())).unwrap();
});

/// The events so far that have `text` in them. None at all may show user data.
fn events(text: &str) -> Vec<String> {
    let mut events = EVENTS.lock().unwrap().clone();
    assert!(!events.concat().contains(PRIVATE), "{events:#?}");
    events.retain(|event| event.contains(text));
    events
}

#[test]
fn each_miss_has_an_event_with_its_cause_and_a_hit_has_none() {
    static VERSION: AtomicU64 = AtomicU64::new(0);
    fn version(of: &str) -> String {
        format!("{of}{}", VERSION.load(SeqCst))
    }
    #[versioned_cache(name = "causes", version = version(key), depends_on(key), capacity = 1)]
    fn length(key: &str) -> usize {
        key.len()
    }
    LazyLock::force(&SET_UP);
    let mut expected = Vec::new();
    let mut check = |key: &str, cause: Option<&str>| {
        assert_eq!(length(key), key.len());
        expected.extend(cause.map(|cause| {
            format!("DEBUG versioned_cache message=miss function=\"causes\" cause={cause:?}")
        }));
        assert_eq!(events("\"causes\""), expected);
    };
    check(PRIVATE, Some("never computed"));
    check(PRIVATE, None);
    VERSION.store(1, SeqCst);
    check(PRIVATE, Some("version changed"));
    invalidate(PRIVATE).unwrap();
    check(PRIVATE, Some("invalidated"));
    check("hush too", Some("never computed"));
    check(PRIVATE, Some("evicted"));
    check(&PRIVATE.repeat(2_000), Some("past a limit"));
}

#[test]
fn a_failing_store_warns_once_and_is_counted_each_time() {
    #[versioned_cache(name = "blocked", persist, tenant = tenant, helpers)]
    fn greet(tenant: &str, number: u8) -> String {
        format!("{tenant} {number}")
    }
    LazyLock::force(&SET_UP);
    for number in 0..3 {
        assert_eq!(greet(PRIVATE, number), format!("hush {number}"));
    }
    let faults = events("the store failed");
    assert!(faults.len() >= 3, "{faults:#?}");
    assert_eq!(faults.len() as u64, greet::stats().store_errors);
    assert_eq!(events("WARN"), faults[..1]);
    assert!(faults[0].contains("blocked"), "it names the place");
}

#[test]
fn a_takeover_has_an_event() {
    #[versioned_cache(name = "taken", skip(hangs), helpers)]
    async fn length(key: &str, hangs: bool) -> usize {
        if hangs {
            pending::<()>().await;
        }
        key.len()
    }
    LazyLock::force(&SET_UP);
    let cx = &mut Context::from_waker(Waker::noop());
    let mut first = Box::pin(length(PRIVATE, true));
    while length::stats().misses == 0 {
        assert!(first.as_mut().poll(cx).is_pending());
    }
    let mut second = pin!(length(PRIVATE, false));
    assert!(second.as_mut().poll(cx).is_pending());
    assert_eq!(events("taking over"), [""; 0]);

    drop(first);
    assert_eq!(second.poll(cx), Poll::Ready(4));
    let event = "INFO versioned_cache message=taking over a run function=\"taken\"";
    assert_eq!(events("taking over"), [event]);
    assert_eq!(length::stats().takeovers, 1);
}

#[test]
fn statistics_print_as_a_table() {
    #[versioned_cache(name = "tabled")]
    fn double(number: u8) -> u8 {
        2 * number
    }
    LazyLock::force(&SET_UP);
    assert_eq!([1, 1, 1, 1, 2].map(double), [2, 2, 2, 2, 4]);
    let table = stats().to_string();
    let titles = table.lines().next().unwrap();
    let row = table.lines().find(|row| row.ends_with("tabled")).unwrap();
    for (title, figure) in [("hits", " 3"), ("misses", " 2"), ("entries", " 2")] {
        let end = titles.find(title).unwrap() + title.len();
        assert!(row[..end].ends_with(figure), "{table}");
    }
}
