//! Handles: clones of pools and clients, kept so that a version can be read again.

use std::{borrow::Borrow, marker::PhantomData};

use super::requirements::Keepable;
use crate::graph::KeptHandle;

/// Stands for a handle's type, so that `(&&Handle::of(&x)).keeper()` picks how to clone it.
pub struct Handle<T>(PhantomData<fn() -> T>);

impl<T> Handle<T> {
    /// For the type of `handle`.
    pub fn of(_: &T) -> Self {
        Self(PhantomData)
    }
}

/// Keeps handles that are passed by value.
pub struct ByValue<T>(PhantomData<fn() -> T>);

/// Keeps handles that are passed by reference.
pub struct ByReference<U: ?Sized>(PhantomData<fn(&U)>);

impl<T> Copy for ByValue<T> {}
impl<T> Clone for ByValue<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<U: ?Sized> Copy for ByReference<U> {}
impl<U: ?Sized> Clone for ByReference<U> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Clone + Send + Sync + 'static> ByValue<T> {
    /// Clones the skipped parameter or handle with this number.
    pub fn keep(self, handle: &T, number: u8) -> KeptHandle {
        KeptHandle::new(handle.clone(), number)
    }

    /// The parameter again.
    pub fn lend(self, kept: &KeptHandle) -> T {
        kept.get::<T>().clone()
    }

    /// A copy for a version function, so that the body keeps its own.
    #[inline]
    pub fn pass(self, handle: &T) -> T {
        handle.clone()
    }
}

impl<U: Sync + ?Sized + 'static> ByValue<&'static U> {
    /// Keeps the reference itself, so what it points to needn't be `Clone`.
    pub fn keep_static(self, handle: &&'static U, _: u8) -> KeptHandle {
        KeptHandle::of_static(*handle)
    }
}

impl<U: ToOwned<Owned: Clone + Send + Sync + 'static> + ?Sized> ByReference<U> {
    /// Clones what the skipped parameter or handle with this number points to.
    pub fn keep(self, handle: &&U, number: u8) -> KeptHandle {
        KeptHandle::new(U::to_owned(handle), number)
    }

    /// The parameter again.
    pub fn lend(self, kept: &KeptHandle) -> &U {
        kept.get::<U::Owned>().borrow()
    }

    /// The reference again.
    #[inline]
    pub fn pass<'a>(self, handle: &&'a U) -> &'a U {
        handle
    }
}

/// The last choice: any value.
pub trait AnyHandle<T> {
    /// How it is kept.
    #[inline]
    fn keeper<Impl>(&self) -> T::Then<ByValue<T>>
    where
        T: Keepable<Impl>,
    {
        T::then(ByValue(PhantomData))
    }
}
impl<T> AnyHandle<T> for Handle<T> {}

/// The first choice: a reference.
pub trait BorrowedHandle<U: ?Sized> {
    /// How it is kept.
    fn keeper<Impl>(&self) -> U::Then<ByReference<U>>
    where
        U: Keepable<Impl>,
    {
        U::then(ByReference(PhantomData))
    }
}
impl<U: ?Sized> BorrowedHandle<U> for &Handle<&U> {}
