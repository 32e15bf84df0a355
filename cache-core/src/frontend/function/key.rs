//! Arguments as keys: hashed and compared while borrowed, and copied only on a miss.

use std::{
    fmt::{self, Display, Write},
    hash::{Hash, Hasher},
};

use smallvec::SmallVec;

pub(super) use super::requirements::Owned;
use super::{equality::Kept, requirements::StoredKey};

/// A borrowed key: a list of views, nested as `(first, (second, ()))`.
pub trait Borrowed: Hash + Copy + Send + Sync {
    /// What it is kept as.
    type Owned: Owned;
    /// Whether it equals a kept key.
    fn matches(&self, owned: &Self::Owned) -> bool;
    /// A copy to keep.
    fn own(&self) -> Self::Owned;
}

impl Borrowed for () {
    type Owned = ();
    #[inline]
    fn matches(&self, (): &()) -> bool {
        true
    }
    fn own(&self) {}
}

impl<A: Borrowed, B: Borrowed> Borrowed for (A, B) {
    type Owned = (Kept<A::Owned>, B::Owned);
    #[inline]
    fn matches(&self, owned: &Self::Owned) -> bool {
        self.0.matches(&owned.0.0) && self.1.matches(&owned.1)
    }
    fn own(&self) -> Self::Owned {
        (Kept(self.0.own()), self.1.own())
    }
}

/// How arguments of one type are kept, or a list of such adapters. It holds no data.
pub trait KeyAdapter: Copy + Send + Sync + 'static {
    /// What the argument is kept as.
    type Owned: Owned;
    /// The only value.
    const IT: Self;

    /// Borrows an argument as part of a key.
    #[inline]
    fn view<T>(self, argument: &T) -> View<'_, Self, T>
    where
        Self: Adapts<T>,
    {
        View(argument, self)
    }

    /// Copies an argument for a version function.
    #[inline]
    fn pass<T>(self, argument: &T) -> T
    where
        Self: Adapts<T>,
    {
        Self::copy(argument)
    }

    /// Fails to compile unless the argument can be stored.
    #[inline]
    fn stored<Impl>(self) -> <Self::Owned as StoredKey<Impl>>::Then<Self>
    where
        Self::Owned: StoredKey<Impl>,
    {
        Self::Owned::then(self)
    }
}

impl KeyAdapter for () {
    type Owned = ();
    const IT: Self = ();
}

impl<A: KeyAdapter, B: KeyAdapter> KeyAdapter for (A, B) {
    type Owned = (Kept<A::Owned>, B::Owned);
    const IT: Self = (A::IT, B::IT);
}

/// An adapter for arguments of type `T`.
pub trait Adapts<T>: KeyAdapter {
    /// Hashes the argument as its kept form hashes.
    fn hash(argument: &T, hasher: &mut impl Hasher);
    /// Whether it equals a kept one.
    fn matches(argument: &T, owned: &Self::Owned) -> bool;
    /// A copy to keep.
    fn own(argument: &T) -> Self::Owned;
    /// A copy to pass on.
    fn copy(argument: &T) -> T;
}

/// One borrowed argument.
pub struct View<'a, K, T>(pub &'a T, pub K);

impl<K: Copy, T> Copy for View<'_, K, T> {}
impl<K: Copy, T> Clone for View<'_, K, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K: Adapts<T>, T> Hash for View<'_, K, T> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        K::hash(self.0, hasher);
    }
}

impl<K: Adapts<T>, T: Sync> Borrowed for View<'_, K, T> {
    type Owned = K::Owned;
    #[inline]
    fn matches(&self, owned: &K::Owned) -> bool {
        K::matches(self.0, owned)
    }
    #[inline]
    fn own(&self) -> K::Owned {
        K::own(self.0)
    }
}

/// A tenant's text. A short one needs no allocation.
pub struct Tenant(SmallVec<[u8; 64]>);

impl Tenant {
    /// The text of `tenant`.
    pub fn of(tenant: &dyn Display) -> Self {
        let mut text = Self(SmallVec::new());
        // Only a faulty `Display` can fail, and then its text so far stands.
        let _ = write!(text, "{tenant}");
        text
    }

    /// The text.
    pub fn text(&self) -> &str {
        str::from_utf8(&self.0).expect("only whole strings were written")
    }
}

impl Write for Tenant {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend_from_slice(text.as_bytes());
        Ok(())
    }
}
