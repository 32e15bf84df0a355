//! What the cache tells `tracing`: each miss with its cause, faults and takeovers, and no user data.

#[path = "engine/events.rs"]
mod events;

use std::{
    fs,
    future::pending,
    pin::pin,
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    task::{Context, Poll, Waker},
};

use tracing::Level;
use versioned_cache::{Config, DiskStore, configure, invalidate, stats, versioned_cache};

use self::events::Events;

/// Every argument, tenant, path, version and value in these tests has this in it.
const PRIVATE: &str = "hush";

static EVENTS: LazyLock<Events> = LazyLock::new(|| Events::of_process(Level::TRACE));

/// Installs the log, and a store in which a plain file is in the way of the function `blocked`.
static SET_UP: LazyLock<()> = LazyLock::new(|| {
    LazyLock::force(&EVENTS);
    let dir = concat!(env!("CARGO_TARGET_TMPDIR"), "/tracing");
    let _ = fs::remove_dir_all(dir);
    fs::create_dir_all(dir).unwrap();
    fs::write(format!("{dir}/blocked"), "").unwrap();
    configure(Config::new().store(DiskStore::open(dir).unwrap())).unwrap();
});

/// The events so far that have `text` in them. None at all may show user data.
fn events(text: &str) -> Vec<String> {
    assert_eq!(EVENTS.lines_with(PRIVATE), [""; 0]);
    EVENTS.lines_with(text)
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
