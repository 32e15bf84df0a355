//! Handles: clones of pools and clients, kept so that a version can be read again.

use std::{borrow::Borrow, marker::PhantomData};

use super::requirements::Keepable;

/// Stands for a handle's type, so that `(&&Handle::of(&x)).keeper()` picks how to clone it.
pub struct Handle<T>(PhantomData<fn() -> T>);

impl<T> Handle<T> {
    /// For the type of `handle`.
    pub fn of(_: &T) -> Self {
        Self(PhantomData)
    }
}

/// A handle that was passed by value.
#[derive(Clone)]
pub struct KeptValue<K>(K);

impl<K: Clone> KeptValue<K> {
    /// The parameter again.
    pub fn lend(&self) -> K {
        self.0.clone()
    }

    /// The same, once.
    #[inline]
    pub fn pass(self) -> K {
        self.0
    }
}

/// A handle that was passed by reference.
pub struct KeptReference<K, U: ?Sized>(K, PhantomData<fn(&U)>);

impl<K: Clone, U: ?Sized> Clone for KeptReference<K, U> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<K: Borrow<U>, U: ?Sized> KeptReference<K, U> {
    /// The parameter again.
    pub fn lend(&self) -> &U {
        self.0.borrow()
    }

    /// The same, once.
    pub fn pass(&self) -> &U {
        self.lend()
    }
}

/// Keeps handles that are passed by value.
pub struct ByValue;

impl ByValue {
    /// Clones one.
    #[inline]
    pub fn keep<T: Clone>(self, handle: &T) -> KeptValue<T> {
        KeptValue(handle.clone())
    }
}

/// Keeps handles that are passed by reference.
pub struct ByReference;

impl ByReference {
    /// Clones what one points to.
    pub fn keep<U: ToOwned + ?Sized>(self, handle: &&U) -> KeptReference<U::Owned, U> {
        KeptReference(U::to_owned(handle), PhantomData)
    }
}

/// The last choice: any value.
pub trait AnyHandle<T> {
    /// How it is kept.
    #[inline]
    fn keeper<Impl>(&self) -> T::Then<ByValue>
    where
        T: Keepable<Impl>,
    {
        T::then(ByValue)
    }
}
impl<T> AnyHandle<T> for Handle<T> {}

/// The first choice: a reference.
pub trait BorrowedHandle<U: ?Sized> {
    /// How it is kept.
    fn keeper<Impl>(&self) -> U::Then<ByReference>
    where
        U: Keepable<Impl>,
    {
        U::then(ByReference)
    }
}
impl<U: ?Sized> BorrowedHandle<U> for &Handle<&U> {}
