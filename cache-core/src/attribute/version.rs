//! A function's version, from the types and closures of its expansion to the engine's slot.

use std::{any::type_name, marker::PhantomData, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    key::{Keeping, Owned},
    requirements::{StoredKey, VersionValue},
    returns::Types,
};
use crate::{
    codec,
    datum::Datum,
    graph::{Encode, Reader, Reread, Slot, SlotId},
    hashing,
    site::Site,
};

/// The seed of every slot's hash, since sessions share slots between functions.
pub(super) const SEED: u64 = 0;

/// A closure or future that reads a version of type `T`, or fails with what the function is to return.
pub struct Read<F, T>(pub(super) F, PhantomData<fn() -> T>);

impl<F, T> Read<F, T> {
    /// For a sync function of this shape.
    #[inline]
    pub fn now<S: Types>(_: S, read: F) -> Self
    where
        F: FnOnce() -> Result<T, S::Result>,
    {
        Self(read, PhantomData)
    }

    /// For an async function of this shape.
    #[inline]
    pub fn later<S: Types>(_: S, read: F) -> Self
    where
        F: Future<Output = Result<T, S::Result>>,
    {
        Self(read, PhantomData)
    }

    /// Only to learn the type of the version.
    pub fn never(read: F) -> Self
    where
        F: Future<Output = Option<T>>,
    {
        Self(read, PhantomData)
    }

    /// The version that `function` gives, or a method of it with a `tag` other than 0.
    #[inline]
    pub fn version<C: ?Sized, K: Keeping>(
        &self,
        _function: &C,
        (tag, name): (u64, Option<&'static str>),
        _: K,
        sharded: bool,
    ) -> Version<K::Owned, T> {
        let types = typeid::of::<(&C, K::Owned, T)>();
        Version {
            id: SlotId { types, tag },
            name: name.unwrap_or(type_name::<C>()),
            sharded,
            encode: [None; 2],
            types: PhantomData,
        }
    }
}

/// The requirements of a read's version. As methods of [`Read`] they would not give their messages.
pub trait CheckedRead<T>: Sized {
    /// Fails to compile unless `T` can be a version.
    #[inline]
    fn comparable<Impl>(self) -> T::Then<Self>
    where
        T: VersionValue<Impl>,
    {
        T::then(self)
    }

    /// Fails to compile unless the version can be stored.
    #[inline]
    fn stored<Impl>(self) -> T::Then<Self>
    where
        T: StoredKey<Impl>,
    {
        T::then(self)
    }
}
impl<F, T> CheckedRead<T> for Read<F, T> {}

/// A version function with arguments kept as `A`, and versions of type `T`.
pub struct Version<A, T> {
    pub(super) id: SlotId,
    name: &'static str,
    /// Whether it takes no argument but the tenant.
    pub(super) sharded: bool,
    encode: [Option<Encode>; 2],
    types: PhantomData<fn() -> (A, T)>,
}

impl<A, T> Copy for Version<A, T> {}
impl<A, T> Clone for Version<A, T> {
    fn clone(&self) -> Self {
        *self
    }
}

/// Calls a version function again.
pub struct Rereader(Box<dyn Reader>);

impl Version<(), ()> {
    /// Whether `function` is known by its type, as a function is and a pointer to one is not.
    #[inline]
    pub fn is_item<F>(function: &F) -> bool {
        size_of_val(function) == 0
    }
}

impl<A, T> Version<A, T> {
    /// Stands for the arguments' type.
    #[inline]
    pub fn arguments(self) -> Serial<A> {
        Serial(PhantomData)
    }

    /// Stands for the version's type.
    #[inline]
    pub fn value(self) -> Serial<T> {
        Serial(PhantomData)
    }

    /// Says how arguments and versions are stored, if they can be.
    #[inline]
    pub fn encoded(self, arguments: Encoder, value: Encoder) -> Self {
        Self {
            encode: [arguments.0, value.0],
            ..self
        }
    }
}

impl<A: Owned, T: Owned> Version<A, T> {
    /// For a sync version function.
    pub fn reader<H, F>(self, handles: H, read: F) -> Option<Rereader>
    where
        H: Send + Sync + 'static,
        F: Fn(&H, &A) -> Option<T> + Send + Sync + 'static,
    {
        Some(Rereader(Box::new(Again::<_, false>(
            move |args: &dyn Datum, old: Option<&dyn Datum>| match args
                .get()
                .and_then(|args| read(&handles, args))
            {
                Some(value) if old.is_some_and(|old| old.get() == Some(&value)) => Reread::Same,
                Some(value) => Reread::Value(Arc::new(value)),
                None => Reread::Failed,
            },
        ))))
    }

    /// For an async version function.
    pub fn async_reader<H, F, Fut>(self, handles: H, read: F) -> Option<Rereader>
    where
        H: Clone + Send + Sync + 'static,
        F: Fn(H, A) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Option<T>> + Send + 'static,
    {
        Some(Rereader(Box::new(Again::<_, true>(
            move |args: &dyn Datum, _: Option<&dyn Datum>| {
                let Some(future) = args
                    .get::<A>()
                    .map(|args| read(handles.clone(), args.clone()))
                else {
                    return Reread::Failed;
                };
                Reread::Later(Box::pin(async {
                    Some(Arc::new(future.await?) as Arc<dyn Datum>)
                }))
            },
        ))))
    }

    /// The slot for these arguments.
    pub fn slot(self, site: &'static Site, args: A, reader: Option<Rereader>) -> Slot {
        let hash = hashing::quick(SEED, &(self.id, &args));
        self.slot_with_hash(site, args, hash, reader)
    }

    pub(super) fn slot_with_hash(
        self,
        site: &'static Site,
        args: A,
        hash: u64,
        reader: Option<Rereader>,
    ) -> Slot {
        let [encode_args, encode_version] = self.encode;
        Slot {
            id: self.id,
            hash,
            name: self.name,
            owner: &site.known().identity.unique,
            restorable: site.source.restore.is_some(),
            args: Box::new(args),
            reader: reader.map(|reader| reader.0),
            encode_args,
            encode_version,
        }
    }
}

struct Again<F, const ASYNC: bool>(F);

impl<F, const ASYNC: bool> Reader for Again<F, ASYNC>
where
    F: Fn(&dyn Datum, Option<&dyn Datum>) -> Reread + Send + Sync,
{
    fn read(&self, args: &dyn Datum, old: Option<&dyn Datum>) -> Reread {
        self.0(args, old)
    }

    fn is_async(&self) -> bool {
        ASYNC
    }
}

/// Stands for a type, so that `(&&serial).encoder()` finds out whether it is `Serialize`.
pub struct Serial<T>(pub(super) PhantomData<fn() -> T>);

/// How a type is stored, if it can be.
pub struct Encoder(Option<Encode>);

/// The first choice.
pub trait Encodable {
    /// How it is stored.
    fn encoder(&self) -> Encoder;
}

impl<T: Owned + Serialize> Encodable for &Serial<T> {
    #[inline]
    fn encoder(&self) -> Encoder {
        Encoder(Some(|datum| codec::identify(datum.get::<T>()?)))
    }
}

/// The last choice.
pub trait NotEncodable {
    /// It isn't stored.
    #[inline]
    fn encoder(&self) -> Encoder {
        Encoder(None)
    }
}
impl<T> NotEncodable for Serial<T> {}

/// The first choice.
pub trait Decodable<T> {
    /// Stored arguments, read back.
    fn recover(&self, bytes: &[u8]) -> Option<T>;
}

impl<T: Owned + Serialize + DeserializeOwned> Decodable<T> for &Serial<T> {
    fn recover(&self, bytes: &[u8]) -> Option<T> {
        codec::recover(bytes)
    }
}

/// The last choice.
pub trait NotDecodable<T> {
    /// They can't be read back.
    fn recover(&self, _: &[u8]) -> Option<T> {
        None
    }
}
impl<T> NotDecodable<T> for Serial<T> {}
