//! What can be done with a type if it has the traits for it: storing, showing, comparing, digesting.
//!
//! The expansion calls a method on `&&&TypeOf<T>`, and the compiler picks the first trait that fits.

use std::{any::Any, fmt::Debug, hash::Hash, marker::PhantomData};

use serde::{Serialize, de::DeserializeOwned};

use super::key::Owned;
use crate::{
    base::{dyn_key::Describe, hashing},
    engine::{Compare, Digest},
    format::codec,
    graph::Encode,
};

/// An argument is shown up to this many characters.
const MAX_SHOWN: usize = 120;

/// Stands for a type.
pub struct TypeOf<T>(pub(super) PhantomData<fn() -> T>);

/// A function for values of some type, or none if the type lacks a trait.
pub struct Capability<F>(pub(super) Option<F>);

/// The same as a type, which can be picked by code that never runs.
pub trait Ability<F> {
    /// The function.
    const IT: Option<F>;
}

pub(super) fn function_of<F, A: Ability<F>>(_: A) -> Option<F> {
    A::IT
}

/// The type lacks a trait, or isn't known yet.
pub struct Unable;
/// It is `Debug`.
pub struct Shown<T>(PhantomData<T>);
/// It is `PartialEq`.
pub struct Equated<T>(PhantomData<T>);
/// It is `Serialize`.
pub struct Digested<T>(PhantomData<T>);

impl<F> Ability<F> for Unable {
    const IT: Option<F> = None;
}

impl<T: DebugList> Ability<Describe> for Shown<T> {
    const IT: Option<Describe> = Some(|list| {
        let mut shown = Vec::new();
        list.get::<T>()?.show(&mut shown);
        in_parentheses(shown)
    });
}

impl<T: Any + PartialEq> Ability<Compare> for Equated<T> {
    #[allow(
        clippy::eq_op,
        reason = "a value with a NaN is unequal to itself, and can't be compared"
    )]
    const IT: Option<Compare> = Some(|old, new| {
        let (old, new) = old.downcast_ref::<T>().zip(new.downcast_ref::<T>())?;
        (old == old || new == new).then(|| old == new)
    });
}

impl<T: Any + Serialize> Ability<Compare> for Digested<T> {
    const IT: Option<Compare> = Some(|old, new| {
        let digest = |value: &dyn Any| codec::unordered_digest(value.downcast_ref::<T>()?);
        Some(digest(old)? == digest(new)?)
    });
}

/// A list of arguments that are all `Debug`.
pub trait DebugList: Owned {
    /// Adds the text of each.
    fn show(&self, shown: &mut Vec<String>);
}

impl DebugList for () {
    fn show(&self, _: &mut Vec<String>) {}
}

impl<A: Owned + Debug, B: DebugList> DebugList for (A, B) {
    fn show(&self, shown: &mut Vec<String>) {
        shown.push(format!("{:?}", self.0));
        self.1.show(shown);
    }
}

fn in_parentheses(mut shown: Vec<String>) -> Option<String> {
    for text in &mut shown {
        if let Some((end, _)) = text.char_indices().nth(MAX_SHOWN) {
            text.replace_range(end.., "…");
        }
    }
    (!shown.is_empty()).then(|| format!("({})", shown.join(", ")))
}

/// For lists of arguments that are `Debug`.
pub trait ByDebug<T> {
    /// How they are shown.
    #[inline]
    fn describer(&self) -> Shown<T> {
        Shown(PhantomData)
    }
}
impl<T: DebugList> ByDebug<T> for &TypeOf<T> {}

/// For `PartialEq`.
pub trait ByEquality<T> {
    /// How an audit compares two values.
    #[inline]
    fn comparer(&self) -> Equated<T> {
        Equated(PhantomData)
    }
}
impl<T: Any + PartialEq> ByEquality<T> for &&TypeOf<T> {}

/// For `Serialize`.
pub trait BySerde<T> {
    /// How an audit compares two values.
    #[inline]
    fn comparer(&self) -> Digested<T> {
        Digested(PhantomData)
    }

    /// How a `cutoff` function's result becomes a version.
    fn digester(&self) -> Capability<Digest>
    where
        T: Any + Serialize,
    {
        Capability(Some(|value| {
            codec::ordered_digest(value.downcast_ref::<T>()?)
        }))
    }

    /// How arguments or a version are stored.
    #[inline]
    fn encoder(&self) -> Capability<Encode>
    where
        T: Owned + Serialize,
    {
        Capability(Some(|key| codec::identify(key.get::<T>()?)))
    }
}
impl<T: Serialize> BySerde<T> for &TypeOf<T> {}

/// For `Deserialize`.
pub trait ByStoredBytes<T> {
    /// Stored arguments, read back.
    fn recover(&self, bytes: &[u8]) -> Option<T>;
}

impl<T: Owned + Serialize + DeserializeOwned> ByStoredBytes<T> for &TypeOf<T> {
    fn recover(&self, bytes: &[u8]) -> Option<T> {
        codec::recover(bytes)
    }
}

/// What `cutoff` asks of a value that isn't `Serialize`.
#[diagnostic::on_unimplemented(
    message = "`cutoff` cannot tell whether two values of type `{Self}` are the same",
    label = "needs `Serialize` or `Hash`",
    note = "derive one of them, or remove `cutoff`"
)]
pub trait Digestible: Any + Hash {}
#[diagnostic::do_not_recommend]
impl<T: Any + Hash> Digestible for T {}

/// The last choice for `cutoff`.
pub trait ByHashing<T> {
    /// How a result becomes a version.
    fn digester(&self) -> Capability<Digest>
    where
        T: Digestible,
    {
        Capability(Some(|value| {
            Some(hashing::stable(value.downcast_ref::<T>()?))
        }))
    }
}
impl<T> ByHashing<T> for TypeOf<T> {}

/// The last choice for the rest: the type can't do it.
#[allow(missing_docs)]
pub trait Incapable<T> {
    #[inline]
    fn describer(&self) -> Unable {
        Unable
    }
    #[inline]
    fn comparer(&self) -> Unable {
        Unable
    }
    #[inline]
    fn encoder(&self) -> Capability<Encode> {
        Capability(None)
    }
    fn recover(&self, _: &[u8]) -> Option<T> {
        None
    }
}
impl<T> Incapable<T> for TypeOf<T> {}
