//! What the attribute asks of types, and what the compiler says if one falls short.
//!
//! Each requirement is a gate that the expansion passes a value through. Where it isn't met the
//! value's type is unknown, so nothing that uses the value gives a second error. That takes two
//! impls: of a lone one the compiler would use the types even though its bounds fail.

use std::hash::Hash;

use serde::Serialize;

/// What a key is kept as.
pub trait Owned: Hash + Eq + Clone + Send + Sync + 'static {}
impl<T: Hash + Eq + Clone + Send + Sync + 'static> Owned for T {}

/// What a reference in a key can point to.
pub trait Lendable: ToOwned<Owned: Owned> + Hash + Eq + Sync + 'static {}
impl<U: ToOwned<Owned: Owned> + Hash + Eq + Sync + ?Sized + 'static> Lendable for U {}

/// Marks the impl for types that meet a requirement. The compiler infers it.
pub enum Met {}
/// Marks the impl that never applies.
pub enum Unmet {}
/// No type is this.
pub trait Impossible {}

macro_rules! requirements {
    ($($(#[$attribute:meta])* $name:ident: [$($bound:tt)*];)*) => {$(
        $(#[$attribute])*
        pub trait $name<Impl> {
            /// `X`, if the requirement is met.
            type Then<X>;
            /// Lets `x` through.
            fn then<X>(x: X) -> Self::Then<X>;
        }
        requirements!(@ $name<Met>: [$($bound)*]);
        requirements!(@ $name<Unmet>: [Impossible]);
    )*};
    (@ $name:ident<$which:ty>: [$($bound:tt)*]) => {
        #[diagnostic::do_not_recommend]
        impl<T: $($bound)*> $name<$which> for T {
            type Then<X> = X;
            #[inline]
            fn then<X>(x: X) -> X {
                x
            }
        }
    };
}

requirements! {
    /// A type that can be in a key by value.
    #[diagnostic::on_unimplemented(
        message = "an argument of type `{Self}` cannot be part of a key",
        label = "needs `Hash + Eq + Clone + Send + Sync`",
        note = "derive those, or name what identifies the argument with `key = ..`",
        note = "in place of a `HashMap` or `HashSet`, take a `BTreeMap` or `BTreeSet`; in place of `impl AsRef<Path>`, take a `&Path`",
        note = "a pool or client that always reaches the same data goes in `handle(..)`; if a version needs a field of a handle, as in `f(&self.pool)`, move that call into a method and write `version = self.revision()`"
    )]
    KeyByValue: [Owned];

    /// A type that can be in a key by reference.
    #[diagnostic::on_unimplemented(
        message = "an argument of type `&{Self}` cannot be part of a key",
        label = "needs `Hash + Eq + Send + Sync`, and `Clone` or `ToOwned`",
        note = "derive those, or name what identifies the argument with `key = ..`",
        note = "in place of a `HashMap` or `HashSet`, take a `BTreeMap` or `BTreeSet`; in place of `impl AsRef<Path>`, take a `&Path`",
        note = "a pool or client that always reaches the same data goes in `handle(..)`; if a version needs a field of a handle, as in `f(&self.pool)`, move that call into a method and write `version = self.revision()`"
    )]
    KeyByReference: [Lendable + ?Sized];

    /// What can be cached.
    #[diagnostic::on_unimplemented(
        message = "a value of type `{Self}` cannot be cached",
        label = "needs `Clone + Send + Sync + 'static`",
        note = "derive `Clone`, or return it in an `Arc`"
    )]
    Cacheable: [Clone + Send + Sync + 'static];

    /// What can be kept as a handle.
    #[diagnostic::on_unimplemented(
        message = "a handle of type `{Self}` cannot be kept",
        label = "needs `Clone + Send + Sync + 'static`",
        note = "derive `Clone`, or put it in an `Arc`"
    )]
    Keepable: [ToOwned<Owned: Clone + Send + Sync + 'static> + ?Sized];

    /// What a version function can give.
    #[diagnostic::on_unimplemented(
        message = "a version of type `{Self}` cannot be compared and kept",
        label = "needs `Hash + Eq + Clone + Send + Sync + 'static`",
        note = "if the version function is async or can fail, end the call with `.await`, `?` or both"
    )]
    VersionValue: [Owned];

    /// What `persist` can keep as an argument or version.
    #[diagnostic::on_unimplemented(
        message = "`persist` cannot store an argument or version of type `{Self}`",
        label = "needs `Serialize`",
        note = "add `#[derive(serde::Serialize)]` to the type, or use a part of it that has that, or remove `persist`"
    )]
    StoredKey: [Serialize];
}
