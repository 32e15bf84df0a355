//! Items in the dependency graph.

use std::{
    cell::Cell,
    sync::{
        Barrier,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    thread,
    time::{Duration, SystemTime},
};

use versioned_cache::{Cache, Key, Session, depends_on, invalidate, versioned_cache};

use crate::{in_each_tier, on_disk, reopened};

fn fill(cache: &Cache, keys: &str) {
    keys.split(' ')
        .for_each(|key| cache.insert(key, &1).unwrap());
}

/// Those of `keys` that have a value.
fn present(cache: &Cache, keys: &str) -> String {
    keys.split(' ')
        .filter(|key| cache.get::<i32>(*key).is_some())
        .collect::<Vec<_>>()
        .join(" ")
}

/// The item's value, and whether it had to be computed.
fn computed(cache: &Cache, path: impl Into<Key>, compute: impl FnOnce() -> i32) -> (i32, bool) {
    let ran = Cell::new(false);
    let value = cache.get_or_compute(path, || {
        ran.set(true);
        compute()
    });
    (value, ran.get())
}

#[test]
fn invalidate_takes_what_is_below_and_what_depends_on_a_path_never_stored() {
    in_each_tier(|cache| {
        fill(cache, "index Homer");
        cache.insert(("Home", "html"), &1).unwrap();
        cache.add_dependency("index", ("Home", "links")).unwrap();
        assert_eq!(present(cache, "index Homer"), "index Homer");
        cache.invalidate("Home").unwrap();
        assert_eq!(
            (
                present(cache, "index Homer").as_str(),
                cache.get::<i32>(("Home", "html"))
            ),
            ("Homer", None)
        );
    });
}

#[test]
fn paths_are_local_to_the_set() {
    let [a, b] = ["A", "A"].map(|name| Cache::builder(name).build().unwrap());
    fill(&a, "local");
    fill(&b, "local");
    invalidate("local").unwrap();
    b.invalidate("local").unwrap();
    assert_eq!((a.get("local"), b.get::<i32>("local")), (Some(1), None));
}

#[test]
fn a_computed_item_goes_with_what_it_read_or_found_absent() {
    in_each_tier(|cache| {
        let sum = || {
            computed(cache, "sum", || {
                cache.get("a").unwrap_or(0) + cache.get("b").unwrap_or(0)
            })
        };
        cache.insert("a", &1).unwrap();
        assert_eq!([sum(), sum()], [(1, true), (1, false)]);
        cache.insert("a", &2).unwrap();
        assert_eq!([sum(), sum()], [(2, true), (2, false)]);
        assert_eq!(computed(cache, "b", || 5), (5, true));
        assert_eq!([sum(), sum()], [(7, true), (7, false)]);
        cache.invalidate("sum").unwrap();
        assert_eq!(present(cache, "a b sum"), "a b");
    });
}

#[test]
fn a_later_dependency_reaches_existing_dependents() {
    in_each_tier(|cache| {
        fill(cache, "a b c");
        cache.add_dependency("a", "b").unwrap();
        cache.add_dependency("b", "c").unwrap();
        cache.add_dependency("c", "source").unwrap();
        assert_eq!(present(cache, "a b c"), "a b c");
        cache.invalidate("source").unwrap();
        assert_eq!(present(cache, "a b c"), "");
    });
}

#[test]
fn a_dependent_does_not_outlive_a_later_dependency_by_the_item_coming_back() {
    in_each_tier(|cache| {
        computed(cache, "outer", || computed(cache, "inner", || 1).0);
        cache.add_dependency("inner", "source").unwrap();
        cache.invalidate("source").unwrap();
        assert_eq!(computed(cache, "inner", || 2), (2, true));
        assert_eq!(cache.get::<i32>("outer"), None);
    });
}

#[test]
fn a_dependency_can_be_added_in_the_closure_or_before_either_has_a_value() {
    in_each_tier(|cache| {
        let with_dependency = |item, on| {
            computed(cache, item, || {
                cache.add_dependency(item, on).map_or(0, |()| 1)
            })
        };
        with_dependency("page", "menu");
        with_dependency("menu", "source");
        cache.add_dependency("early", "source").unwrap();
        cache.add_dependency("early", "other").unwrap();
        cache.invalidate("other").unwrap();
        fill(cache, "early");
        assert_eq!(present(cache, "page menu early"), "page menu early");
        assert_eq!(cache.report().items, 3);
        cache.invalidate("source").unwrap();
        assert_eq!(present(cache, "page menu early"), "");
    });
}

#[test]
fn a_timeout_reaches_existing_dependents_and_the_earliest_holds() {
    in_each_tier(|cache| {
        let (past, future) = (
            SystemTime::now(),
            SystemTime::now() + Duration::from_secs(3600),
        );
        fill(cache, "calendar other");
        computed(cache, "page", || cache.get("calendar").unwrap());
        cache.set_timeout("calendar", future).unwrap();
        assert_eq!(present(cache, "calendar page"), "calendar page");
        cache.set_timeout("calendar", past).unwrap();
        cache.set_timeout("calendar", future).unwrap();
        assert_eq!(present(cache, "calendar page other"), "other");

        let expiring = || {
            computed(cache, "clock", || {
                cache.set_timeout("clock", past).map_or(0, |()| 1)
            })
        };
        assert_eq!([expiring(), expiring()], [(1, true), (1, true)]);
    });
}

#[test]
fn cycles_end() {
    in_each_tier(|cache| {
        fill(cache, "a b c");
        for (item, on) in [("a", "b"), ("b", "c"), ("c", "a"), ("a", "a")] {
            cache.add_dependency(item, on).unwrap();
        }
        assert_eq!(present(cache, "a b c"), "a b c");
        cache.invalidate("b").unwrap();
        assert_eq!(present(cache, "a b c"), "");
        assert_eq!(
            computed(cache, "self", || computed(cache, "self", || 1).0 + 1),
            (2, true)
        );
    });
}

#[test]
fn dependencies_hold_for_another_user_of_the_store() {
    let (builder, dir) = on_disk("shared");
    let first = builder.write_through().build().unwrap();
    let second = reopened("shared", &dir).write_through().build().unwrap();
    fill(&first, "a b");
    first.add_dependency("a", "b").unwrap();
    second.add_dependency("b", "source").unwrap();
    assert_eq!(
        [present(&first, "a b"), present(&second, "a b")],
        ["a b", "a b"]
    );
    second.invalidate("source").unwrap();
    assert_eq!([present(&first, "a b"), present(&second, "a b")], ["", ""]);
}

#[test]
fn items_with_later_dependencies_outlive_many_other_invalidations() {
    let cache = Cache::builder("busy").build().unwrap();
    fill(&cache, "a b");
    cache.add_dependency("a", "b").unwrap();
    cache.add_dependency("b", "source").unwrap();
    (0..100_000).for_each(|number| cache.invalidate((number,)).unwrap());
    assert_eq!(present(&cache, "a b"), "a b");
    cache.invalidate("source").unwrap();
    assert_eq!(present(&cache, "a b"), "");
}

#[test]
fn a_result_that_was_invalidated_while_it_was_computed_is_not_kept() {
    in_each_tier(|cache| {
        assert_eq!(
            computed(cache, "k", || cache.invalidate("k").map_or(0, |()| 1)),
            (1, true)
        );
        assert_eq!(
            computed(cache, "k", || cache.insert("k", &3).map_or(0, |()| 2)),
            (2, true)
        );
        assert_eq!(cache.get("k"), Some(3));
    });
}

#[test]
fn concurrent_callers_share_one_computation() {
    in_each_tier(|cache| {
        let (start, runs) = (Barrier::new(4), AtomicU32::new(0));
        thread::scope(|threads| {
            for _ in 0..4 {
                threads.spawn(|| {
                    start.wait();
                    assert_eq!(cache.get_or_compute("k", || runs.fetch_add(1, SeqCst)), 0);
                });
            }
        });
        assert_eq!(runs.into_inner(), 1);
    });
}

#[test]
fn async_computations_are_kept_and_tracked() {
    fn sendable<T: Send>(future: T) -> T {
        future
    }
    in_each_tier(|cache| {
        let runs = AtomicU32::new(0);
        let double = || {
            let value = smol::block_on(sendable(cache.get_or_compute_async("double", || async {
                runs.fetch_add(1, SeqCst);
                2 * cache.get_async::<i32>("base").await.unwrap()
            })));
            (value, runs.load(SeqCst))
        };
        cache.insert("base", &1).unwrap();
        assert_eq!([double(), double()], [(2, 1), (2, 1)]);
        cache.insert("base", &2).unwrap();
        assert_eq!(double(), (4, 2));
    });
}

#[test]
fn a_cached_function_depends_on_what_it_read_from_a_cache() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[versioned_cache(skip(cache))]
    fn limit(cache: &Cache) -> i32 {
        RUNS.fetch_add(1, SeqCst);
        cache.get("limit").unwrap_or(0)
    }
    let dir = tempfile::tempdir().unwrap();
    let [cache, elsewhere] =
        [(); 2].map(|()| reopened("settings", &dir).write_through().build().unwrap());
    fill(&cache, "other");
    let call = || (limit(&cache), RUNS.load(SeqCst));
    assert_eq!([call(), call()], [(0, 1), (0, 1)]);
    elsewhere.insert("limit", &5).unwrap();
    elsewhere.insert("other", &5).unwrap();
    assert_eq!([call(), call()], [(5, 2), (5, 2)]);
    Session::new().run(|| {
        assert_eq!(call(), (5, 2));
        cache.insert("limit", &6).unwrap();
        assert_eq!(call(), (6, 3));
    });
    cache.add_dependency("limit", "source").unwrap();
    cache.invalidate("source").unwrap();
    assert_eq!(call(), (0, 4));
}

#[test]
fn a_computed_item_depends_on_cached_functions_and_global_paths() {
    static VERSION: AtomicU32 = AtomicU32::new(0);
    fn version() -> u32 {
        VERSION.load(SeqCst)
    }
    #[versioned_cache(version = version, helpers)]
    fn inner() -> i32 {
        version() as i32
    }
    in_each_tier(|cache| {
        let outer = || {
            computed(cache, "outer", || {
                depends_on("named item's global path");
                inner()
            })
        };
        let first = version() as i32;
        assert_eq!([outer(), outer()], [(first, true), (first, false)]);
        VERSION.fetch_add(1, SeqCst);
        assert_eq!([outer(), outer()], [(first + 1, true), (first + 1, false)]);
        inner::invalidate().unwrap();
        assert_eq!(outer(), (first + 1, true));
        invalidate("named item's global path").unwrap();
        assert_eq!(outer(), (first + 1, true));
    });
}
