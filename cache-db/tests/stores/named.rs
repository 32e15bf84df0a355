//! Conformance through the public API: named caches spill to a store and are shared through it.

use versioned_cache::Cache;

use crate::{
    child::Child,
    program,
    site::{GENEROUS, Site},
};

on_every_store! {
    what_does_not_fit_in_memory_is_not_lost,
    clearing_a_set_spares_the_others,
    an_insert_replaces_what_another_process_holds,
    dependencies_outlive_their_process,
}

fn cache(site: &Site, name: &str, memory_kb: u16) -> Cache {
    let store = program::open(&site.location, GENEROUS, Some(GENEROUS)).unwrap();
    let builder = Cache::builder(name).memory_kb(memory_kb.into());
    builder.store(store).build().unwrap()
}

fn what_does_not_fit_in_memory_is_not_lost(site: &Site) {
    let cache = cache(site, "job", 2);
    let item = |key: usize| key.to_string().repeat(if key == 7 { 5000 } else { 50 });
    (0..200).for_each(|key| cache.insert(("item", key), &item(key)).unwrap());
    let report = cache.report();
    assert!(
        report.items == 200 && (1..50).contains(&report.in_memory),
        "{report:?}"
    );
    for key in 0..200 {
        assert_eq!(cache.get(("item", key)), Some(item(key)));
    }
    assert_eq!(cache.report().misses, 0);
}

fn clearing_a_set_spares_the_others(site: &Site) {
    let sets = ["set", "set\0", "Set'; --"].map(|name| cache(site, name, 0));
    for (number, set) in (0_u32..).zip(&sets) {
        set.insert("k", &number).unwrap();
    }
    let held = || sets.each_ref().map(|set| set.get::<u32>("k"));
    sets[0].clear().unwrap();
    assert_eq!(held(), [None, Some(1), Some(2)]);
    sets[0].clear_all_sets().unwrap();
    assert_eq!(held(), [None; 3]);
}

fn an_insert_replaces_what_another_process_holds(site: &Site) {
    let (reader, writer) = (Child::on(site), Child::on(site));
    writer.expect("insert k old", "done");
    reader.expect("get k", "old");
    writer.expect("insert k new", "done");
    reader.expect_news(site, "get k", "new");
    writer.expect("clear", "done");
    reader.expect_news(site, "get k", "nothing");
}

fn dependencies_outlive_their_process(site: &Site) {
    let first = Child::on(site);
    first.expect("compute page old", "old (ran closure)");
    first.expect("link page menu", "done");
    drop(first);
    Child::on(site).expect("compute page new", "old");
    Child::on(site).expect("insert menu changed", "done");
    Child::on(site).expect("compute page new", "new (ran closure)");
}
