//! The static behind each use of the attribute, and the list of them all.
//!
//! The list is made by the linker, so a record can be checked against the code of functions that
//! this process has never called.

use std::{
    any::{Any, TypeId},
    iter, ptr,
    sync::{Arc, LazyLock, OnceLock},
};

use foldhash::HashMap;
use linkme::distributed_slice;

use crate::{
    datum::Datum,
    graph::{Identity, Kind, Slot},
    hashing, ledger, stats,
    store::{VERSIONED_CACHE_NEEDS_STORE, primary},
    sync::Mutex,
    table::{Settings, Table},
};

/// What the attribute knows of a function before it runs.
pub struct Source {
    /// The `name` option.
    pub name: Option<&'static str>,
    /// Gives the type name of an item within the function.
    pub path: fn() -> &'static str,
    /// Tells apart functions of one path: the file, line and column.
    pub place: &'static str,
    /// The hash of the signature, the body and the options that bear on the result.
    pub code: u64,
    /// The `revision` option.
    pub revision: u64,
    /// The `persist` option.
    pub persist: bool,
    /// Makes the function's slot from stored arguments.
    pub restore: Option<Restore>,
}

type Restore = fn(&'static Site, &[u8]) -> Option<Slot>;

/// One use of the attribute.
pub struct Site {
    pub(crate) source: Source,
    /// A generic function has an instance for each set of types. The first is found with one load.
    first: OnceLock<&'static Instance>,
    known: OnceLock<Box<Known>>,
}

/// Tells a generic function's instances apart.
#[derive(Clone, Copy)]
pub struct Marker {
    types: TypeId,
    name: &'static str,
}

impl Marker {
    /// For a closure within the function, whose type has all of the function's type arguments.
    #[inline]
    pub fn of<M: Copy>(_: M) -> Self {
        Self {
            types: typeid::of::<M>(),
            name: std::any::type_name::<M>(),
        }
    }
}

pub(crate) struct Known {
    pub(crate) identity: Arc<Identity>,
    pub(crate) seed: u64,
}

pub(crate) struct Instance {
    types: TypeId,
    pub(crate) key_type: &'static str,
    pub(crate) table: Arc<Table>,
    pub(crate) site: &'static Site,
    /// Its name could be another instance's too, so its results stay out of the store.
    pub(crate) ambiguous: bool,
    next: OnceLock<&'static Instance>,
}

/// Every site of the program.
#[distributed_slice]
pub static VERSIONED_CACHE_SITES: [&'static Site];

#[distributed_slice(VERSIONED_CACHE_NEEDS_STORE)]
fn any_persists() -> bool {
    all().any(|site| site.source.persist)
}

fn all() -> impl Iterator<Item = &'static Site> {
    VERSIONED_CACHE_SITES.iter().copied()
}

static BY_NAME: LazyLock<HashMap<&'static str, Vec<&'static Site>>> = LazyLock::new(|| {
    let mut by_name = HashMap::<_, Vec<_>>::default();
    all().for_each(|site| by_name.entry(site.name()).or_default().push(site));
    by_name
});

/// The function that records know by this name.
pub(crate) fn find(unique: &str) -> Option<&'static Site> {
    static BY_UNIQUE: LazyLock<HashMap<String, &'static Site>> =
        LazyLock::new(|| all().map(|site| (site.unique(), site)).collect());
    BY_UNIQUE.get(unique).copied()
}

/// A function's path, from the type name of one of the attribute's items or closures within it.
fn path_of(mut type_name: &str) -> &str {
    while let Some((outer, inner)) = type_name.rsplit_once("::")
        && (inner == "{{closure}}" || inner.starts_with("__vc_"))
    {
        type_name = outer;
    }
    type_name
}

impl Site {
    /// A site that has not been used.
    pub const fn new(source: Source) -> Self {
        Self {
            source,
            first: OnceLock::new(),
            known: OnceLock::new(),
        }
    }

    #[inline]
    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    fn path(&self) -> &'static str {
        path_of((self.source.path)())
    }

    /// The `name` option, or else the path.
    pub fn name(&self) -> &'static str {
        self.source.name.unwrap_or_else(|| self.path())
    }

    /// The name, with as much added as tells it from the program's other functions.
    fn unique(&self) -> String {
        let (name, path) = (self.name(), self.path());
        let namesakes = BY_NAME.get(name).into_iter().flatten();
        let others: Vec<_> = namesakes.filter(|other| !ptr::eq(**other, self)).collect();
        if others.is_empty() {
            name.into()
        } else if others.iter().all(|other| other.path() != path) {
            format!("{name}@{path}")
        } else {
            format!("{name}@{path}@{}@{:x}", self.source.place, self.source.code)
        }
    }

    pub(crate) fn known(&self) -> &Known {
        self.known.get_or_init(|| {
            let Source {
                code,
                revision,
                persist,
                ..
            } = self.source;
            let kind = if persist {
                Kind::Persisted
            } else {
                Kind::Memory
            };
            let code = hashing::stable(&(code, revision)) as u64;
            let identity =
                Identity::new(kind, self.name(), &self.unique(), code, primary().clone());
            Box::new(Known {
                identity,
                seed: hashing::random(),
            })
        })
    }

    pub(crate) fn instances(&self) -> impl Iterator<Item = &'static Instance> {
        iter::successors(self.first.get().copied(), |instance| {
            instance.next.get().copied()
        })
    }

    /// A number that no other function has.
    pub fn tag(&self) -> u64 {
        self.address() as u64
    }

    /// The instance that `marker` names.
    #[inline]
    pub(crate) fn instance<K: Datum, V: Any + Send + Sync>(
        &'static self,
        marker: Marker,
        settings: fn() -> Settings,
    ) -> &'static Instance {
        match self.first.get() {
            Some(&first) if first.types == marker.types => first,
            _ => self.later_instance::<K, V>(marker, settings),
        }
    }

    #[inline(never)]
    fn later_instance<K: Datum, V: Any + Send + Sync>(
        &'static self,
        marker: Marker,
        settings: fn() -> Settings,
    ) -> &'static Instance {
        match self.other_instance(marker.types) {
            Some(instance) => instance,
            None => {
                let key_type = std::any::type_name::<K>();
                self.add_instance(marker, key_type, &settings(), Table::new::<K, V>)
            }
        }
    }

    fn other_instance(&self, types: TypeId) -> Option<&'static Instance> {
        self.instances().find(|instance| instance.types == types)
    }

    #[cold]
    fn add_instance(
        &'static self,
        marker: Marker,
        key_type: &'static str,
        settings: &Settings,
        new_table: fn(&str, Arc<Identity>, u64, Settings) -> Arc<Table>,
    ) -> &'static Instance {
        static ADDING: Mutex<()> = Mutex::new(());
        let known = self.known();
        let Marker { types, name: path } = marker;
        let path = path.replace("::__vc_marker", "");
        let path = path_of(&path);
        let name = match (path == self.path(), *known.identity.unique == *self.path()) {
            (true, _) => known.identity.unique.to_string(),
            (false, true) => path.into(),
            (false, false) => format!("{}@{path}", known.identity.unique),
        };

        let _adding = ADDING.lock();
        if let Some(instance) = self.other_instance(types) {
            return instance;
        }
        let closures = |path: &str| path.matches("{{closure}}").count();
        let ambiguous = closures(path) > closures(self.path())
            || self.instances().any(|other| *other.table.name == name);
        let table = new_table(&name, known.identity.clone(), known.seed, *settings);
        stats::register(&table);
        ledger::register(Arc::<Table>::downgrade(&table));
        let instance = Instance {
            types,
            key_type,
            table,
            site: self,
            ambiguous,
            next: OnceLock::new(),
        };
        let end = self
            .instances()
            .last()
            .map_or(&self.first, |last| &last.next);
        end.get_or_init(|| Box::leak(Box::new(instance)))
    }
}
