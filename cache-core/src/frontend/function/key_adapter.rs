//! Key adapters: how arguments of different types are hashed, compared and kept.

use std::{
    borrow::{Borrow, Cow},
    hash::{Hash, Hasher},
    marker::PhantomData,
};

use super::{
    equality::{all_same, same},
    float_key::{Bits, ByBits, LendableBits},
    key::{Adapts, KeyAdapter},
    requirements::{Lendable, Owned},
};

/// Declares an adapter. `lend` makes an argument again for a version function, and may build
/// it in the scratch space that it is given. The argument's type may use the lifetimes `'b` and `'c`.
macro_rules! adapter {
    ($(#[$doc:meta])* $name:ident<$t:ident: [$($bound:tt)*] $(, $n:ident)?> keeps $argument:ty as $owned:ty {
        hash: |$h:ident| $hashed:expr,
        matches: |$a:ident, $o:ident| $matches:expr,
        own: $own:expr,
        lend: |$kept:ident, $scratch:ident: $space:ty| -> $lent:ty $lend:block
    }) => {
        $(#[$doc])*
        pub struct $name<$t: ?Sized $(, const $n: usize)?>(pub(super) PhantomData<fn(&$t)>);

        impl<$t: ?Sized $(, const $n: usize)?> Copy for $name<$t $(, $n)?> {}
        impl<$t: ?Sized $(, const $n: usize)?> Clone for $name<$t $(, $n)?> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<$t: $($bound)* $(, const $n: usize)?> KeyAdapter for $name<$t $(, $n)?> {
            type Owned = $owned;
            const IT: Self = Self(PhantomData);
        }

        impl<'b, 'c, $t: $($bound)* $(, const $n: usize)?> Adapts<$argument> for $name<$t $(, $n)?> {
            #[inline]
            fn hash($h: &$argument, hasher: &mut impl Hasher) {
                $hashed.hash(hasher);
            }
            #[inline]
            fn matches($a: &$argument, $o: &$owned) -> bool {
                $matches
            }
            #[inline]
            fn copy(argument: &$argument) -> $argument {
                Clone::clone(argument)
            }
            fn own($a: &$argument) -> $owned {
                $own
            }
        }

        impl<$t: $($bound)* $(, const $n: usize)?> $name<$t $(, $n)?> {
            /// The argument again.
            #[inline]
            #[allow(clippy::ptr_arg, reason = "it takes the kept type, whatever that is")]
            pub fn lend<'a>(self, $kept: &'a $owned, $scratch: &'a mut $space) -> $lent $lend
        }
    };
}

#[inline]
fn lent<U: ToOwned + ?Sized>(owned: &U::Owned) -> &U {
    owned.borrow()
}

adapter! {
    /// By value.
    Cloned<T: [Owned]> keeps T as T {
        hash: |argument| argument,
        matches: |argument, owned| same(argument, owned),
        own: argument.clone(),
        lend: |owned, _scratch: ()| -> T { owned.clone() }
    }
}

adapter! {
    /// `&str` as `String`, and the like.
    Lent<U: [Lendable + ?Sized]> keeps &'b U as U::Owned {
        hash: |argument| argument,
        matches: |argument, owned| same(*argument, lent::<U>(owned)),
        own: U::to_owned(argument),
        lend: |owned, _scratch: ()| -> &'a U { lent(owned) }
    }
}

adapter! {
    /// `&&str`, as `&name` gives in a version's arguments.
    LentTwice<U: [Lendable + ?Sized]> keeps &'b &'c U as U::Owned {
        hash: |argument| argument,
        matches: |argument, owned| same(**argument, lent::<U>(owned)),
        own: U::to_owned(argument),
        lend: |owned, scratch: Option<&'a U>| -> &'a &'a U { scratch.insert(lent(owned)) }
    }
}

adapter! {
    /// `Cow<str>`.
    InCow<U: [Lendable + ?Sized]> keeps Cow<'b, U> as U::Owned {
        hash: |argument| argument,
        matches: |argument, owned| same(&**argument, lent::<U>(owned)),
        own: U::to_owned(argument),
        lend: |owned, _scratch: ()| -> Cow<'a, U> { Cow::Owned(owned.clone()) }
    }
}

adapter! {
    /// `Option<&str>`.
    InOption<U: [Lendable + ?Sized]> keeps Option<&'b U> as Option<U::Owned> {
        hash: |argument| argument,
        matches: |argument, owned| all_same(argument.iter().copied(), owned.iter().map(lent)),
        own: argument.map(U::to_owned),
        lend: |owned, _scratch: ()| -> Option<&'a U> { owned.as_ref().map(lent) }
    }
}

adapter! {
    /// `&Option<&str>`, as `&name` gives in a key or a version's arguments.
    InLentOption<U: [Lendable + ?Sized]> keeps &'b Option<&'c U> as Option<U::Owned> {
        hash: |argument| argument,
        matches: |argument, owned| InOption::matches(*argument, owned),
        own: InOption::own(*argument),
        lend: |owned, scratch: Option<&'a U>| -> &'a Option<&'a U> {
            *scratch = owned.as_ref().map(lent);
            scratch
        }
    }
}

adapter! {
    /// `[&str; 2]`.
    InArray<U: [Lendable + ?Sized], N> keeps [&'b U; N] as Vec<(U::Owned,)> {
        hash: |argument| argument,
        matches: |argument, owned| InSlice::matches(&argument.as_slice(), owned),
        own: InSlice::own(&argument.as_slice()),
        lend: |owned, _scratch: ()| -> [&'a U; N] { std::array::from_fn(|index| lent(&owned[index].0)) }
    }
}

adapter! {
    /// `&[&str]`. Each item is kept in a tuple, since a slice of bare integers would hash otherwise.
    InSlice<U: [Lendable + ?Sized]> keeps &'b [&'c U] as Vec<(U::Owned,)> {
        hash: |argument| argument,
        matches: |argument, owned| all_same(argument.iter().copied(), owned.iter().map(|item| lent::<U>(&item.0))),
        own: argument.iter().map(|item| (U::to_owned(item),)).collect(),
        lend: |owned, scratch: Vec<&'a U>| -> &'a [&'a U] {
            scratch.extend(owned.iter().map(|item| lent::<U>(&item.0)));
            scratch
        }
    }
}

adapter! {
    /// `Vec<&str>`.
    InVec<U: [Lendable + ?Sized]> keeps Vec<&'b U> as Vec<(U::Owned,)> {
        hash: |argument| argument,
        matches: |argument, owned| InSlice::matches(&argument.as_slice(), owned),
        own: InSlice::own(&argument.as_slice()),
        lend: |owned, _scratch: ()| -> Vec<&'a U> { owned.iter().map(|item| lent(&item.0)).collect() }
    }
}

adapter! {
    /// `&Vec<&str>`.
    InLentVec<U: [Lendable + ?Sized]> keeps &'b Vec<&'c U> as Vec<(U::Owned,)> {
        hash: |argument| argument,
        matches: |argument, owned| InVec::matches(*argument, owned),
        own: InVec::own(*argument),
        lend: |owned, scratch: Vec<&'a U>| -> &'a Vec<&'a U> {
            scratch.extend(owned.iter().map(|item| lent::<U>(&item.0)));
            scratch
        }
    }
}

adapter! {
    /// `&[&str; 2]`.
    InLentArray<U: [Lendable + ?Sized], N> keeps &'b [&'c U; N] as Vec<(U::Owned,)> {
        hash: |argument| argument,
        matches: |argument, owned| InSlice::matches(&argument.as_slice(), owned),
        own: InSlice::own(&argument.as_slice()),
        lend: |owned, scratch: Option<[&'a U; N]>| -> &'a [&'a U; N] {
            scratch.insert(std::array::from_fn(|index| lent(&owned[index].0)))
        }
    }
}

adapter! {
    /// Floats by value.
    Floats<T: [Bits + Clone]> keeps T as ByBits<T> {
        hash: |argument| Through(argument),
        matches: |argument, owned| argument.same_bits(&owned.0),
        own: ByBits(argument.clone()),
        lend: |owned, _scratch: ()| -> T { owned.0.clone() }
    }
}

adapter! {
    /// Floats by reference.
    LentFloats<U: [LendableBits + ?Sized]> keeps &'b U as ByBits<U::Owned> {
        hash: |argument| Through(*argument),
        matches: |argument, owned| U::same_bits(argument, lent(&owned.0)),
        own: ByBits(U::to_owned(argument)),
        lend: |owned, _scratch: ()| -> &'a U { lent(&owned.0) }
    }
}

adapter! {
    /// `Option<&[f32]>`.
    OptionalFloats<U: [LendableBits + ?Sized]> keeps Option<&'b U> as Option<ByBits<U::Owned>> {
        hash: |argument| argument.map(Through),
        matches: |argument, owned| match (argument, owned) {
            (Some(argument), Some(owned)) => LentFloats::matches(argument, owned),
            _ => argument.is_none() && owned.is_none(),
        },
        own: argument.as_ref().map(LentFloats::own),
        lend: |owned, _scratch: ()| -> Option<&'a U> { owned.as_ref().map(|floats| lent(&floats.0)) }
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
