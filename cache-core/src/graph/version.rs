//! Version slots, and the values read from them.

use std::{any::TypeId, pin::Pin, sync::Arc};

use super::KeptHandle;
use crate::base::{
    clock::Time,
    dyn_key::{Describe, DynKey, Matcher},
    sync::Mutex,
};

/// Which version function a slot belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SlotId {
    /// The function's own type, with those of its arguments and its version.
    pub(crate) types: TypeId,
    /// What else tells it apart, where types don't: a method's name, say.
    pub(crate) tag: u64,
    /// The hash of what `key` or `tenant` says of a skipped parameter that it takes, or else 0.
    pub(crate) object: u64,
}

/// Turns arguments or a version into what a store keeps of them.
pub(crate) type Encode = fn(&dyn DynKey) -> Option<Vec<u8>>;

/// A version function together with the values of its arguments.
pub struct Slot {
    pub(crate) id: SlotId,
    pub(crate) hash: u64,
    pub(crate) name: &'static str,
    /// The cached function that made this slot, by the name that records know it under.
    pub(crate) owner: &'static str,
    /// Its place in the owner's tuple of versions.
    pub(crate) element: u8,
    /// Whether the owner can make it again from a record.
    pub(crate) is_restorable: bool,
    pub(crate) args: Box<dyn DynKey>,
    pub(crate) arguments: Arguments,
    /// For a call of a `cutoff` function, the hash of its key in memory. Otherwise 0.
    pub(crate) call_hash: u64,
    /// The handles that the version was last read through.
    pub(crate) handles: Mutex<Arc<[KeptHandle]>>,
    /// `None` if the function needs a skipped parameter.
    pub(crate) reader: Option<Box<dyn Reader>>,
    pub(crate) encode_args: Option<Encode>,
    pub(crate) encode_version: Option<Encode>,
    pub(crate) describe: Option<Describe>,
}

/// How a slot's arguments came about, and so what it takes to check the slot.
pub(crate) enum Arguments {
    /// They are parameters and constants, so they are the same whenever the key is.
    Plain,
    /// They are computed from these parameters and may read data, so they are computed again first.
    Computed {
        parameters: Box<dyn DynKey>,
        hash: u64,
        encode: Option<Encode>,
        compute: Box<dyn Reader>,
    },
    /// They are computed from a skipped parameter, so the slot can't be checked at all.
    Unrepeatable,
    /// They are the key of a `cutoff` function. The reader calls that, and the version is a digest
    /// of its result.
    Cutoff,
}

/// A slot whose arguments may be borrowed.
#[derive(Clone, Copy)]
pub(crate) struct SlotKey<'a> {
    pub(crate) id: SlotId,
    pub(crate) hash: u64,
    pub(crate) args: Matcher<'a>,
}

/// Calls a version function again.
pub trait Reader: Send + Sync {
    /// Answers [`Reread::Same`], and allocates nothing, if the version is still `old`. A caller
    /// that `may_block` is not on an async executor.
    fn read(
        &self,
        args: &dyn DynKey,
        handles: &Arc<[KeptHandle]>,
        old: Option<&dyn DynKey>,
        may_block: bool,
    ) -> Reread;

    /// Whether it always answers [`Reread::Later`], and so is of no use to a sync caller.
    fn is_async(&self) -> bool;
}

/// What a [`Reader`] gives.
pub enum Reread {
    /// The old version.
    Same,
    /// This version.
    Value(Arc<dyn DynKey>),
    /// No version.
    Failed,
    /// A version or none, once this has been awaited.
    Later(LaterVersion),
}

type LaterVersion = Pin<Box<dyn Future<Output = Option<Arc<dyn DynKey>>> + Send>>;

impl Slot {
    #[inline]
    pub(crate) fn is(&self, key: SlotKey<'_>) -> bool {
        self.hash == key.hash && self.id == key.id && (key.args)(&*self.args)
    }

    pub(crate) fn with_key<T>(&self, look: impl FnOnce(SlotKey<'_>) -> T) -> T {
        look(SlotKey {
            id: self.id,
            hash: self.hash,
            args: &|args| args.same(&*self.args),
        })
    }

    #[inline]
    pub(crate) fn same(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || other.with_key(|key| self.is(key))
    }

    /// Whether checking this slot does all that checking an equal `other` would.
    pub(super) fn is_checked_like(&self, other: &Self) -> bool {
        use Arguments::*;
        match (&self.arguments, &other.arguments) {
            (Computed { parameters: a, .. }, Computed { parameters: b, .. }) => {
                (self.owner, self.element) == (other.owner, other.element) && a.same(&**b)
            }
            (Unrepeatable, Unrepeatable) => {
                (self.owner, self.element) == (other.owner, other.element)
            }
            (Plain, Plain) | (Cutoff, Cutoff) => true,
            _ => false,
        }
    }

    /// A hash that slots have in common if they are equal and checked alike.
    pub(super) fn check_hash(&self) -> u64 {
        match self.arguments {
            Arguments::Computed { hash, .. } => self.hash ^ hash,
            _ => self.hash,
        }
    }

    /// Ranks equal slots by how much can be done with them.
    pub(super) fn abilities(&self) -> usize {
        let is_storable = self.encode_args.and(self.encode_version).is_some();
        usize::from(self.reader.is_some())
            + usize::from(is_storable)
            + usize::from(self.is_restorable)
    }

    pub(crate) fn keep_handles(&self, handles: Arc<[KeptHandle]>) {
        let _replaced = std::mem::replace(&mut *self.handles.lock(), handles);
    }

    /// Its name, with its arguments if they can be shown.
    pub(crate) fn label(&self) -> String {
        let args = self.describe.and_then(|describe| describe(&*self.args));
        format!("{}{}", self.name, args.unwrap_or_default())
    }

    /// Its line in an explanation. A source that is no function says for itself what it is.
    pub(crate) fn line(&self) -> String {
        let kind = if self.owner.starts_with('\0') {
            ""
        } else {
            "version "
        };
        format!("{kind}{}", self.label())
    }
}

/// The value that a slot had.
pub(crate) struct VersionRead {
    pub(crate) slot: Arc<Slot>,
    pub(crate) value: Arc<dyn DynKey>,
    /// When the function was called. Versions have no order, but their reads do.
    pub(crate) read_at: Time,
}

impl VersionRead {
    #[inline]
    pub(crate) fn same(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.slot.same(&other.slot) && self.value.same(&*other.value)
    }

    /// Whether a list that has `other` has no need of this one.
    pub(crate) fn repeats(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.same(other) && self.slot.is_checked_like(&other.slot)
    }
}

/// A version as one session read it. The `read` itself may be an equal, older one.
#[derive(Clone)]
pub(crate) struct SessionRead {
    pub(crate) read: Arc<VersionRead>,
    /// No later than the session's call of the function.
    pub(crate) at: Time,
}

impl SessionRead {
    /// The same value for an equal slot, which has its own way to be checked.
    pub(crate) fn under(self, slot: Arc<Slot>) -> Self {
        let (value, read_at) = (self.read.value.clone(), self.read.read_at);
        Self {
            read: Arc::new(VersionRead {
                slot,
                value,
                read_at,
            }),
            at: self.at,
        }
    }
}
