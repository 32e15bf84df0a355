//! Picks how to keep an argument, by its type.

use std::{borrow::Cow, marker::PhantomData};

use super::{
    float_key::{Bits, LendableBits},
    key::KeyAdapter,
    key_adapter::{
        Cloned, Floats, InArray, InCow, InLentArray, InLentOption, InLentVec, InOption, InSlice,
        InVec, Lent, LentFloats, LentTwice, OptionalFloats,
    },
    requirements::{KeyByReference, KeyByValue, Lendable},
};

/// Stands for an argument's type, so that `(&&&&&Argument::of(&x)).adapter()` picks how to keep it.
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
    fn adapter<Impl>(&self) -> T::Then<Cloned<T>>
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
    fn adapter<Impl>(&self) -> U::Then<Lent<U>>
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
    type Adapter: KeyAdapter;
    /// How it is kept.
    #[inline]
    fn adapter(&self) -> Self::Adapter {
        KeyAdapter::IT
    }
}

impl<T: Special> SpecialArgument for &&Argument<T> {
    type Adapter = T::Adapter;
}

/// A type with a way of its own to be kept.
pub trait Special {
    /// That way.
    type Adapter: KeyAdapter;
}

macro_rules! special {
    ($([$($generics:tt)*] $argument:ty => $adapter:ty;)*) => {$(
        impl<$($generics)*> Special for $argument {
            type Adapter = $adapter;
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
    type Adapter: KeyAdapter;
    /// How it is kept.
    #[inline]
    fn adapter(&self) -> Self::Adapter {
        KeyAdapter::IT
    }
}

impl<T: Bits + Clone> FloatArgument for &&&&Argument<T> {
    type Adapter = Floats<T>;
}

impl<U: LendableBits + ?Sized> FloatArgument for &&&Argument<&U> {
    type Adapter = LentFloats<U>;
}

impl<U: LendableBits + ?Sized> FloatArgument for &&&Argument<Option<&U>> {
    type Adapter = OptionalFloats<U>;
}
