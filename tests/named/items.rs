//! Inserting, getting, spilling, clearing and reporting.

use std::{collections::BTreeMap, sync::Barrier, thread};

use serde::{Deserialize, Serialize, Serializer, ser::Error};
use versioned_cache::{Cache, DiskStore, ErrorKind, Key, stats};

use crate::{in_each_tier, on_disk, reopened};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Size {
    width: u32,
    height: u32,
}

fn text(bytes: usize) -> String {
    "x".repeat(bytes)
}

fn counts(cache: &Cache) -> (u64, u64, u64) {
    let report = cache.report();
    (report.items, report.in_memory, report.in_store)
}

#[test]
fn a_cache_needs_a_name_within_the_limit() {
    for name in ["", "  ", &text(4097)] {
        assert_eq!(
            Cache::builder(name).build().unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    }
    let (builder, _dir) = on_disk(&text(4096));
    let cache = builder.memory_kb(0).build().unwrap();
    cache.insert("k", &1).unwrap();
    assert_eq!(cache.get("k"), Some(1));
}

#[test]
fn an_insert_overwrites_and_none_removes() {
    in_each_tier(|cache| {
        assert_eq!(cache.get::<String>("k"), None);
        cache.insert("k", "one").unwrap();
        cache.insert(("k", "below"), "kept").unwrap();
        cache.set("k", Some("two")).unwrap();
        assert_eq!(cache.get::<String>("k").unwrap(), "two");
        cache.set::<String>("k", None).unwrap();
        assert_eq!(cache.get::<String>("k"), None);
        assert_eq!(cache.get::<String>(("k", "below")).unwrap(), "kept");
    });
}

#[test]
fn a_value_of_another_type_is_absent() {
    in_each_tier(|cache| {
        cache
            .insert(
                "size",
                &Size {
                    width: 3,
                    height: 4,
                },
            )
            .unwrap();
        cache.insert("number", &7_u32).unwrap();
        assert_eq!(cache.get::<(u32, u32)>("size"), None);
        assert_eq!(cache.get::<BTreeMap<String, u32>>("size"), None);
        assert_eq!(cache.get::<u64>("number"), None);
        assert_eq!(
            cache.get("size"),
            Some(Size {
                width: 3,
                height: 4
            })
        );
        assert_eq!(
            cache.get_or_compute("number", || "seven".to_owned()),
            "seven"
        );
        assert_eq!(cache.get::<u32>("number"), None);
        assert_eq!(cache.get::<String>("number").unwrap(), "seven");
    });
}

#[test]
fn values_that_need_a_self_describing_encoding_come_back() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Either {
        Number(u8),
        Size(Size),
    }
    in_each_tier(|cache| {
        let value = || {
            vec![
                Either::Number(1),
                Either::Size(Size {
                    width: 1,
                    height: 2,
                }),
            ]
        };
        cache.insert("inserted", &value()).unwrap();
        cache.get_or_compute("computed", value);
        assert_eq!(cache.get("inserted"), Some(value()));
        assert_eq!(cache.get("computed"), Some(value()));
    });
}

#[test]
fn an_option_within_an_option_comes_back() {
    in_each_tier(|cache| {
        cache
            .insert("k", &vec![Some(None), None, Some(Some(1_u8))])
            .unwrap();
        assert_eq!(
            cache.get("k"),
            Some(vec![Some(None), None, Some(Some(1_u8))])
        );
    });
}

#[test]
fn a_refused_insert_keeps_the_old_value() {
    struct Unserializable;
    impl Serialize for Unserializable {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(S::Error::custom("not today"))
        }
    }
    in_each_tier(|cache| {
        cache.insert("k", &1).unwrap();
        let error = cache.insert("k", &Unserializable).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Encoding);
        assert!(error.to_string().contains("not today"), "{error}");
        assert_eq!(cache.get("k"), Some(1));
    });
}

#[test]
fn a_path_past_its_limit_is_an_error_or_just_computed() {
    let cache = Cache::builder("limits").build().unwrap();
    let deep: Key = (0..65).collect();
    assert!(
        cache
            .insert(&deep, &1)
            .unwrap_err()
            .to_string()
            .contains("limit is 64")
    );
    assert!(
        cache
            .invalidate(text(4097))
            .unwrap_err()
            .to_string()
            .contains("4 KiB")
    );
    assert_eq!(
        (
            cache.get_or_compute(&deep, || 1),
            cache.get_or_compute(&deep, || 2)
        ),
        (1, 2)
    );
}

#[test]
fn what_does_not_fit_spills_and_a_get_brings_it_back() {
    let (builder, _dir) = on_disk("spill");
    let cache = builder.memory_kb(1).build().unwrap();
    for key in ["a", "b", "c"] {
        cache.insert(key, &text(300)).unwrap();
    }
    assert_eq!(counts(&cache), (3, 3, 0));
    cache.get::<String>("a").unwrap();
    cache.insert("d", &text(300)).unwrap();
    assert_eq!(counts(&cache), (4, 3, 1));

    let store_hits = || {
        stats()
            .iter()
            .find(|it| it.name == "spill")
            .unwrap()
            .store_hits
    };
    // `b` was the least recently used, and on its return it displaces `c`.
    for (key, expected) in [("b", 1), ("b", 1), ("a", 1), ("d", 1), ("c", 2)] {
        assert_eq!(cache.get(key), Some(text(300)));
        assert_eq!(store_hits(), expected, "after {key}");
    }
}

#[test]
fn an_item_over_the_budget_stays_in_the_store() {
    let (builder, _dir) = on_disk("large");
    let cache = builder.memory_kb(1).build().unwrap();
    cache.insert("small", &1).unwrap();
    cache.insert("large", &text(2000)).unwrap();
    assert_eq!(cache.get("large"), Some(text(2000)));
    assert_eq!(counts(&cache), (2, 1, 1));
}

#[test]
fn with_no_store_it_is_a_plain_bounded_cache() {
    let cache = Cache::builder("bounded").memory_kb(1).build().unwrap();
    (0..10).for_each(|key| cache.insert((key,), &text(300)).unwrap());
    assert_eq!(counts(&cache), (3, 3, 0));
    assert_eq!(
        (cache.get::<String>((0,)), cache.get((9,))),
        (None, Some(text(300)))
    );
}

#[test]
fn write_through_reaches_another_user_of_the_store_at_once() {
    let (builder, dir) = on_disk("shared");
    let (writer, reader) = (
        builder.write_through().build().unwrap(),
        reopened("shared", &dir).build().unwrap(),
    );
    for value in 0..3 {
        writer.insert("k", &value).unwrap();
        assert_eq!(reader.get("k"), Some(value));
    }
    assert_eq!(counts(&writer), (1, 1, 1));
    writer.set::<i32>("k", None).unwrap();
    assert_eq!(reader.get::<i32>("k"), None);
}

#[test]
fn an_insert_in_memory_outdates_the_stored_value_and_is_stored_on_drop() {
    let (builder, dir) = on_disk("late");
    builder
        .clone()
        .write_through()
        .build()
        .unwrap()
        .insert("k", &1)
        .unwrap();
    let cache = builder.build().unwrap();
    cache.insert("k", &2).unwrap();
    let other = reopened("late", &dir).build().unwrap();
    assert_eq!(other.get::<i32>("k"), None);
    drop(cache);
    assert_eq!(other.get("k"), Some(2));
}

#[test]
fn clear_spares_other_sets_and_clear_all_sets_does_not() {
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::open(&dir).unwrap();
    let [a, b] = ["A", "B"].map(|name| {
        Cache::builder(name)
            .memory_kb(1)
            .store(store.clone())
            .build()
            .unwrap()
    });
    let fill = |cache: &Cache| (0..5).for_each(|key| cache.insert((key,), &text(300)).unwrap());
    fill(&a);
    fill(&b);
    a.clear().unwrap();
    assert_eq!((counts(&a), counts(&b)), ((0, 0, 0), (5, 3, 2)));
    assert_eq!(
        (a.get::<String>((0,)), b.get((0,))),
        (None, Some(text(300)))
    );
    fill(&a);
    a.clear_all_sets().unwrap();
    assert_eq!((counts(&a), counts(&b)), ((0, 0, 0), (0, 0, 0)));
    assert_eq!(b.get::<String>((0,)), None);
}

#[test]
fn a_store_that_fails_gives_errors_to_writes_and_none_to_gets() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let cache = Cache::builder("broken")
        .memory_kb(0)
        .store(DiskStore::open(file.path()).unwrap())
        .build()
        .unwrap();
    assert_eq!(cache.insert("k", &1).unwrap_err().kind(), ErrorKind::Store);
    assert_eq!(cache.get::<i32>("k"), None);
    assert_eq!(cache.get_or_compute("k", || 2), 2);
}

#[test]
fn the_report_counts_items_gets_and_misses() {
    let cache = Cache::builder("Cache A").build().unwrap();
    cache.insert(("user", 1), &1).unwrap();
    cache.insert("line\nbreak", &2).unwrap();
    let gets = [
        cache.get(("user", 1)),
        cache.get(("user", "1")),
        cache.get("missing"),
    ];
    assert_eq!(gets, [Some(1), Some(1), None]);
    let report = cache.report();
    assert_eq!(
        (
            report.misses,
            report.accesses(("user", 1)),
            report.accesses("other")
        ),
        (1, 2, 0)
    );

    let mut written = Vec::new();
    cache.write_report(&mut written).unwrap();
    let expected = "cache: Cache A\nitems: 2\nin memory: 2\nin store: 0\nmisses: 1\n\
        gets  key\n   2  user/1\n   1  missing\n   0  line\\nbreak\n";
    assert_eq!(String::from_utf8(written).unwrap(), expected);
}

#[test]
fn readers_never_overlook_an_item_that_is_being_written_or_spilled() {
    let (builder, _dir) = on_disk("threads");
    let cache = builder.memory_kb(1).build().unwrap();
    (0..8).for_each(|key| cache.insert((key,), &(0, text(300))).unwrap());
    let start = Barrier::new(4);
    thread::scope(|threads| {
        for own in 0..4 {
            let (cache, start) = (&cache, &start);
            threads.spawn(move || {
                start.wait();
                for round in 1..=100 {
                    cache.insert((own,), &(round, text(300))).unwrap();
                    assert!(cache.get::<(i32, String)>(((own + round) % 8,)).is_some());
                    assert_eq!(cache.get((own,)), Some((round, text(300))));
                }
            });
        }
    });
}
