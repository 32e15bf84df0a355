//! Tests of the codec alone.

use std::{
    cell::Cell,
    collections::{BTreeMap, VecDeque},
};

use super::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Nested(Vec<Nested>);

#[test]
fn bytes_that_nest_without_end_are_refused_within_a_small_stack() {
    let lists = [
        (Encoding::Postcard, &[1][..], &[0][..], &[][..]),
        (Encoding::MessagePack, &[0x91], &[0x90], &[]),
        (Encoding::Json, b"[", b"[]", b"]"),
    ];
    let check = move || {
        for (encoding, open, empty, close) in lists {
            let nested = |depth| [open.repeat(depth), empty.to_vec(), close.repeat(depth)].concat();
            assert_eq!(
                read(&nested(1), encoding),
                Some(Nested(vec![Nested(vec![])]))
            );
            assert_eq!(read::<Nested>(&nested(1_000_000), encoding), None);
        }
    };
    let thread = std::thread::Builder::new().stack_size(640 << 10);
    thread.spawn(check).unwrap().join().unwrap();
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Variant {
    Unit,
    Newtype(Option<Option<()>>),
    Tuple(i8, i16, i32, i64, i128),
    Struct {
        small: (u8, u16, u32),
        large: (u64, u128),
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Unit;
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Pair(f32, f64);

type Sample = (
    Vec<Variant>,
    BTreeMap<String, (Unit, Pair)>,
    Vec<Vec<u8>>,
    bool,
    char,
    std::ffi::CString,
);

/// Has something for every method of `Serializer`.
fn sample() -> (Sample, Nested) {
    let variants = vec![
        Variant::Unit,
        Variant::Newtype(Some(None)),
        Variant::Newtype(Some(Some(()))),
        Variant::Tuple(-1, -2, -3, -4, i128::MIN),
        Variant::Struct {
            small: (1, 2, 3),
            large: (4, u128::MAX),
        },
    ];
    let map = [("é".repeat(200), (Unit, Pair(0.5, -0.1)))].into();
    let bytes = [0, 3, 5000].map(|length| (0..length).map(|it: u32| (it * 7) as u8).collect());
    (
        (variants, map, bytes.into(), true, 'é', c"bytes".into()),
        Nested(vec![]),
    )
}

#[test]
fn bytes_and_digest_are_those_of_the_first_release() {
    let mut encoded = encode(&sample(), COMPACT).unwrap();
    assert_eq!(encoded.bytes, postcard::to_allocvec(&sample()).unwrap());
    assert_eq!(encoded.digest.emitted, 0x6a77_3c93_9a50_7d27);
    encoded.digest.extra = Extra::from_bytes(&[]);
    assert_eq!(decode(&encoded), Some(sample()));
}

#[test]
fn bytes_in_bulk_are_the_same_as_one_by_one() {
    let bytes: Vec<u8> = (0..=255).cycle().take(5000).collect();
    let one_by_one = encode(&VecDeque::from(bytes.clone()), COMPACT).unwrap();
    let in_bulk = encode(&bytes, COMPACT).unwrap();
    assert_eq!(decode(&in_bulk), Some(VecDeque::from(bytes.clone())));
    assert_eq!(decode(&one_by_one), Some(bytes));
    assert_eq!(
        read::<Vec<u8>>(&in_bulk.bytes[..5001], Encoding::Postcard),
        None
    );
}

thread_local! {
    /// How often a `Counted` was serialized and deserialized.
    static COUNTS: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
}

#[derive(Debug, PartialEq)]
struct Counted;

impl Serialize for Counted {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        COUNTS.with(|counts| counts.update(|(written, read)| (written + 1, read)));
        to.serialize_unit()
    }
}

impl<'de> Deserialize<'de> for Counted {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        COUNTS.with(|counts| counts.update(|(written, read)| (written, read + 1)));
        <()>::deserialize(from).map(|()| Self)
    }
}

#[test]
fn only_the_build_and_type_that_wrote_a_value_skip_the_check() {
    let mut encoded = encode(&(Counted, 2_u32), COMPACT).unwrap();
    assert_eq!(decode::<(Counted, i32)>(&encoded), None);
    for checks in [0, 1] {
        COUNTS.take();
        assert_eq!(decode(&encoded), Some((Counted, 2_u32)));
        assert_eq!(COUNTS.take(), (checks, 1));
        encoded.digest.extra.reader += 2;
    }
}

#[test]
fn a_large_value_is_tried_only_if_it_shows_a_new_part_of_its_type() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Part {
        Plain(u8),
        Any(Vec<Option<serde_json::Value>>),
    }
    let any = || Part::Any(vec![Some(1.into())]);
    for (size, part, encoding, is_tried) in [
        (5000, Part::Plain(1), Encoding::Postcard, true),
        (6000, Part::Plain(2), Encoding::Postcard, false),
        (1000, Part::Plain(2), Encoding::Postcard, true),
        (5000, Part::Any(vec![]), Encoding::Postcard, true),
        (5000, Part::Any(vec![None]), Encoding::Postcard, true),
        (5000, Part::Any(vec![None, None]), Encoding::Postcard, false),
        (5000, any(), Encoding::MessagePack, true),
        (5000, any(), Encoding::MessagePack, true),
    ] {
        let value = (Counted, "x".repeat(size), part);
        COUNTS.take();
        let encoded = encode(&value, COMPACT).unwrap();
        assert_eq!(
            (encoded.encoding, COUNTS.take().1 > 0),
            (encoding, is_tried)
        );
        assert_eq!(decode(&encoded), Some(value));
    }
}

#[test]
fn a_record_of_the_first_release_is_refused_if_a_field_may_be_new() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sparse {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        note: Option<u8>,
        #[serde(default)]
        rest: Flat,
    }
    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        all: BTreeMap<String, u8>,
    }
    for (note, is_served) in [(Some(1), true), (None, false)] {
        let value = Sparse {
            note,
            rest: Flat::default(),
        };
        let mut encoded = encode(&value, COMPACT).unwrap();
        encoded.digest.extra = Extra::default();
        assert_eq!(decode_item(&encoded).as_ref(), Some(&value));
        assert_eq!(decode(&encoded), is_served.then_some(value));
    }
}

#[test]
fn only_the_ordered_digest_tells_orders_apart() {
    let (first, second) = (vec![vec![1, 2], vec![3]], vec![vec![3], vec![2, 1]]);
    assert_eq!(unordered_digest(&first), unordered_digest(&second));
    assert_ne!(ordered_digest(&first), ordered_digest(&second));
    assert_ne!(ordered_digest(&b"ab"[..]), ordered_digest(&b"ba"[..]));

    let values = [
        "[[1,2],[3]]",
        "[[1],[2,3]]",
        "[1,2,3]",
        "[[],[]]",
        "[[[]]]",
        r#"["ab","c"]"#,
        r#"["a","bc"]"#,
        r#"{"a":1,"b":2}"#,
        r#"{"a":2,"b":1}"#,
        "1",
        "1.0",
        "null",
        "[]",
        "{}",
    ];
    let values = values.map(|text| serde_json::from_str::<serde_json::Value>(text).unwrap());
    for digest in [ordered_digest, unordered_digest] {
        let digests = values.iter().map(|value| digest(value).unwrap());
        assert_eq!(
            digests.collect::<std::collections::BTreeSet<_>>().len(),
            values.len()
        );
    }
}
