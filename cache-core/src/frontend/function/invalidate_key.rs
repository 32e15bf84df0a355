//! The value of a `key` expression as `f::invalidate` is given it.
//!
//! No signature can name the type of an expression, so any type is taken. An entry is invalidated
//! by its hash, which makes it matter whether the two types hash alike.

use std::{
    any::type_name,
    hash::{Hash, Hasher},
    marker::PhantomData,
};

use super::{
    float_key::Bits,
    key::{Adapts, Borrowed, View},
};

/// What can be given. The compiler infers `How`, since no type is both `Hash` and floats.
#[diagnostic::on_unimplemented(
    message = "a `{Self}` cannot be the value of a `key`",
    note = "give what the `key` expression evaluates to"
)]
pub trait GivenKey<How> {
    /// Hashes it as a key of its type is hashed.
    fn hash_as_key(&self, hasher: &mut impl Hasher);
}

/// It is `Hash`.
pub enum ByHash {}
/// It is floats.
pub enum AsFloats {}
/// It is a reference to floats.
pub enum AsLentFloats {}

#[diagnostic::do_not_recommend]
impl<T: Hash> GivenKey<ByHash> for T {
    fn hash_as_key(&self, hasher: &mut impl Hasher) {
        self.hash(hasher);
    }
}

#[diagnostic::do_not_recommend]
impl<T: Bits> GivenKey<AsFloats> for T {
    fn hash_as_key(&self, hasher: &mut impl Hasher) {
        self.hash_bits(hasher);
    }
}

#[diagnostic::do_not_recommend]
impl<T: Bits + ?Sized> GivenKey<AsLentFloats> for &T {
    fn hash_as_key(&self, hasher: &mut impl Hasher) {
        T::hash_bits(self, hasher);
    }
}

/// One given value.
pub struct Given<'a, T, How>(&'a T, PhantomData<How>);

/// Borrows a given value as part of a key.
pub fn given<T: GivenKey<How>, How>(value: &T) -> Given<'_, T, How> {
    Given(value, PhantomData)
}

impl<T: GivenKey<How>, How> Hash for Given<'_, T, How> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash_as_key(hasher);
    }
}

/// A list of given values and views, nested as a borrowed key is.
pub trait GivenPart: Hash {
    /// The type that it hashes as.
    type Type;
}

impl GivenPart for () {
    type Type = ();
}

impl<A: GivenPart, B: GivenPart> GivenPart for (A, B) {
    type Type = (A::Type, B::Type);
}

impl<T: GivenKey<How>, How> GivenPart for Given<'_, T, How> {
    type Type = T;
}

impl<K: Adapts<T>, T> GivenPart for View<'_, K, T> {
    type Type = K::Owned;
}

/// Stands for the type that `key` is kept as.
pub fn kept_as<Q: Borrowed>(_key: &Q) -> PhantomData<Q::Owned> {
    PhantomData
}

/// The name of the type that `_probe` would stand for, without calling it.
pub fn key_type<K>(_probe: impl FnOnce() -> PhantomData<K>) -> Option<&'static str> {
    Some(type_name::<K>())
}

/// Whether equal values of the types of these names hash alike. In doubt they don't.
pub(super) fn hash_alike(a: &str, b: &str) -> bool {
    a == b || outline(a) == outline(b)
}

/// The words of a type's name that bear on its hash: not references, pointers or tuples, nor the
/// width of an integer, unless it may be hashed as the bytes of a slice.
fn outline(name: &str) -> Vec<&str> {
    #[derive(PartialEq)]
    enum Within {
        Transparent,
        Option,
        Other,
    }
    let is_in_word = |it: char| it.is_alphanumeric() || "_:'".contains(it);
    let (mut words, mut open, mut before) = (Vec::new(), Vec::new(), "");
    for piece in name.split_inclusive(|it| !is_in_word(it)) {
        let (word, mark) = piece.split_at(piece.trim_end_matches(|it| !is_in_word(it)).len());
        let is_known = ["core::", "alloc::", "std::", "cache_core::"]
            .iter()
            .any(|it| word.starts_with(it));
        let word = word
            .rsplit("::")
            .next()
            .filter(|_| is_known)
            .unwrap_or(word);
        let is_widened = before == "&" || open.last() != Some(&Within::Other);
        let kept = match word {
            "" | "'_" | "Box" | "Arc" | "Rc" | "Cow" | "ByBits" | "Kept" => None,
            _ if before == ";" => None,
            "String" => Some("str"),
            "PathBuf" => Some("Path"),
            "OsString" => Some("OsStr"),
            "Vec" => Some("["),
            _ if is_widened && is_integer(word) => Some("integer"),
            _ => Some(word),
        };
        words.extend(kept);
        match (mark, kept) {
            ("[", _) => {
                words.push(mark);
                open.push(Within::Other);
            }
            ("(", _) | ("<", None) => open.push(Within::Transparent),
            ("<", Some("Option")) => open.push(Within::Option),
            ("<", _) => open.push(Within::Other),
            (")" | "]" | ">", _) if open.pop() != Some(Within::Transparent) => words.push("]"),
            _ => {}
        }
        if mark != " " {
            before = mark;
        }
    }
    words
}

fn is_integer(word: &str) -> bool {
    let width = word.strip_prefix(['i', 'u']);
    width.is_some_and(|width| ["8", "16", "32", "64", "128", "size"].contains(&width))
}

#[cfg(test)]
mod tests {
    use std::{
        borrow::Cow,
        path::{Path, PathBuf},
        sync::Arc,
    };

    use super::*;
    use crate::base::hashing;

    /// What is said of the two types, and whether the two values do hash alike.
    fn compare<A: Hash, B: Hash>(a: A, b: B) -> (bool, bool) {
        let said = hash_alike(type_name::<A>(), type_name::<B>());
        (said, hashing::stable(&a) == hashing::stable(&b))
    }

    #[test]
    fn borrowed_shared_and_wider_forms_hash_alike() {
        let pairs = [
            compare(String::from("a"), "a"),
            compare(Arc::<str>::from("a"), Cow::Borrowed("a")),
            compare(PathBuf::from("a"), Path::new("a")),
            compare((-1_i64, ("a", ())), (-1_i8, "a")),
            compare(Some(1_u128), Some(&1_u8)),
            compare(vec![1_u8], &[1_u8][..]),
            compare(vec![(String::from("a"),)], ["a"]),
            compare(vec![(1_u64,)], [&1_u8]),
        ];
        assert_eq!(pairs, [(true, true); 8]);
    }

    #[test]
    fn types_that_hash_otherwise_are_told_apart() {
        let pairs = [
            compare(PathBuf::from("a"), "a"),
            compare(vec![1_u64], [1_i32]),
            compare(vec![1_u8], [&1_u8]),
            compare(vec![1_u8], [Box::new(1_u8)]),
            compare(Some(1), 1),
            compare((None::<u8>, 1), None::<(u8, u8)>),
            compare("a", b"a"),
        ];
        assert_eq!(pairs, [(false, false); 7]);
    }
}
