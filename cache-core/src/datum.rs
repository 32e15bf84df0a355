//! Keys and versions with their types erased, so that the engine is compiled only once.

use std::any::Any;

/// An owned key, version or list of arguments.
pub(crate) trait Datum: Any + Send + Sync {
    /// Whether `other` is of this type, and equal.
    fn same(&self, other: &dyn Datum) -> bool;
}

impl<T: Eq + Any + Send + Sync> Datum for T {
    fn same(&self, other: &dyn Datum) -> bool {
        other.get() == Some(self)
    }
}

impl dyn Datum {
    #[inline]
    pub(crate) fn get<T: Any>(&self) -> Option<&T> {
        (self as &dyn Any).downcast_ref()
    }
}

/// Tells whether an owned key is the one sought, which may itself be borrowed.
pub(crate) type Matcher<'a> = &'a dyn Fn(&dyn Datum) -> bool;
