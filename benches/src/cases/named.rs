//! Named caches and cached sources, at two sizes.

use versioned_cache::{Cache, CachedSource, DiskStore, Source};

use crate::harness::{
    allocator::Meter,
    case::{
        Case, OURS, Outcome, Row,
        Unit::{Bytes, Nanoseconds},
    },
    process,
    timing::{answer, contender, race, time},
};

pub(super) const CASE: Case = Case {
    name: "named",
    title: "Named caches and cached sources",
    run: |_| run(),
};

fn run() -> Outcome {
    Ok(vec![
        scaling(
            "1,000,000 items through 1 MB of memory to a disk store, and back",
            1_000_000,
            spill,
        ),
        scaling("100,000 source keys, fetched one by one", 100_000, fetch),
        counts(),
    ])
}

fn scaling(title: &str, count: u64, job: fn(u64) -> f64) -> Row {
    let contenders = vec![
        contender("all", || job(count)),
        contender("a tenth", || job(count / 10)),
    ];
    Row::new(title, Nanoseconds, race(3, contenders)).at_most(12.0, "a tenth")
}

/// A value of about 100 bytes.
fn text(key: u64) -> String {
    format!("{:0100}", answer(key))
}

fn spill(items: u64) -> f64 {
    let folder = process::scratch();
    let store = DiskStore::builder(&folder)
        .max_size(1 << 30)
        .open()
        .expect("the settings are valid");
    let cache = Cache::builder("items")
        .memory_kb(1024)
        .store(store)
        .build()
        .expect("it has a name");
    time(|| {
        (0..items).for_each(|key| {
            cache
                .insert(("item", key), &text(key))
                .expect("the disk has room")
        });
        (0..items).for_each(|key| assert_eq!(cache.get(("item", key)), Some(text(key))));
    })
}

struct Numbers(u64);

impl Source for Numbers {
    type Value = String;

    fn uid(&self) -> Option<String> {
        Some("numbers".into())
    }

    fn data_version(&self) -> u64 {
        1
    }

    fn keys(&self) -> Vec<String> {
        (0..self.0).map(|key| key.to_string()).collect()
    }

    fn get(&self, key: &str) -> Option<String> {
        key.parse().ok().map(text)
    }
}

fn fetch(keys: u64) -> f64 {
    let folder = process::scratch();
    let source = CachedSource::builder(Numbers(keys), folder.path())
        .build()
        .expect("the folder is writable");
    time(|| (0..keys).for_each(|key| assert_eq!(source.get(&key.to_string()), Some(text(key)))))
}

/// What stays of gets that find nothing is their counts.
fn counts() -> Row {
    const KEYS: u64 = 1_000_000;
    let cache = Cache::builder("counts").build().expect("it has a name");
    let meter = Meter::start();
    (0..KEYS).for_each(|key| assert_eq!(cache.get::<String>(("item", key)), None));
    let bytes = meter.bytes() / KEYS as f64;
    assert_eq!(cache.report().accesses(("item", 7)), 1);
    Row::new(
        "Heap for the count of a key like `(\"item\", 123456)`",
        Bytes,
        [(OURS, bytes)],
    )
}
