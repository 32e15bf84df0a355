//! Handles that are kept to read a version again, and how a later call's own handle takes their place.
//!
//! A kept clone may be a closed client or a frozen copy. So when a body passes one of its own
//! parameters on as an inner call's handle, its result records a *route*: versions that take a
//! handle of that type are read through that parameter of whichever call is being answered.

use std::{
    any::{Any, TypeId},
    marker::PhantomData,
    mem::needs_drop,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

/// A skipped parameter or handle of the call that is being made, with its type erased.
#[derive(Clone, Copy)]
pub struct Parameter<'a> {
    pointer: *const (),
    size: usize,
    type_id: fn() -> TypeId,
    is_shared_pointer: bool,
    is_by_value: bool,
    borrow: PhantomData<&'a ()>,
}

// SAFETY: it is followed only by `HandleType::copy`, for types that are `Sync`, and by `target`,
// which is an atomic load.
unsafe impl Send for Parameter<'_> {}
// SAFETY: as above.
unsafe impl Sync for Parameter<'_> {}

/// Where a parameter was when its body began. It is only compared, and never followed.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    address: usize,
    size: usize,
    type_id: TypeId,
    target: Option<usize>,
    is_by_value: bool,
}

/// What the engine needs of a handle's type.
#[derive(Clone, Copy)]
pub(crate) struct HandleType {
    id: TypeId,
    clone: unsafe fn(*const ()) -> Arc<dyn Any + Send + Sync>,
    /// It owns nothing, so a clone of it can't follow the original.
    is_plain_data: bool,
}

/// A clone of a handle.
#[derive(Clone)]
pub struct KeptHandle {
    value: Arc<dyn Any + Send + Sync>,
    pub(crate) of_type: HandleType,
    /// What it points to, if it is a single pointer such as an `Arc`. All of a type with no size
    /// point to the same.
    pub(crate) target: Option<usize>,
    /// Its number among the skipped parameters and handles of the function that kept it.
    pub(crate) parameter: u8,
}

/// Where the handles of one type come from, for all versions below a result.
#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub(crate) of_type: HandleType,
    pub(crate) source: HandleSource,
    /// What the parameter pointed to, until it has been seen to pass on two different handles.
    pub(crate) only_target: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HandleSource {
    /// This parameter of the result's function.
    Parameter(u8),
    /// Possibly this parameter, which moved before it was passed on. Both it and the kept clone
    /// must give the old version.
    ParameterOrKept(u8),
    /// Somewhere else, or several places. The kept clones are used.
    Kept,
    /// Plain data within a parameter. It can't be reached, and a clone of it never changes.
    Unreachable,
}

/// Whether a value is one word that owns something, as `Arc` and the pools built on it are.
fn is_shared_pointer<T: ?Sized>(value: &T) -> bool {
    let word = size_of::<usize>();
    needs_drop::<T>() && size_of_val(value) == word && align_of_val(value) == word
}

impl<'a> Parameter<'a> {
    /// For what a parameter of reference type points to, or else for the parameter itself.
    #[inline(always)]
    pub fn of<T: ?Sized>(value: &'a T, is_by_value: bool) -> Self {
        Self {
            pointer: ptr::from_ref(value).cast(),
            size: size_of_val(value),
            type_id: typeid::of::<T>,
            is_shared_pointer: is_shared_pointer(value),
            is_by_value,
            borrow: PhantomData,
        }
    }

    /// What it points to. Clones of one pool agree on that, wherever they are.
    pub(crate) fn target(&self) -> Option<usize> {
        // SAFETY: the borrow is live, and the value has the size and alignment of a word. Such a
        // value has no room for padding, unless `repr(align)` adds some.
        let word = || unsafe { &*self.pointer.cast::<AtomicUsize>() }.load(Relaxed);
        (self.size == 0)
            .then_some(0)
            .or_else(|| self.is_shared_pointer.then(word))
    }

    pub(crate) fn origin(&self) -> Origin {
        Origin {
            address: self.pointer.addr(),
            size: self.size,
            type_id: (self.type_id)(),
            target: self.target(),
            is_by_value: self.is_by_value,
        }
    }
}

impl KeptHandle {
    /// Keeps the function's skipped parameter or handle with this number.
    pub fn new<T: Any + Clone + Send + Sync>(handle: T, parameter: u8) -> Self {
        let of_type = HandleType {
            id: TypeId::of::<T>(),
            // SAFETY: `with` passes only a pointer to a live `T`.
            clone: |pointer| Arc::new(unsafe { &*pointer.cast::<T>() }.clone()),
            is_plain_data: !needs_drop::<T>() && size_of::<T>() > 0,
        };
        let target = Parameter::of(&handle, true).target();
        Self {
            value: Arc::new(handle),
            of_type,
            target,
            parameter,
        }
    }

    /// Keeps a `&'static`, which no later call's parameter replaces.
    pub fn of_static<U: Sync + ?Sized>(handle: &'static U) -> Self {
        Self {
            target: Some(ptr::from_ref(handle).addr()),
            ..Self::new(handle, u8::MAX)
        }
    }

    /// # Panics
    /// If it is of another type.
    pub fn get<T: Any>(&self) -> &T {
        self.value
            .downcast_ref()
            .expect("a handle is replaced only by one of its type")
    }

    /// A clone of `present` in place of this one, unless they are known to be the same handle.
    pub(crate) fn replaced_by(&self, present: &Parameter<'_>) -> Option<Self> {
        let target = present.target();
        let is_other = target.is_none() || target != self.target;
        (is_other && (present.type_id)() == self.of_type.id).then(|| Self {
            // SAFETY: it is of this type, and its borrow is live. Only lifetimes could differ, and
            // the parameter has been passed as this very handle before.
            value: unsafe { (self.of_type.clone)(present.pointer) },
            target,
            ..*self
        })
    }
}

impl Route {
    pub(crate) fn new(of_type: HandleType, source: HandleSource) -> Self {
        Self {
            of_type,
            source,
            only_target: None,
        }
    }

    /// For a result from the store. A record has no routes, so the handle may have been any of the
    /// call's `parameters`, or within one.
    pub(crate) fn restored(of_type: HandleType, parameters: &[Parameter<'_>]) -> Self {
        let numbered = (0..=u8::MAX).zip(parameters);
        let mut candidates = numbered.filter(|(_, it)| (it.type_id)() == of_type.id);
        let source = match (candidates.next(), candidates.next()) {
            (Some((number, _)), None) => HandleSource::ParameterOrKept(number),
            _ if of_type.is_plain_data && !parameters.is_empty() => HandleSource::Unreachable,
            _ => HandleSource::Kept,
        };
        Self::new(of_type, source)
    }

    pub(crate) fn is_for(&self, of_type: HandleType) -> bool {
        self.of_type.id == of_type.id
    }

    pub(crate) fn same(&self, other: &Self) -> bool {
        self.is_for(other.of_type)
            && (self.source, self.only_target) == (other.source, other.only_target)
    }

    /// This route of an inner result, as its caller has it. `passed` are the inner call's
    /// parameters, and `own` the caller's.
    pub(super) fn for_caller(self, passed: &[Origin], own: &[Origin]) -> Self {
        use HandleSource::*;
        let (Parameter(number) | ParameterOrKept(number)) = self.source else {
            return self;
        };
        let Some(passed) = passed.get(usize::from(number)) else {
            return Self::new(self.of_type, Kept);
        };
        let find = |test: &dyn Fn(&Origin) -> bool| own.iter().position(test).map(|at| at as u8);
        let is_same_type =
            |it: &Origin| it.type_id == passed.type_id && it.type_id == self.of_type.id;
        let is_same = |it: &Origin| {
            let is_same_place = !it.is_by_value && it.address == passed.address;
            is_same_type(it) && (is_same_place || it.target.is_some() && it.target == passed.target)
        };
        let may_be_same = |it: &Origin| {
            is_same_type(it) && it.target.is_none() && (it.is_by_value || passed.is_by_value)
        };
        let contains =
            |it: &Origin| !it.is_by_value && passed.address.wrapping_sub(it.address) < it.size;
        let source = match (find(&is_same), find(&may_be_same)) {
            (Some(own), _) if self.source == Parameter(number) => Parameter(own),
            (Some(own), _) | (_, Some(own)) => ParameterOrKept(own),
            _ if self.of_type.is_plain_data && find(&contains).is_some() => Unreachable,
            _ => Kept,
        };
        let only_target = passed.target.filter(|_| matches!(source, Parameter(_)));
        Self {
            source,
            only_target,
            ..self
        }
    }

    /// Adds this route to those of a result.
    pub(crate) fn merge_into(self, routes: &mut Vec<Self>) {
        use HandleSource::*;
        let Some(known) = routes.iter_mut().find(|known| known.is_for(self.of_type)) else {
            return routes.push(self);
        };
        match (known.source, self.source) {
            (a, b) if a == b => {}
            (Unreachable, _) | (_, Unreachable) => *known = Self::new(self.of_type, Unreachable),
            (Parameter(a) | ParameterOrKept(a), Parameter(b) | ParameterOrKept(b)) if a == b => {
                known.source = ParameterOrKept(a);
            }
            // Two sources, such as two documents. A frozen clone would hide a change.
            _ if self.of_type.is_plain_data => *known = Self::new(self.of_type, Unreachable),
            _ => *known = Self::new(self.of_type, Kept),
        }
    }
}
