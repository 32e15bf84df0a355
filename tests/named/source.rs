//! A cache in front of a slow source.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    env, fs,
    path::Path,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use versioned_cache::{
    CachedSource, CachedSourceBuilder, Format, Session, Source, TestClock, versioned_cache,
};

/// It is borrowed, and neither `Send` nor `Sync`: a source needn't be.
struct Shelf {
    uid: Cell<Option<&'static str>>,
    version: Cell<u64>,
    values: RefCell<BTreeMap<&'static str, Option<u32>>>,
    unlisted: Cell<&'static str>,
    fetches: Cell<u32>,
    /// Happens while the keys are next listed.
    meanwhile: Cell<Option<Event>>,
}

type Event = Box<dyn FnOnce(&Shelf)>;

impl Source for &Shelf {
    type Value = Vec<u32>;

    fn uid(&self) -> Option<String> {
        self.uid.get().map(String::from)
    }

    fn data_version(&self) -> u64 {
        self.version.get()
    }

    fn keys(&self) -> Vec<String> {
        if let Some(event) = self.meanwhile.take() {
            event(self);
        }
        self.values
            .borrow()
            .keys()
            .filter(|key| **key != self.unlisted.get())
            .map(|key| key.to_string())
            .collect()
    }

    fn get(&self, key: &str) -> Option<Vec<u32>> {
        self.fetches.update(|count| count + 1);
        self.uid
            .get()
            .and(*self.values.borrow().get(key)?)
            .map(|value| vec![value, 70_000])
    }
}

impl Shelf {
    fn new() -> Self {
        let values = RefCell::new(BTreeMap::from([
            ("a", Some(1)),
            ("b", Some(2)),
            ("none", None),
        ]));
        Self {
            uid: Cell::new(Some("shelf")),
            version: Cell::new(1),
            values,
            unlisted: Cell::new(""),
            fetches: Cell::new(0),
            meanwhile: Cell::new(None),
        }
    }

    fn cached(&self, dir: impl AsRef<Path>) -> CachedSourceBuilder<&Self> {
        CachedSource::builder(self, dir.as_ref())
    }

    /// The value, and whether the source was asked for it.
    fn ask(&self, cached: &CachedSource<&Self>, key: &str) -> (Option<u32>, bool) {
        let before = self.fetches.get();
        (
            cached.get(key).map(|value| value[0]),
            self.fetches.get() > before,
        )
    }
}

#[test]
fn a_get_fetches_and_stores_for_a_later_instance() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    let cached = shelf.cached(&dir).build().unwrap();
    assert_eq!(
        [shelf.ask(&cached, "a"), shelf.ask(&cached, "a")],
        [(Some(1), true), (Some(1), false)]
    );
    let later = shelf.cached(&dir).build().unwrap();
    assert_eq!(
        [shelf.ask(&later, "a"), shelf.ask(&later, "b")],
        [(Some(1), false), (Some(2), true)]
    );
}

#[test]
fn a_full_update_caches_every_key_for_a_process_without_the_source() {
    let shelf = Shelf::new();
    if let Some(dir) = env::var_os("SHELF_DIR") {
        shelf.uid.set(None);
        let cached = shelf.cached(dir).build().unwrap();
        println!(
            "{:?} {:?}",
            cached.keys(),
            [shelf.ask(&cached, "a"), shelf.ask(&cached, "b")]
        );
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let began = Instant::now();
    shelf
        .cached(&dir)
        .build()
        .unwrap()
        .full_update(Duration::from_millis(100))
        .unwrap();
    assert!(
        began.elapsed() >= Duration::from_millis(300),
        "it pauses for each of three keys"
    );

    let name = "source::a_full_update_caches_every_key_for_a_process_without_the_source";
    let mut child = Command::new(env::current_exe().unwrap());
    let output = child
        .args([name, "--exact", "--nocapture"])
        .env("SHELF_DIR", dir.path())
        .output()
        .unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(
        printed.contains(r#"["a", "b"] [(Some(1), false), (Some(2), false)]"#),
        "{printed}"
    );
}

#[test]
fn a_full_update_fetches_anew_and_needs_the_source() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    let cached = shelf.cached(&dir).load_all_on_init(true).build().unwrap();
    shelf
        .values
        .borrow_mut()
        .extend([("a", Some(9)), ("b", None)]);
    cached.full_update(Duration::ZERO).unwrap();
    assert_eq!(
        [shelf.ask(&cached, "a"), shelf.ask(&cached, "b")],
        [(Some(9), false), (None, true)]
    );
    shelf.uid.set(None);
    assert!(
        cached
            .full_update(Duration::ZERO)
            .unwrap_err()
            .to_string()
            .contains("out of reach")
    );
}

#[test]
fn a_full_update_that_loses_the_source_fails_and_keeps_what_was_stored() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    let cached = shelf.cached(&dir).build().unwrap();
    cached.full_update(Duration::ZERO).unwrap();
    let leave = |shelf: &Shelf| shelf.uid.set(None);
    shelf.meanwhile.set(Some(Box::new(leave)));
    let updated = cached.full_update(Duration::ZERO);
    assert_eq!(shelf.ask(&cached, "b"), (Some(2), false));
    assert!(updated.unwrap_err().to_string().contains("out of reach"));
}

#[test]
fn a_full_update_goes_on_under_a_new_version() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    let cached = shelf.cached(&dir).build().unwrap();
    let change = |shelf: &Shelf| shelf.version.set(2);
    shelf.meanwhile.set(Some(Box::new(change)));
    cached.full_update(Duration::ZERO).unwrap();
    assert_eq!(shelf.ask(&cached, "b"), (Some(2), false));
}

#[test]
fn a_slow_listing_does_not_displace_what_a_later_version_stored() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    let path = dir.path().to_owned();
    shelf.meanwhile.set(Some(Box::new(move |shelf| {
        shelf.version.set(2);
        let later = shelf.cached(path).build().unwrap();
        assert_eq!(shelf.ask(&later, "b"), (Some(2), true));
    })));
    let slow = shelf.cached(&dir).build().unwrap();
    assert_eq!(shelf.ask(&slow, "a"), (Some(1), true));
    let next = shelf.cached(&dir).build().unwrap();
    assert_eq!(shelf.ask(&next, "b"), (Some(2), false));
}

#[test]
fn load_all_on_init_loads_only_when_nothing_valid_is_cached() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    for (version, fetches) in [(1, 3), (1, 3), (2, 6)] {
        shelf.version.set(version);
        let cached = shelf.cached(&dir).load_all_on_init(true).build().unwrap();
        assert_eq!(
            (shelf.ask(&cached, "b"), shelf.fetches.get()),
            ((Some(2), false), fetches)
        );
    }
}

#[test]
fn without_store_on_get_nothing_is_written() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    let cached = shelf
        .cached(dir.path().join("cache"))
        .store_on_get(false)
        .build()
        .unwrap();
    assert_eq!(
        [shelf.ask(&cached, "a"), shelf.ask(&cached, "none")],
        [(Some(1), true), (None, true)]
    );
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    cached.full_update(Duration::ZERO).unwrap();
    let later = shelf
        .cached(dir.path().join("cache"))
        .store_on_get(false)
        .build()
        .unwrap();
    assert_eq!(shelf.ask(&later, "b"), (Some(2), false));
}

#[test]
fn an_item_past_max_age_is_fetched_again_unless_the_source_is_away() {
    let (shelf, dir, clock) = (Shelf::new(), tempfile::tempdir().unwrap(), TestClock::new());
    let cached = shelf
        .cached(&dir)
        .max_age(Duration::from_secs(60))
        .build()
        .unwrap();
    for (seconds, fetched) in [(0, true), (30, false), (31, true)] {
        clock.advance(Duration::from_secs(seconds));
        assert_eq!(clock.run(|| shelf.ask(&cached, "a")), (Some(1), fetched));
    }

    shelf.ask(&cached, "b");
    let impatient = || shelf.cached(&dir).max_age(Duration::ZERO).build().unwrap();
    assert_eq!(shelf.ask(&impatient(), "b"), (Some(2), true));
    shelf.uid.set(None);
    assert_eq!(shelf.ask(&impatient(), "b"), (Some(2), false));
}

#[test]
fn everything_goes_with_the_version_the_uid_or_the_format() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    let cached = shelf.cached(&dir).build().unwrap();
    for (uid, version) in [("shelf", 1), ("shelf", 2), ("other", 2)] {
        shelf.uid.set(Some(uid));
        shelf.version.set(version);
        assert_eq!(
            [shelf.ask(&cached, "a"), shelf.ask(&cached, "a")],
            [(Some(1), true), (Some(1), false)]
        );
    }
    // One look at another version is enough, even if the old one returns.
    shelf.version.set(3);
    shelf.ask(&cached, "unknown");
    shelf.version.set(2);
    assert_eq!(shelf.ask(&cached, "a"), (Some(1), true));

    let as_json = shelf.cached(&dir).format(Format::Json).build().unwrap();
    assert_eq!(shelf.ask(&as_json, "a"), (Some(1), true));
    shelf.uid.set(None);
    assert_eq!(
        [shelf.ask(&as_json, "a"), shelf.ask(&as_json, "b")],
        [(Some(1), false), (None, true)]
    );
    assert_eq!(
        shelf.ask(&shelf.cached(&dir).build().unwrap(), "a"),
        (None, true)
    );
}

#[test]
fn none_uncached_and_unlisted_keys_go_to_the_source() {
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    shelf.cached(&dir).load_all_on_init(true).build().unwrap();
    shelf.unlisted.set("b");
    let cached = shelf.cached(&dir).uncached(["a"]).build().unwrap();
    for _ in 0..2 {
        let answers = ["a", "b", "none"].map(|key| shelf.ask(&cached, key));
        assert_eq!(answers, [(Some(1), true), (Some(2), true), (None, true)]);
    }
}

#[test]
fn on_store_runs_once_for_each_update_or_get_that_stored() {
    let (shelf, dir, calls) = (
        Shelf::new(),
        tempfile::tempdir().unwrap(),
        Arc::new(AtomicU32::new(0)),
    );
    let counting = |dir: &Path| {
        let calls = calls.clone();
        shelf
            .cached(dir)
            .on_store(move || _ = calls.fetch_add(1, SeqCst))
    };
    let cached = counting(dir.path()).build().unwrap();
    for (key, expected) in [("a", 1), ("a", 1), ("none", 1), ("unknown", 1), ("b", 2)] {
        cached.get(key);
        assert_eq!(calls.load(SeqCst), expected, "after {key}");
    }
    cached.full_update(Duration::ZERO).unwrap();
    assert_eq!(calls.load(SeqCst), 3);

    let file = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(
        shelf.ask(&counting(file.path()).build().unwrap(), "a"),
        (Some(1), true)
    );
    counting(dir.path())
        .uncached(["a", "b"])
        .build()
        .unwrap()
        .full_update(Duration::ZERO)
        .unwrap();
    assert_eq!(calls.load(SeqCst), 3);
}

#[test]
fn only_the_json_format_stores_json() {
    fn holds_json(path: &Path) -> bool {
        match fs::read_dir(path) {
            Ok(mut entries) => entries.any(|entry| holds_json(&entry.unwrap().path())),
            Err(_) => String::from_utf8_lossy(&fs::read(path).unwrap()).contains("[1,70000]"),
        }
    }
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    shelf.cached(&dir).build().unwrap().get("a");
    assert!(!holds_json(dir.path()));
    shelf
        .cached(&dir)
        .format(Format::Json)
        .build()
        .unwrap()
        .get("a");
    assert!(holds_json(dir.path()));
}

#[test]
fn a_cached_function_follows_the_version_of_a_source_that_it_reads() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[versioned_cache(skip(cached))]
    fn first(cached: &CachedSource<&Shelf>) -> u32 {
        RUNS.fetch_add(1, SeqCst);
        cached.get("a").unwrap()[0]
    }
    let (shelf, dir) = (Shelf::new(), tempfile::tempdir().unwrap());
    let cached = shelf.cached(&dir).build().unwrap();
    let after_a_get = || {
        Session::new().run(|| {
            cached.get("b");
            (first(&cached), RUNS.load(SeqCst))
        })
    };
    assert_eq!([after_a_get(), after_a_get()], [(1, 1), (1, 1)]);
    shelf.values.borrow_mut().insert("a", Some(5));
    shelf.version.set(2);
    assert_eq!((first(&cached), RUNS.load(SeqCst)), (5, 2));
}
