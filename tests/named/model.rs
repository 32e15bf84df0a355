//! Random operations on a cache, checked against a graph that invalidates eagerly.

use std::collections::{BTreeMap, BTreeSet};

use proptest::{
    prelude::*,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use versioned_cache::Cache;

use crate::on_disk;

const KEYS: u8 = 6;

#[derive(Clone, Debug)]
enum Step {
    Get(u8),
    Insert(u8),
    Remove(u8),
    Invalidate(u8),
    /// An item, and one that its closure reads.
    Compute(u8, u8),
    Depend(u8, u8),
}

#[derive(Default)]
struct Node {
    value: Option<u32>,
    rests_on: BTreeSet<u8>,
    found_absent: BTreeSet<u8>,
}

#[derive(Default)]
struct Model(BTreeMap<u8, Node>);

impl Model {
    fn value(&self, key: u8) -> Option<u32> {
        self.0.get(&key)?.value
    }

    fn write(&mut self, key: u8) {
        self.remove(key);
        self.remove_all(|node| node.found_absent.contains(&key));
    }

    fn remove(&mut self, key: u8) {
        self.0.remove(&key);
        self.remove_all(|node| node.rests_on.contains(&key));
    }

    fn remove_all(&mut self, test: impl Fn(&Node) -> bool) {
        while let Some((&key, _)) = self.0.iter().find(|(_, node)| test(node)) {
            self.remove(key);
        }
    }
}

/// Items depend only on lower keys. Each value is the number of the step that made it.
fn steps() -> impl Strategy<Value = Vec<Step>> {
    let pair = || (1..KEYS).prop_flat_map(|item| (Just(item), 0..item));
    let step = prop_oneof![
        2 => (0..KEYS).prop_map(Step::Get),
        3 => (0..KEYS).prop_map(Step::Insert),
        1 => (0..KEYS).prop_map(Step::Remove),
        1 => (0..KEYS).prop_map(Step::Invalidate),
        4 => pair().prop_map(|(item, on)| Step::Compute(item, on)),
        5 => pair().prop_map(|(item, on)| Step::Depend(item, on)),
    ];
    prop::collection::vec(step, 1..40)
}

fn run(cache: &Cache, steps: &[Step]) -> Result<(), TestCaseError> {
    cache.clear().unwrap();
    let mut model = Model::default();
    let mut early = BTreeMap::<u8, BTreeSet<u8>>::new();
    // Padding makes a budget of 1 KiB hold two items.
    let padded = |number: u32| (number, "x".repeat(400));
    let get = |key: u8| cache.get::<(u32, String)>((key,)).map(|(number, _)| number);
    for (number, step) in (0..).zip(steps) {
        match *step {
            Step::Get(key) => prop_assert_eq!(get(key), model.value(key), "at step {}", number),
            Step::Insert(key) => {
                cache.insert((key,), &padded(number)).unwrap();
                model.write(key);
                let (value, rests_on) = (Some(number), early.remove(&key).unwrap_or_default());
                model.0.insert(
                    key,
                    Node {
                        value,
                        rests_on,
                        ..Node::default()
                    },
                );
            }
            Step::Remove(key) => {
                cache.set::<u32>((key,), None).unwrap();
                model.write(key);
            }
            Step::Invalidate(key) => {
                cache.invalidate((key,)).unwrap();
                model.write(key);
            }
            Step::Compute(key, read) => {
                let (value, _) = cache.get_or_compute((key,), || {
                    assert_eq!(get(read), model.value(read));
                    padded(number)
                });
                prop_assert_eq!(
                    value,
                    model.value(key).unwrap_or(number),
                    "at step {}",
                    number
                );
                if model.value(key).is_none() {
                    model.remove_all(|node| node.found_absent.contains(&key));
                    let absent = model.value(read).is_none();
                    let node = model.0.entry(key).or_default();
                    node.value = Some(number);
                    node.rests_on.extend(early.remove(&key).unwrap_or_default());
                    match absent {
                        true => node.found_absent.insert(read),
                        false => node.rests_on.insert(read),
                    };
                }
            }
            Step::Depend(key, on) => {
                cache.add_dependency((key,), (on,)).unwrap();
                model.0.entry(key).or_default().rests_on.insert(on);
                if model.value(key).is_none() {
                    early.entry(key).or_default().insert(on);
                }
            }
        }
    }
    for key in (0..KEYS).rev() {
        prop_assert_eq!(get(key), model.value(key), "key {} at the end", key);
    }
    Ok(())
}

fn check(cache: &Cache, cases: u32) {
    let config = Config {
        cases,
        failure_persistence: None,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    runner.run(&steps(), |steps| run(cache, &steps)).unwrap();
}

#[test]
fn items_in_memory_go_exactly_when_they_should() {
    check(&Cache::builder("model").build().unwrap(), 1000);
}

#[test]
fn items_that_spill_go_exactly_when_they_should() {
    for memory_kb in [0, 1] {
        let (builder, _dir) = on_disk("model");
        check(&builder.memory_kb(memory_kb).build().unwrap(), 200);
    }
}
