//! Which results are cached, told by the declared return type.

use std::marker::PhantomData;

use super::{requirements::Cacheable, type_witness::absent};

/// The types of a [`Shape`], without its bounds.
///
/// What lives across an `.await` may ask only for this. The compiler forgets lifetimes when it checks
/// that a future is `Send`, and then can't prove that a `&'static str` or `Arc<dyn T>` is `'static`.
pub trait Types {
    /// What the function returns.
    type Result;
    /// What is cached of that.
    type Value;
}

/// How results of a function map to cached values.
pub trait Shape: Copy + Types<Value: Clone + Send + Sync + 'static> {
    /// The value, if this is a result to cache.
    fn value(result: &Self::Result) -> Option<&Self::Value>;
    /// The result again.
    fn result(value: Self::Value) -> Self::Result;
    /// The result that is an answer but isn't cached, if there is one.
    fn absent() -> Option<Self::Result> {
        None
    }
    /// Whether `stale_if_error` applies.
    fn is_error(_: &Self::Result) -> bool {
        false
    }
}

macro_rules! shapes {
    ($($(#[$doc:meta])* $name:ident<$($t:ident),*>: $result:ty => $value:ty { $($items:item)* })*) => {$(
        $(#[$doc])*
        pub struct $name<$($t),*>(PhantomData<fn() -> $result>);

        impl<$($t),*> Copy for $name<$($t),*> {}
        impl<$($t),*> Clone for $name<$($t),*> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<$($t),*> Types for $name<$($t),*> {
            type Result = $result;
            type Value = $value;
        }

        impl<$($t),*> Shape for $name<$($t),*> where $value: Clone + Send + Sync + 'static {
            $(#[inline] $items)*
        }
    )*};
}

shapes! {
    /// Every result is cached.
    Whole<T>: T => T {
        fn value(result: &T) -> Option<&T> { Some(result) }
        fn result(value: T) -> T { value }
    }
    /// Only `Some` is.
    SomeOnly<T>: Option<T> => T {
        fn value(result: &Option<T>) -> Option<&T> { result.as_ref() }
        fn result(value: T) -> Option<T> { Some(value) }
        fn absent() -> Option<Option<T>> { Some(None) }
    }
    /// Only `Ok` is.
    OkOnly<T, E>: Result<T, E> => T {
        fn value(result: &Result<T, E>) -> Option<&T> { result.as_ref().ok() }
        fn result(value: T) -> Result<T, E> { Ok(value) }
        fn is_error(result: &Result<T, E>) -> bool { result.is_err() }
    }
    /// `Ok` and `Err` are.
    OkAndErr<T, E>: Result<T, E> => Result<T, E> {
        fn value(result: &Result<T, E>) -> Option<&Result<T, E>> { Some(result) }
        fn result(value: Result<T, E>) -> Result<T, E> { value }
        fn is_error(result: &Result<T, E>) -> bool { result.is_err() }
    }
}

/// Stands for a return type with `cache_none` and `cache_err`, so that `(&&Returns::IT).shape()`
/// picks its shape.
pub struct Returns<R, const NONE: bool, const ERR: bool>(PhantomData<fn() -> R>);

impl<R, const NONE: bool, const ERR: bool> Returns<R, NONE, ERR> {
    /// The only value.
    pub const IT: Self = Self(PhantomData);

    /// The shape of a type that isn't known yet, and so can't be an `Option` or a `Result`.
    pub fn opaque(&self) -> Whole<R> {
        Whole(PhantomData)
    }

    /// Lets a call that is never made settle the type.
    pub fn by_call(&self, _: R) -> ! {
        absent()
    }

    /// The same for an async function.
    pub fn by_call_async(&self, _: impl Future<Output = R>) -> ! {
        absent()
    }
}

/// The last choice: any type.
pub trait AnyReturn<R> {
    /// Its shape.
    #[inline]
    fn shape(&self) -> Whole<R> {
        Whole(PhantomData)
    }
}
impl<R, const NONE: bool, const ERR: bool> AnyReturn<R> for Returns<R, NONE, ERR> {}

/// The first choice: an `Option` or `Result`.
pub trait SpecialReturn {
    /// Its shape.
    type Shape;
    /// Its shape.
    fn shape(&self) -> Self::Shape;
}

macro_rules! special {
    ($([$($generics:tt)*] $returns:ty => $name:ident<$($arguments:ty),*>;)*) => {$(
        impl<$($generics)*> SpecialReturn for &$returns {
            type Shape = $name<$($arguments),*>;
            #[inline]
            fn shape(&self) -> Self::Shape {
                $name(PhantomData)
            }
        }
    )*};
}

special! {
    [T, const ERR: bool] Returns<Option<T>, false, ERR> => SomeOnly<T>;
    [T, E, const NONE: bool] Returns<Result<T, E>, NONE, false> => OkOnly<T, E>;
    [T, E, const NONE: bool] Returns<Result<T, E>, NONE, true> => OkAndErr<T, E>;
}

/// Fails to compile unless values of this shape can be cached.
#[inline]
pub fn cacheable<S: Types<Value = V>, V: Cacheable<Impl>, Impl>(shape: S) -> V::Then<S> {
    V::then(shape)
}
