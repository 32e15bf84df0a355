//! A function's version, from the types and closures of its expansion to the engine's slot.

use std::{any::TypeId, hash::Hash, marker::PhantomData, sync::Arc};

use super::{
    capabilities::{Ability, Capability, TypeOf, function_of},
    key::{KeyAdapter, Owned},
};
use crate::{
    base::{
        dyn_key::{Describe, DynKey},
        hashing,
        sync::Mutex,
    },
    graph::{Arguments, Encode, KeptHandle, Reader, Reread, Slot, SlotId},
    table::site::Site,
};

/// A version function with arguments kept as `A`, and versions of type `T`.
pub struct Version<A, T> {
    pub(super) id: SlotId,
    pub(super) name: &'static str,
    pub(super) element: u8,
    pub(super) types: PhantomData<fn() -> (A, T)>,
}

impl<A, T> Copy for Version<A, T> {}
impl<A, T> Clone for Version<A, T> {
    fn clone(&self) -> Self {
        *self
    }
}

/// Calls a function from arguments kept as `A` to a `T`.
pub struct Rereader<A, T>(Box<dyn Reader>, PhantomData<fn(A) -> T>);

/// A slot that is being put together.
pub struct SlotBuilder<A, T>(Slot, PhantomData<fn() -> (A, T)>);

/// The hash of a slot. All functions use one seed, since sessions share slots between them.
#[inline]
pub(super) fn slot_hash(id: SlotId, args: &impl Hash) -> u64 {
    hashing::quick(0, &(id, args))
}

/// Stands for the parts of `key` or `tenant` that tell a skipped parameter's values apart.
pub fn object(parts: &impl Hash) -> u64 {
    hashing::stable(parts) as u64 | 1
}

impl Version<(), ()> {
    /// The element of a slot that calls the function itself.
    pub const RERUN: u8 = u8::MAX;

    /// Whether `function` is known by its type, as a function is and a pointer to one is not.
    #[inline]
    pub fn is_item<F>(function: &F) -> bool {
        size_of_val(function) == 0
    }

    /// The slot that calls the function with this `tag` again.
    pub fn of_call<K: KeyAdapter>(site: &'static Site, tag: u64, _: K) -> Version<K::Owned, u128> {
        let id = SlotId {
            types: TypeId::of::<K::Owned>(),
            tag,
            object: 0,
        };
        Version {
            id,
            name: site.name(),
            element: Self::RERUN,
            types: PhantomData,
        }
    }
}

impl<A: Owned, T: Owned> Version<A, T> {
    /// Stands for the arguments' type.
    pub fn arguments(self) -> TypeOf<A> {
        TypeOf(PhantomData)
    }

    /// Stands for the version's type.
    pub fn value(self) -> TypeOf<T> {
        TypeOf(PhantomData)
    }

    /// What computes its arguments from parameters that are kept by these adapters.
    pub fn computed_from<K: KeyAdapter>(self, _: K) -> Version<K::Owned, A> {
        Version {
            id: self.id,
            name: self.name,
            element: self.element,
            types: PhantomData,
        }
    }

    /// For a sync function.
    pub fn reader(
        self,
        read: impl Fn(&[KeptHandle], &A) -> Option<T> + Send + Sync + 'static,
    ) -> Rereader<A, T> {
        let read =
            move |args: &dyn DynKey, handles: &Arc<[KeptHandle]>, old: Option<&dyn DynKey>| {
                match args.get().and_then(|args| read(handles, args)) {
                    Some(value) if old.is_some_and(|old| old.get() == Some(&value)) => Reread::Same,
                    Some(value) => Reread::Value(Arc::new(value)),
                    None => Reread::Failed,
                }
            };
        Rereader(Box::new(Closure::<_, false>(read)), PhantomData)
    }

    /// For an async function.
    pub fn async_reader<F>(
        self,
        read: impl Fn(Arc<[KeptHandle]>, A) -> F + Send + Sync + 'static,
    ) -> Rereader<A, T>
    where
        F: Future<Output = Option<T>> + Send + 'static,
    {
        let read = move |args: &dyn DynKey, handles: &Arc<[KeptHandle]>, _: Option<&dyn DynKey>| {
            let Some(future) = args
                .get::<A>()
                .map(|args| read(handles.clone(), args.clone()))
            else {
                return Reread::Failed;
            };
            Reread::Later(Box::pin(async {
                Some(Arc::new(future.await?) as Arc<dyn DynKey>)
            }))
        };
        Rereader(Box::new(Closure::<_, true>(read)), PhantomData)
    }

    /// The slot for these arguments, with how they and its versions are stored and shown.
    pub fn slot(
        self,
        site: &'static Site,
        args: A,
        [encode_args, encode_version]: [Capability<Encode>; 2],
        describe: impl Ability<Describe>,
    ) -> SlotBuilder<A, T> {
        let slot = Slot {
            id: self.id,
            hash: slot_hash(self.id, &args),
            name: self.name,
            owner: &site.known().identity.unique,
            element: self.element,
            is_restorable: site.definition.restore.is_some(),
            args: Box::new(args),
            arguments: if self.element == Version::RERUN {
                Arguments::Cutoff
            } else {
                Arguments::Plain
            },
            call_hash: 0,
            handles: Mutex::default(),
            reader: None,
            encode_args: encode_args.0,
            encode_version: encode_version.0,
            describe: function_of(describe),
        };
        SlotBuilder(slot, PhantomData)
    }
}

impl<A, T> SlotBuilder<A, T> {
    /// It is read again through `handles`.
    pub fn through<const N: usize>(mut self, handles: [KeptHandle; N]) -> Self {
        if N > 0 {
            self.0.handles = Mutex::new(handles.into());
        }
        self
    }

    /// It is read again by `reader`.
    pub fn read_by(mut self, reader: Rereader<A, T>) -> Self {
        self.0.reader = Some(reader.0);
        self
    }

    /// Its arguments are computed from `parameters`.
    pub fn computed<P: Owned>(
        mut self,
        parameters: P,
        encode: Capability<Encode>,
        compute: Rereader<P, A>,
    ) -> Self {
        let (hash, parameters) = (hashing::quick(0, &parameters), Box::new(parameters));
        self.0.arguments = Arguments::Computed {
            parameters,
            hash,
            encode: encode.0,
            compute: compute.0,
        };
        self
    }

    /// Its arguments can't be computed again.
    pub fn unrepeatable(mut self) -> Self {
        self.0.arguments = Arguments::Unrepeatable;
        self
    }

    /// The slot.
    pub fn build(self) -> Slot {
        self.0
    }
}

struct Closure<F, const ASYNC: bool>(F);

impl<F, const ASYNC: bool> Reader for Closure<F, ASYNC>
where
    F: Fn(&dyn DynKey, &Arc<[KeptHandle]>, Option<&dyn DynKey>) -> Reread + Send + Sync,
{
    fn read(
        &self,
        args: &dyn DynKey,
        handles: &Arc<[KeptHandle]>,
        old: Option<&dyn DynKey>,
        _: bool,
    ) -> Reread {
        self.0(args, handles, old)
    }

    fn is_async(&self) -> bool {
        ASYNC
    }
}

/// A value whose methods are the same versions in whichever function they are called, such as a
/// watched table.
pub trait SharesSlots {
    /// A number that only equal values have.
    fn slot_tag(&self) -> u64;
}

/// The first choice for a static whose method is a version: `(&&Receiver(&STATIC)).tag_of_slots(..)`.
pub trait SharedSlots {
    /// The tag of the slots of `method`, which all functions share.
    fn tag_of_slots(&self, method: u64, own: u64) -> u64;
}

impl<T: SharesSlots> SharedSlots for &Receiver<'_, T> {
    #[inline]
    fn tag_of_slots(&self, method: u64, _: u64) -> u64 {
        self.0.slot_tag() ^ method | 1
    }
}

/// The last choice: the same words may mean something else in another function.
pub trait OwnSlots {
    /// The function's `own` tag.
    #[inline]
    fn tag_of_slots(&self, _method: u64, own: u64) -> u64 {
        own
    }
}
impl<T: ?Sized> OwnSlots for Receiver<'_, T> {}

/// The static that a version's method is called on.
pub struct Receiver<'a, T: ?Sized>(pub &'a T);
