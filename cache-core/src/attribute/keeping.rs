//! The ways in which arguments of different types are kept.

use std::{
    borrow::{Borrow, Cow},
    hash::{Hash, Hasher},
    marker::PhantomData,
};

use super::{
    bits::{Bits, ByBits},
    key::{Keeping, Keeps, Owned},
};

/// What a reference can point to.
pub trait Lendable: ToOwned<Owned: Owned> + Hash + Eq + Sync + 'static {}
impl<U: ToOwned<Owned: Owned> + Hash + Eq + Sync + ?Sized + 'static> Lendable for U {}

/// Declares a way of keeping. `lend` makes an argument again for a version function, and may build
/// it in the scratch space that it is given.
macro_rules! keeping {
    ($(#[$doc:meta])* $name:ident<$t:ident: [$($bound:tt)*]> keeps $argument:ty as $owned:ty {
        hash: |$h:ident| $hashed:expr,
        matches: |$a:ident, $o:ident| $matches:expr,
        own: $own:expr,
        lend: |$kept:ident, $scratch:ident: $space:ty| -> $lent:ty $lend:block
    }) => {
        $(#[$doc])*
        pub struct $name<$t: ?Sized>(PhantomData<fn(&$t)>);

        impl<$t: ?Sized> Copy for $name<$t> {}
        impl<$t: ?Sized> Clone for $name<$t> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<$t: $($bound)*> Keeping for $name<$t> {
            type Owned = $owned;
            const IT: Self = Self(PhantomData);
        }

        impl<$t: $($bound)*> Keeps<$argument> for $name<$t> {
            #[inline]
            fn hash($h: &$argument, hasher: &mut impl Hasher) {
                $hashed.hash(hasher);
            }
            #[inline]
            fn matches($a: &$argument, $o: &$owned) -> bool {
                $matches
            }
            fn own($a: &$argument) -> $owned {
                $own
            }
        }

        impl<$t: $($bound)*> $name<$t> {
            /// The argument again.
            #[inline]
            pub fn lend<'a>(self, $kept: &'a $owned, $scratch: &'a mut $space) -> $lent $lend
        }
    };
}

#[inline]
fn lent<U: ToOwned + ?Sized>(owned: &U::Owned) -> &U {
    owned.borrow()
}

keeping! {
    /// By value.
    Cloned<T: [Owned]> keeps T as T {
        hash: |argument| argument,
        matches: |argument, owned| argument == owned,
        own: argument.clone(),
        lend: |owned, _scratch: ()| -> T { owned.clone() }
    }
}

keeping! {
    /// `&str` as `String`, and the like.
    Lent<U: [Lendable + ?Sized]> keeps &U as U::Owned {
        hash: |argument| argument,
        matches: |argument, owned| *argument == lent::<U>(owned),
        own: U::to_owned(argument),
        lend: |owned, _scratch: ()| -> &'a U { lent(owned) }
    }
}

keeping! {
    /// `&&str`, as `&name` gives in a version's arguments.
    LentTwice<U: [Lendable + ?Sized]> keeps &&U as U::Owned {
        hash: |argument| argument,
        matches: |argument, owned| **argument == lent::<U>(owned),
        own: U::to_owned(argument),
        lend: |owned, scratch: Option<&'a U>| -> &'a &'a U { scratch.insert(lent(owned)) }
    }
}

keeping! {
    /// `Cow<str>`.
    InCow<U: [Lendable + ?Sized]> keeps Cow<'_, U> as U::Owned {
        hash: |argument| argument,
        matches: |argument, owned| &**argument == lent::<U>(owned),
        own: U::to_owned(argument),
        lend: |owned, _scratch: ()| -> Cow<'a, U> { Cow::Owned(owned.clone()) }
    }
}

keeping! {
    /// `Option<&str>`.
    InOption<U: [Lendable + ?Sized]> keeps Option<&U> as Option<U::Owned> {
        hash: |argument| argument,
        matches: |argument, owned| *argument == owned.as_ref().map(lent),
        own: argument.map(U::to_owned),
        lend: |owned, _scratch: ()| -> Option<&'a U> { owned.as_ref().map(lent) }
    }
}

keeping! {
    /// `&[&str]`. Each item is kept in a tuple, since a slice of bare integers would hash otherwise.
    InSlice<U: [Lendable + ?Sized]> keeps &[&U] as Vec<(U::Owned,)> {
        hash: |argument| argument,
        matches: |argument, owned| argument.iter().copied().eq(owned.iter().map(|item| lent::<U>(&item.0))),
        own: argument.iter().map(|item| (U::to_owned(item),)).collect(),
        lend: |owned, scratch: Vec<&'a U>| -> &'a [&'a U] {
            scratch.extend(owned.iter().map(|item| lent::<U>(&item.0)));
            scratch
        }
    }
}

keeping! {
    /// `Vec<&str>`.
    InVec<U: [Lendable + ?Sized]> keeps Vec<&U> as Vec<(U::Owned,)> {
        hash: |argument| argument,
        matches: |argument, owned| InSlice::matches(&argument.as_slice(), owned),
        own: InSlice::own(&argument.as_slice()),
        lend: |owned, _scratch: ()| -> Vec<&'a U> { owned.iter().map(|item| lent(&item.0)).collect() }
    }
}

keeping! {
    /// Floats by value.
    Floats<T: [Bits + Clone]> keeps T as ByBits<T> {
        hash: |argument| Through(argument),
        matches: |argument, owned| argument.same_bits(&owned.0),
        own: ByBits(argument.clone()),
        lend: |owned, _scratch: ()| -> T { owned.0.clone() }
    }
}

keeping! {
    /// Floats by reference.
    LentFloats<U: [Bits + ToOwned<Owned: Bits + Clone> + ?Sized]> keeps &U as ByBits<U::Owned> {
        hash: |argument| Through(*argument),
        matches: |argument, owned| U::same_bits(argument, lent(&owned.0)),
        own: ByBits(U::to_owned(argument)),
        lend: |owned, _scratch: ()| -> &'a U { lent(&owned.0) }
    }
}

/// Hashes borrowed floats as [`ByBits`] hashes owned ones.
struct Through<'a, U: ?Sized>(&'a U);

impl<U: Bits + ?Sized> Hash for Through<'_, U> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash_bits(hasher);
    }
}
