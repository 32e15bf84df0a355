//! The static behind each use of the attribute, and the list of them all.
//!
//! The list is there from the start, so a record can be checked against the code of functions that
//! this process has never called.

use std::{
    any::{Any, TypeId},
    iter, ptr,
    sync::{Arc, LazyLock, OnceLock, PoisonError, RwLock},
};

use foldhash::HashMap;

use super::{Settings, Table, janitor::Holder, stats};
use crate::{
    base::{build_id::build_id, dyn_key::DynKey, hashing, sync::Mutex},
    graph::{EntryType, Identity, Owner, Slot},
    revision::{self, VERSIONED_CACHE_NEEDS_STORE},
};

/// What the attribute knows of a function before it runs.
pub struct Definition {
    /// The `name` option.
    pub name: Option<&'static str>,
    /// Gives the type name of an item within the function.
    pub path: fn() -> &'static str,
    /// Tells apart functions of one path: the file, line and column.
    pub place: &'static str,
    /// The hash of the signature, the body and the options that bear on the result.
    pub code: u64,
    /// What the `cfg` conditions and `env!` calls in the function came to in this build.
    pub environment: &'static [Option<&'static str>],
    /// The `revision` option, or `None` for `revision = build`.
    pub revision: Option<u64>,
    /// The settings, if they are literals. Otherwise each call brings a function that gives them.
    pub settings: Option<&'static Settings>,
    /// The `persist` option.
    pub persist: bool,
    /// It has `helpers` or `refresh_after`.
    pub is_keyed: bool,
    /// A version's arguments are more than parameters and constants.
    pub has_computed_version: bool,
    /// The `no_audit` option.
    pub no_audit: bool,
    /// Makes one of the function's slots from what a record says of it.
    pub restore: Option<fn(&'static Site, &StoredSlot<'_>) -> Option<Slot>>,
}

impl Definition {
    /// What holds where the attribute is silent.
    pub const DEFAULT: Self = Self {
        name: None,
        path: || "",
        place: "",
        code: 0,
        environment: &[],
        revision: Some(0),
        settings: None,
        persist: false,
        is_keyed: false,
        has_computed_version: false,
        no_audit: false,
        restore: None,
    };
}

/// A slot as a record has it.
pub struct StoredSlot<'a> {
    /// Its place in the owner's tuple of versions.
    pub element: u8,
    /// Its arguments.
    pub args: &'a [u8],
    /// The parameters that those are computed from, if they are.
    pub parameters: Option<&'a [u8]>,
}

/// One use of the attribute.
pub struct Site {
    pub(crate) definition: Definition,
    /// A generic function has an instance for each set of types. The first is found with one load.
    first: OnceLock<&'static Instance>,
    known: OnceLock<Box<Known>>,
    path: OnceLock<String>,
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
    pub(crate) table: Table,
    /// Its name could be another instance's too, so its results stay out of the store.
    pub(crate) is_ambiguous: bool,
    next: OnceLock<&'static Instance>,
}

crate::list! {
    /// Every site of the program.
    pub static VERSIONED_CACHE_SITES: [&'static Site];
}

/// The sites that have been called and that the list lacks, as it may before `main`.
static UNLISTED: RwLock<Vec<&'static Site>> = RwLock::new(Vec::new());

crate::enlist!(VERSIONED_CACHE_NEEDS_STORE, fn() -> bool, any_persists);

fn any_persists() -> bool {
    all().chain(unlisted()).any(|site| site.definition.persist)
}

fn unlisted() -> Vec<&'static Site> {
    UNLISTED
        .read()
        .unwrap_or_else(PoisonError::into_inner)
        .clone()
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
    BY_UNIQUE.get(unique).copied().or_else(|| {
        let is_it = |known: &Known| *known.identity.unique == *unique;
        (unlisted().into_iter()).find(|site| site.known.get().is_some_and(|known| is_it(known)))
    })
}

crate::list! {
    /// Makes the slots of a source of versions that is no cached function, by the owner's name.
    pub static VERSIONED_CACHE_SLOT_OWNERS: [(&'static str, fn(&StoredSlot<'_>) -> Option<Slot>)];
}

/// The slot that `owner` wrote to a record, if it can be made again.
pub(crate) fn restore(owner: &str, stored: &StoredSlot<'_>) -> Option<Slot> {
    match VERSIONED_CACHE_SLOT_OWNERS
        .iter()
        .find(|(name, _)| *name == owner)
    {
        Some((_, restore)) => restore(stored),
        None => find(owner).and_then(|site| site.definition.restore?(site, stored)),
    }
}

/// The id of this build. One that can't be told counts as a new build in each process.
pub(crate) fn this_build() -> u128 {
    static UNKNOWN: LazyLock<u64> = LazyLock::new(hashing::random);
    build_id().unwrap_or_else(|| u128::from(*UNKNOWN))
}

/// Whether any result of this program may be bound to its build.
pub(crate) fn any_is_bound_to_build() -> bool {
    static ANY: LazyLock<bool> =
        LazyLock::new(|| all().any(|site| site.definition.revision.is_none()));
    revision::program().is_bound_to_build || *ANY
}

/// A function's path, from the type name of one of the attribute's items or closures within it.
fn path_of(type_name: &str) -> String {
    // A method's items lie in functions beside it, which have its name after a prefix.
    let named = type_name
        .replace("__vc_site_", "")
        .replace("__vc_marker_", "")
        .replace("::__vc_marker", "");
    let mut type_name = &*named;
    while let Some((outer, inner)) = type_name.rsplit_once("::")
        && (inner == "{{closure}}" || inner.starts_with("__vc_"))
    {
        type_name = outer;
    }
    type_name.into()
}

impl Site {
    /// A site that has not been used.
    pub const fn new(definition: Definition) -> Self {
        Self {
            definition,
            first: OnceLock::new(),
            known: OnceLock::new(),
            path: OnceLock::new(),
        }
    }

    #[inline]
    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    fn path(&'static self) -> &'static str {
        self.path.get_or_init(|| path_of((self.definition.path)()))
    }

    /// The `name` option, or else the path.
    pub fn name(&'static self) -> &'static str {
        self.definition.name.unwrap_or_else(|| self.path())
    }

    fn listed_namesakes(&'static self) -> &'static [&'static Self] {
        BY_NAME.get(self.name()).map_or(&[], Vec::as_slice)
    }

    fn is_listed(&'static self) -> bool {
        (self.listed_namesakes().iter()).any(|site| ptr::eq(*site, self))
    }

    /// The name, with as much added as tells it from the program's other functions.
    fn unique(&'static self) -> String {
        let (name, path) = (self.name(), self.path());
        let mut others = self.listed_namesakes().to_vec();
        if !self.is_listed() {
            others.extend(unlisted().into_iter().filter(|other| other.name() == name));
        }
        others.retain(|other| !ptr::eq(*other, self));
        if others.is_empty() {
            name.into()
        } else if others.iter().all(|other| other.path() != path) {
            format!("{name}@{path}")
        } else {
            format!(
                "{name}@{path}@{}@{:x}",
                self.definition.place, self.definition.code
            )
        }
    }

    #[inline]
    pub(crate) fn known(&'static self) -> &'static Known {
        self.known.get_or_init(|| {
            let is_listed = self.is_listed();
            if !is_listed {
                UNLISTED
                    .write()
                    .unwrap_or_else(PoisonError::into_inner)
                    .push(self);
            }
            let (definition, program) = (&self.definition, revision::program());
            let owner = if definition.persist {
                Owner::PersistedFunction
            } else {
                Owner::MemoryFunction
            };
            let is_bound_to_build = definition.revision.is_none() || program.is_bound_to_build;
            let mut code =
                hashing::stable(&(definition.code, definition.revision.unwrap_or(0))) as u64;
            if !definition.environment.is_empty() {
                code = hashing::stable(&(code, definition.environment)) as u64;
            }
            if !is_listed {
                // In another process, a namesake may be called first and so get this one's name.
                code = hashing::stable(&(code, self.path(), definition.place)) as u64;
            }
            if is_bound_to_build {
                code = hashing::stable(&(code, this_build())) as u64;
            }
            let identity = Arc::new(Identity {
                code,
                is_keyed: definition.is_keyed || program.audit.share > 0.0,
                is_audited: !definition.no_audit,
                is_bound_to_build,
                ..Identity::new(
                    owner,
                    self.name(),
                    &self.unique(),
                    revision::primary().clone(),
                )
            });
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
    #[inline(always)]
    pub(crate) fn instance<K: DynKey + Clone, V: Any + Clone + Send + Sync>(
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
    fn later_instance<K: DynKey + Clone, V: Any + Clone + Send + Sync>(
        &'static self,
        marker: Marker,
        settings: fn() -> Settings,
    ) -> &'static Instance {
        match self.other_instance(marker.types) {
            Some(instance) => instance,
            None => {
                let key_type = std::any::type_name::<K>();
                let settings = self.definition.settings.copied().unwrap_or_else(settings);
                self.add_instance(marker, key_type, &settings, EntryType::of::<K, V>())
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
        entry_type: EntryType,
    ) -> &'static Instance {
        static ADDING: Mutex<()> = Mutex::new(());
        let known = self.known();
        let Marker { types, name: path } = marker;
        let path = &*path_of(path);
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
        let is_ambiguous = closures(path) > closures(self.path())
            || self.instances().any(|other| *other.table.name == name);
        let table = Table::new(
            entry_type,
            &name,
            known.identity.clone(),
            known.seed,
            *settings,
        );
        let instance = Arc::new(Instance {
            types,
            key_type,
            table,
            is_ambiguous,
            next: OnceLock::new(),
        });
        stats::register(Arc::<Instance>::downgrade(&instance));
        let end = self
            .instances()
            .last()
            .map_or(&self.first, |last| &last.next);
        end.get_or_init(|| &**Box::leak(Box::new(instance)))
    }
}

impl Holder for Instance {
    fn table(&self) -> &Table {
        &self.table
    }

    fn sweep(&self, is_urgent: bool) {
        self.table.sweep(is_urgent);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn called_sites_are_found_and_told_apart_without_the_list() {
        const fn site(path: fn() -> &'static str) -> Site {
            Site::new(Definition {
                name: Some("unlisted"),
                path,
                ..Definition::DEFAULT
            })
        }
        static SITES: [Site; 2] = [site(|| "a::f"), site(|| "b::f")];

        assert!(find("unlisted").is_none());
        let [first, second] = SITES.each_ref().map(|site| &site.known().identity);
        assert!(ptr::eq(find("unlisted").unwrap(), &SITES[0]));
        assert!(ptr::eq(find(&second.unique).unwrap(), &SITES[1]));
        assert_ne!(first.code, second.code);
    }
}
