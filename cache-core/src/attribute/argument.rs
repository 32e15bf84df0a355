//! Picks how to keep an argument, by its type.

use std::{borrow::Cow, marker::PhantomData};

use super::{
    bits::Bits,
    keeping::{
        Cloned, Floats, InCow, InOption, InSlice, InVec, Lendable, Lent, LentFloats, LentTwice,
    },
    key::{Keeping, Owned},
};

/// Stands for an argument's type, so that `(&&&&&Argument::of(&x)).keeping()` picks how to keep it.
pub struct Argument<T>(PhantomData<T>);

impl<T> Argument<T> {
    /// For the type of `argument`.
    #[inline]
    pub fn of(_: &T) -> Self {
        Self(PhantomData)
    }
}

/// A type that can be in a key by value.
#[diagnostic::on_unimplemented(
    message = "an argument of type `{Self}` cannot be part of a cache key",
    label = "needs `Hash + Eq + Clone + Send + Sync`",
    note = "derive those, or leave it out with `skip(..)`, or name what identifies it with `key = ..`"
)]
pub trait KeyByValue {
    /// How it is kept.
    type Keeping: Keeping;
}
#[diagnostic::do_not_recommend]
impl<T: Owned> KeyByValue for T {
    type Keeping = Cloned<T>;
}

/// A type that can be in a key by reference.
#[diagnostic::on_unimplemented(
    message = "an argument of type `&{Self}` cannot be part of a cache key",
    label = "needs `Hash + Eq + Send + Sync`, and `Clone` or `ToOwned`",
    note = "derive those, or leave it out with `skip(..)` or `handle(..)`, or name what identifies it with `key = ..`"
)]
pub trait KeyByReference {
    /// How it is kept.
    type Keeping: Keeping;
}
#[diagnostic::do_not_recommend]
impl<U: Lendable + ?Sized> KeyByReference for U {
    type Keeping = Lent<U>;
}

/// The last choice: any value.
pub trait AnyArgument<T> {
    /// How it is kept.
    #[inline]
    fn keeping(&self) -> T::Keeping
    where
        T: KeyByValue,
    {
        Keeping::IT
    }
}
impl<T> AnyArgument<T> for Argument<T> {}

/// Before that: any reference.
pub trait BorrowedArgument<U: ?Sized> {
    /// How it is kept.
    #[inline]
    fn keeping(&self) -> U::Keeping
    where
        U: KeyByReference,
    {
        Keeping::IT
    }
}
impl<U: ?Sized> BorrowedArgument<U> for &Argument<&U> {}

/// Before that: references within other types.
pub trait SpecialArgument {
    /// How it is kept.
    type Keeping: Keeping;
    /// How it is kept.
    #[inline]
    fn keeping(&self) -> Self::Keeping {
        Keeping::IT
    }
}

impl<T: Special> SpecialArgument for &&Argument<T> {
    type Keeping = T::Keeping;
}

/// A type with a way of its own to be kept.
pub trait Special {
    /// That way.
    type Keeping: Keeping;
}

macro_rules! special {
    ($([$($generics:tt)*] $argument:ty => $keeping:ty;)*) => {$(
        impl<$($generics)*> Special for $argument {
            type Keeping = $keeping;
        }
    )*};
}

special! {
    [U: Lendable + ?Sized] &&U => LentTwice<U>;
    [U: Lendable + ?Sized] Cow<'_, U> => InCow<U>;
    [U: Lendable + ?Sized] Option<&U> => InOption<U>;
    [U: Lendable + ?Sized] &[&U] => InSlice<U>;
    [U: Lendable + ?Sized] Vec<&U> => InVec<U>;
}

/// The first choice: floats, and what holds only floats.
pub trait FloatArgument {
    /// How it is kept.
    type Keeping: Keeping;
    /// How it is kept.
    #[inline]
    fn keeping(&self) -> Self::Keeping {
        Keeping::IT
    }
}

impl<T: Bits + Clone> FloatArgument for &&&&Argument<T> {
    type Keeping = Floats<T>;
}

impl<U: Bits + ToOwned<Owned: Bits + Clone> + ?Sized> FloatArgument for &&&Argument<&U> {
    type Keeping = LentFloats<U>;
}
