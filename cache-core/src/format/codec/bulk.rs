//! Recognises `Vec<u8>` and `[u8]` in generic code, since serde hands them over byte by byte.
//!
//! `typeid::of` ignores lifetimes, and tells all other types apart.

use std::{
    any::{TypeId, type_name},
    mem::{ManuallyDrop, transmute_copy},
};

use serde::de::Visitor;

/// The bytes, if `T` is `&Vec<u8>` or `&[u8]`.
#[inline]
pub(super) fn as_bytes<T>(reference: &T) -> Option<&[u8]> {
    let pointer = &raw const *reference;
    if typeid::of::<T>() == TypeId::of::<&Vec<u8>>() {
        // SAFETY: `T` is this type, and what it refers to outlives the borrow of it.
        Some(unsafe { *pointer.cast::<&Vec<u8>>() })
    } else if typeid::of::<T>() == TypeId::of::<&[u8]>() {
        // SAFETY: as above.
        Some(unsafe { *pointer.cast::<&[u8]>() })
    } else {
        None
    }
}

type Collect<T> = fn(&[u8]) -> T;

/// A shortcut for `V`, if it is serde's own visitor for `Vec<u8>`. Another may do more than collect.
#[inline]
pub(super) fn collector<'de, V: Visitor<'de>>() -> Option<Collect<V::Value>> {
    let visitor = type_name::<V>();
    let collects = typeid::of::<V::Value>() == TypeId::of::<Vec<u8>>()
        && visitor.starts_with("serde_core::")
        && visitor.ends_with("::VecVisitor<u8>");
    // SAFETY: the function is returned only if `V::Value` is `Vec<u8>`, which is dropped only once.
    collects.then_some(|bytes| unsafe { transmute_copy(&ManuallyDrop::new(bytes.to_vec())) })
}
