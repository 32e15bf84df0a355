//! Handles: clones of pools and clients, kept so that a version can be read again.

use std::{borrow::Borrow, marker::PhantomData};

/// Stands for a handle's type, so that `(&&Handle::of(&x)).keep(&x)` picks how to clone it.
pub struct Handle<T>(PhantomData<T>);

impl<T> Handle<T> {
    /// For the type of `handle`.
    pub fn of(_: &T) -> Self {
        Self(PhantomData)
    }
}

/// What can be kept as a handle.
#[diagnostic::on_unimplemented(
    message = "a handle of type `{Self}` cannot be kept",
    label = "needs `Clone + Send + Sync + 'static`",
    note = "put it in an `Arc`, or use `skip(..)` in place of `handle(..)`"
)]
pub trait Keepable {
    /// The clone.
    type Kept: Clone + Send + Sync + 'static;
    /// Clones it.
    fn keep(&self) -> Self::Kept;
}

#[diagnostic::do_not_recommend]
impl<U: ToOwned<Owned: Clone + Send + Sync + 'static> + ?Sized> Keepable for U {
    type Kept = U::Owned;
    fn keep(&self) -> U::Owned {
        self.to_owned()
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
}

/// The last choice: any value.
pub trait AnyHandle<T> {
    /// Clones it.
    fn keep_handle(&self, handle: &T) -> KeptValue<T::Kept>
    where
        T: Keepable,
    {
        KeptValue(handle.keep())
    }
}
impl<T> AnyHandle<T> for Handle<T> {}

/// The first choice: a reference.
pub trait BorrowedHandle<U: ?Sized> {
    /// Clones what it points to.
    fn keep_handle(&self, handle: &&U) -> KeptReference<U::Kept, U>
    where
        U: Keepable,
    {
        KeptReference(U::keep(handle), PhantomData)
    }
}
impl<U: ?Sized> BorrowedHandle<U> for &Handle<&U> {}
