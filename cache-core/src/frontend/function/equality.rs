//! When two arguments are the same key.
//!
//! That is `==`, except for paths: `Path` calls `file/` and `file` equal, and the file system doesn't.

use std::{
    any::TypeId,
    borrow::Cow,
    fmt,
    hash::{Hash, Hasher},
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A kept argument. It hashes and serializes as the argument does.
#[derive(Clone)]
pub struct Kept<T>(pub T);

#[inline(always)]
pub(super) fn same<T: Eq + ?Sized + 'static>(a: &T, b: &T) -> bool {
    macro_rules! by_bytes {
        ($($type:ty: |$it:ident| $paths:expr;)*) => {$(
            if let (Some(a), Some(b)) = (cast::<T, $type>(a), cast::<T, $type>(b)) {
                #[allow(clippy::needless_lifetimes, clippy::ptr_arg, reason = "one signature serves all the types")]
                fn bytes<'a>($it: &'a $type) -> impl Iterator<Item = &'a std::ffi::OsStr> {
                    $paths.into_iter().map(|path| AsRef::<Path>::as_ref(path).as_os_str())
                }
                return bytes(a).eq(bytes(b));
            }
        )*};
    }
    // Most keys are numbers or text, and a debug build would try each type in turn.
    if size_of::<&T>() > size_of::<usize>() || std::mem::needs_drop::<T>() {
        by_bytes! {
            Path: |it| [it];
            PathBuf: |it| [it];
            Box<Path>: |it| [it];
            Arc<Path>: |it| [it];
            Arc<PathBuf>: |it| [&**it];
            Cow<'static, Path>: |it| [it];
            Option<PathBuf>: |it| it;
            [PathBuf]: |it| it;
            Vec<PathBuf>: |it| it;
            Vec<(PathBuf,)>: |it| it.iter().map(|item| &item.0);
        }
    }
    a == b
}

#[inline]
pub(super) fn all_same<'a, T: Eq + ?Sized + 'static>(
    a: impl ExactSizeIterator<Item = &'a T>,
    b: impl ExactSizeIterator<Item = &'a T>,
) -> bool {
    a.len() == b.len() && a.zip(b).all(|(a, b)| same(a, b))
}

/// Like `Any::downcast_ref`, for types that may have no size.
#[inline(always)]
fn cast<T: ?Sized + 'static, U: ?Sized + 'static>(value: &T) -> Option<&U> {
    if TypeId::of::<T>() != TypeId::of::<U>() {
        return None;
    }
    // SAFETY: the two types are one.
    Some(unsafe { std::mem::transmute_copy::<&T, &U>(&value) })
}

impl<T: Eq + 'static> Eq for Kept<T> {}
impl<T: Eq + 'static> PartialEq for Kept<T> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        same(&self.0, &other.0)
    }
}

impl<T: Hash> Hash for Kept<T> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl<T: fmt::Debug> fmt::Debug for Kept<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<T: Serialize> Serialize for Kept<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Kept<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self)
    }
}
