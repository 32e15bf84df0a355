//! Keys and versions with their types erased, so that the engine is compiled only once.

use std::any::Any;

/// An owned key, version or list of arguments.
pub trait DynKey: Any + Send + Sync {
    /// Whether `other` is of this type, and equal.
    fn same(&self, other: &dyn DynKey) -> bool;
}

impl<T: Eq + Any + Send + Sync> DynKey for T {
    fn same(&self, other: &dyn DynKey) -> bool {
        other.get() == Some(self)
    }
}

impl dyn DynKey {
    #[inline]
    /// The value, if it is of this type.
    pub fn get<T: Any>(&self) -> Option<&T> {
        (self as &dyn Any).downcast_ref()
    }
}

/// Tells whether an owned key is the one sought, which may itself be borrowed.
pub(crate) type Matcher<'a> = &'a (dyn Fn(&dyn DynKey) -> bool + Sync);

/// Shows an erased list of arguments.
pub type Describe = fn(&dyn DynKey) -> Option<String>;
