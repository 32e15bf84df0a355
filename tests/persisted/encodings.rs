//! What serde can carry is stored, and keys that differ stay apart.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::json;
use versioned_cache::{Config, DiskStore, configure, versioned_cache};

use crate::{
    probe::probes,
    process::{Machine, read, step},
};

probes!(BODY: Runs);

#[versioned_cache(persist, skip(value), capacity = 0, helpers)]
fn echo<T>(key: usize, value: &T) -> T
where
    T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
{
    BODY.run(value.clone())
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
enum Id {
    User(u8),
    Group(u8),
    Name(String),
}

#[test]
fn what_postcard_cannot_carry_is_stored_all_the_same() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Tagged {
        Circle { radius: f64 },
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        rest: BTreeMap<String, u8>,
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Sparse {
        #[serde(skip_serializing_if = "Option::is_none", default)]
        note: Option<u8>,
        count: u8,
    }
    fn check<T>(value: T)
    where
        T: Serialize
            + DeserializeOwned
            + Clone
            + PartialEq
            + std::fmt::Debug
            + Send
            + Sync
            + 'static,
    {
        BODY.ran(read("runs"), echo(0, &value), value);
    }
    let machine = Machine::new();
    for runs in [1, 0] {
        machine.set("runs", runs);
        machine.run(step!({
            check(json!({"list": [1, -2, 0.1, null], "text": "é"}));
            check(vec![Id::User(1), Id::Name("x".into())]);
            check(Tagged::Circle { radius: 0.1 });
            check(Flat {
                rest: [("a".into(), 1)].into(),
            });
            check(Sparse {
                note: None,
                count: 1,
            });
            check((0..100).collect::<HashSet<u8>>());
            check((u128::MAX, Some(None::<u8>)));
        }));
    }
}

#[test]
fn keys_that_only_serialize_or_only_hash_alike_stay_apart() {
    #[derive(Clone, PartialEq, Eq, Hash, Serialize)]
    struct Query(u8, #[serde(skip)] u8);
    #[derive(Clone, PartialEq, Eq, Serialize)]
    struct Unhashed(u8);
    impl std::hash::Hash for Unhashed {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    #[versioned_cache(persist, helpers)]
    fn describe(id: Id, query: Query, unhashed: Unhashed) -> String {
        BODY.run(format!("{id:?} {} {}", query.1, unhashed.0))
    }
    fn all() -> [String; 4] {
        [
            (Id::User(1), 0, 0),
            (Id::Group(1), 0, 0),
            (Id::User(1), 1, 0),
            (Id::User(1), 0, 1),
        ]
        .map(|(id, skipped, unhashed)| describe(id, Query(0, skipped), Unhashed(unhashed)))
    }
    const ALL: [&str; 4] = ["User(1) 0 0", "Group(1) 0 0", "User(1) 1 0", "User(1) 0 1"];
    let machine = Machine::new();
    machine.run(step!({ BODY.ran(4, all(), ALL) }));
    machine.run(step!({
        BODY.hit(all(), ALL);
        describe::invalidate(Id::User(1), Query(0, 0), Unhashed(9)).unwrap();
        BODY.ran(2, all(), ALL);
    }));
}

#[test]
fn a_value_nested_past_the_limit_is_answered_but_not_stored() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    enum Nested {
        End,
        In(Box<Nested>),
    }
    Machine::new().run(step!({
        for (depth, runs) in [(256, 1), (257, 2), (2000, 2)] {
            let value = (0..depth).fold(Nested::End, |inner, _| Nested::In(inner.into()));
            BODY.ran(
                runs,
                [echo(depth, &value), echo(depth, &value)],
                [value.clone(), value],
            );
        }
        assert_eq!(echo::stats().not_persisted, 4);
    }));
}

#[test]
fn a_value_that_does_not_survive_its_round_trip_is_not_stored() {
    Machine::new().run(step!({
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        struct Lossy(u8, #[serde(skip_deserializing)] u8);
        BODY.ran(
            2,
            [echo(0, &Lossy(1, 2)), echo(0, &Lossy(1, 2))],
            [Lossy(1, 2), Lossy(1, 2)],
        );
        assert_eq!(echo::stats().not_persisted, 2);
    }));
}

#[test]
fn a_value_past_max_size_is_answered_and_counted() {
    Machine::new().run(step!({
        let store = DiskStore::builder("small")
            .max_size(64 << 10)
            .open()
            .unwrap();
        configure(Config::new().store(store)).unwrap();
        for (size, runs) in [(30_000, 1), (70_000, 2)] {
            let text = "x".repeat(size);
            BODY.ran(
                runs,
                [echo(size, &text).len(), echo(size, &text).len()],
                [size; 2],
            );
        }
        assert_eq!(echo::stats().store_errors, 2);
    }));
}

#[test]
fn a_byte_budget_goes_by_the_encoded_size() {
    #[versioned_cache(persist, max_memory = "1KiB", helpers)]
    fn text(letter: char) -> String {
        BODY.run(letter.to_string().repeat(400))
    }
    Machine::new().run(step!({
        for runs in [3, 0] {
            BODY.ran(
                runs,
                ['a', 'b', 'c'].map(|letter| text(letter).len()),
                [400; 3],
            );
            assert_eq!((text::stats().entries, text::stats().bytes), (2, 804));
        }
    }));
}
