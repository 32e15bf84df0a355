//! Picks how to keep an argument, by its type.

use std::{borrow::Cow, marker::PhantomData};

use super::{
    bits::{Bits, LendableBits},
    keeping::{
        Cloned, Floats, InArray, InCow, InLentArray, InLentOption, InLentVec, InOption, InSlice,
        InVec, Lent, LentFloats, LentTwice, OptionalFloats,
    },
    key::Keeping,
    requirements::{KeyByReference, KeyByValue, Lendable},
};

/// Stands for an argument's type, so that `(&&&&&Argument::of(&x)).keeping()` picks how to keep it.
pub struct Argument<T>(PhantomData<fn() -> T>);

impl<T> Argument<T> {
    /// For the type of `argument`.
    #[inline]
    pub fn of(_: &T) -> Self {
        Self(PhantomData)
    }
}

/// The last choice: any value.
pub trait AnyArgument<T> {
    /// How it is kept.
    #[inline]
    fn keeping<Impl>(&self) -> T::Then<Cloned<T>>
    where
        T: KeyByValue<Impl>,
    {
        T::then(Cloned(PhantomData))
    }
}
impl<T> AnyArgument<T> for Argument<T> {}

/// Before that: any reference.
pub trait BorrowedArgument<U: ?Sized> {
    /// How it is kept.
    #[inline]
    fn keeping<Impl>(&self) -> U::Then<Lent<U>>
    where
        U: KeyByReference<Impl>,
    {
        U::then(Lent(PhantomData))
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
    [U: Lendable + ?Sized] &Option<&U> => InLentOption<U>;
    [U: Lendable + ?Sized, const N: usize] [&U; N] => InArray<U, N>;
    [U: Lendable + ?Sized] &[&U] => InSlice<U>;
    [U: Lendable + ?Sized, const N: usize] &[&U; N] => InLentArray<U, N>;
    [U: Lendable + ?Sized] &Vec<&U> => InLentVec<U>;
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

impl<U: LendableBits + ?Sized> FloatArgument for &&&Argument<&U> {
    type Keeping = LentFloats<U>;
}

impl<U: LendableBits + ?Sized> FloatArgument for &&&Argument<Option<&U>> {
    type Keeping = OptionalFloats<U>;
}
