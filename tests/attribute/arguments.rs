//! Every form of argument is a key: equal ones hit, and others miss.

use std::{
    borrow::Cow,
    ffi::OsStr,
    hash::{Hash, Hasher},
    path::Path,
    sync::Arc,
};

use versioned_cache::versioned_cache;

use crate::runs::{change_version, ran, version};

/// For each type, two values that differ. They go through memory, the store, a version's arguments
/// and `invalidate`.
macro_rules! forms {
    ($($test:ident: $type:ty = $a:expr, $b:expr;)*) => {$(
        #[test]
        fn $test() {
            fn revision(_: $type) -> u64 {
                version()
            }
            #[versioned_cache(version = revision(argument), helpers)]
            fn in_memory(argument: $type) -> String {
                ran(format!("{argument:?}"))
            }
            #[versioned_cache(version = revision(argument), helpers, persist, capacity = 0)]
            fn stored(argument: $type) -> String {
                ran(format!("{argument:?}"))
            }
            #[versioned_cache]
            fn outer() -> String {
                in_memory($a)
            }
            let text = |argument: $type| format!("{argument:?}");
            let (a, b) = (text($a), text($b));
            cached!(outer(), a);
            cached!(in_memory($b), b);
            cached!(stored($a), a);
            cached!(stored($b), b);

            in_memory::invalidate($a).unwrap();
            stored::invalidate($a).unwrap();
            cached!(outer(), a);
            cached!(stored($a), a);
            hit!(in_memory($b), b);
            hit!(stored($b), b);

            change_version();
            cached!(outer(), a);
            cached!(stored($a), a);
        }
    )*};
}

forms! {
    integer: i128 = -1, i128::MAX;
    string: String = "a".to_owned(), "b".to_owned();
    borrowed_text: &str = "a", "b";
    static_text: &'static str = "a", "b";
    borrowed_integer: &u8 = &1, &2;
    bytes: &[u8] = b"ab", b"abc";
    borrowed_array: &[u16; 2] = &[1, 2], &[2, 1];
    path: &Path = Path::new("a/b"), Path::new("ab");
    os_text: &OsStr = OsStr::new("a"), OsStr::new("b");
    cow: Cow<'_, str> = Cow::Borrowed("a"), Cow::Owned("b".into());
    optional_text: Option<&str> = Some(""), None;
    optional_slice: Option<&[u32]> = Some(&[1]), Some(&[]);
    borrowed_option: &Option<String> = &Some(String::new()), &None;
    borrowed_optional_text: &Option<&str> = &Some(""), &None;
    slice_of_texts: &[&str] = &["ab", "c"], &["a", "bc"];
    slice_of_borrowed_integers: &[&u8] = &[&1], &[&2];
    array_of_texts: [&str; 2] = ["ab", "c"], ["a", "bc"];
    vec_of_texts: Vec<&str> = vec!["ab", "c"], vec!["a", "bc"];
    borrowed_array_of_texts: &[&str; 2] = &["ab", "c"], &["a", "bc"];
    borrowed_vec_of_texts: &Vec<&str> = &vec!["ab", "c"], &vec!["a", "bc"];
    float_zeros: f64 = 0.0, -0.0;
    float_nan: f32 = f32::NAN, 1.0;
    borrowed_float: &f64 = &1.0, &2.0;
    optional_float: Option<f64> = Some(0.0), None;
    slice_of_floats: &[f32] = &[1.0, 2.0], &[2.0, 1.0];
    optional_slice_of_floats: Option<&[f32]> = Some(&[]), None;
    boxed_floats: Box<[f64]> = [1.0].into(), [2.0].into();
    matrix: Vec<[f64; 2]> = vec![[1.0, 2.0]], vec![[2.0, 1.0]];
    points: &[(f64, f64)] = &[(1.0, 2.0)], &[(2.0, 1.0)];
}

#[test]
fn a_tuple_may_mix_references_and_floats() {
    #[versioned_cache]
    fn show(owned: (&str, (f64, u8)), borrowed: &(u8, f32)) -> String {
        ran(format!("{owned:?}{borrowed:?}"))
    }
    let text = String::from("a");
    cached!(
        show((&text, (1.0, 2)), &(3, 4.0)),
        r#"("a", (1.0, 2))(3, 4.0)"#
    );
    cached!(
        show((&text, (1.5, 2)), &(3, 4.0)),
        r#"("a", (1.5, 2))(3, 4.0)"#
    );
    cached!(
        show((&text, (1.5, 2)), &(3, 5.0)),
        r#"("a", (1.5, 2))(3, 5.0)"#
    );
}

#[test]
fn shared_and_aliased_types_are_keys() {
    type Name<'a> = &'a str;
    type Metres = f64;
    #[versioned_cache]
    fn show(a: Arc<str>, b: Name<'_>, c: Metres, d: Arc<[f32]>) -> String {
        ran(format!("{a}{b}{c}{d:?}"))
    }
    cached!(show("a".into(), "b", 1.0, [].into()), "ab1[]");
    cached!(show("ab".into(), "", 1.0, [].into()), "ab1[]");
}

#[test]
fn there_may_be_no_arguments_or_many() {
    #[versioned_cache]
    fn none() -> u8 {
        ran(1)
    }
    #[versioned_cache(persist)]
    #[allow(clippy::too_many_arguments)]
    #[rustfmt::skip]
    fn many(a: u8, b: u8, c: u8, d: u8, e: u8, f: u8, g: u8, h: u8, i: u8, j: u8, k: u8, l: u8, m: u8) -> u8 {
        ran(a + b + c + d + e + f + g + h + i + j + k + l + m)
    }
    cached!(none(), 1);
    cached!(many(1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1), 13);
    cached!(many(1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2), 14);
}

#[test]
fn keys_that_hash_alike_stay_apart() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u8);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    #[versioned_cache]
    fn number(key: &Colliding) -> u8 {
        ran(key.0)
    }
    cached!(number(&Colliding(1)), 1);
    cached!(number(&Colliding(2)), 2);
    hit!(number(&Colliding(1)), 1);
}
