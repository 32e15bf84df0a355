//! The settings of the whole program, which are settled at first use.

use std::{
    env,
    path::PathBuf,
    sync::{Arc, LazyLock, Once, OnceLock},
};

use super::{LogFollower, Store};
use crate::{Error, ErrorKind, backend::error};

static PROGRAM: OnceLock<Program> = OnceLock::new();

pub(crate) struct Program {
    /// The log of the cached functions' store.
    log: Arc<LogFollower>,
    pub(crate) is_bound_to_build: bool,
    pub(crate) audit: Audit,
}

/// Which hits also run the body, and what a difference does.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Audit {
    /// From 0 to 1.
    pub(crate) share: f64,
    pub(crate) panics: bool,
}

/// The settings of the whole program, for [`configure`].
#[derive(Clone, Debug, Default)]
#[must_use = "pass it to `configure`"]
pub struct Config {
    store: Option<Store>,
    bind_to_build: bool,
    audit: f64,
}

impl Config {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Keeps `persist` results in `store`, and shares invalidations with all who use it.
    pub fn store(mut self, store: impl Into<Store>) -> Self {
        self.store = Some(store.into());
        self
    }

    /// Uses no store although the program links `persist` functions, so that one test binary can
    /// run both ways.
    #[cfg(feature = "test-util")]
    #[doc(hidden)]
    pub fn __without_store(self) -> Self {
        self.store(Store(LogFollower::new(None)))
    }

    /// Serves a stored result only to the build that made it, as if every function had
    /// `revision = build`.
    pub fn bind_to_build(mut self) -> Self {
        self.bind_to_build = true;
        self
    }

    /// Runs the body for this share of all hits, from 0 to 1, and reports each answer that differs.
    ///
    /// `VERSIONED_CACHE_AUDIT` takes precedence.
    pub fn audit(mut self, share: f64) -> Self {
        self.audit = share;
        self
    }
}

crate::list! {
    /// Opens the default store, in the given folder if there is one. The root crate fills this in.
    pub static VERSIONED_CACHE_DEFAULT_STORE: [fn(Option<PathBuf>) -> Option<Store>];
}

crate::list! {
    /// Tells whether the program links a `persist` function.
    pub(crate) static VERSIONED_CACHE_NEEDS_STORE: [fn() -> bool];
}

/// Chooses the store of all cached functions. Call it once, at the start of `main`.
///
/// Without it, a program that has a `persist` function uses a folder of its own name in the
/// platform's cache folder, such as `~/.cache/<program>`. `VERSIONED_CACHE_DIR` names another, and
/// gives one to a program without `persist` too. Both need the feature `disk`.
///
/// ```
/// use versioned_cache::{Config, DiskStore, configure};
/// # let dir = tempfile::tempdir()?;
///
/// configure(Config::new().store(DiskStore::open(&dir)?))?;
/// assert!(configure(Config::new()).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// If the store is settled already: by an earlier `configure`, a cached call, an invalidation, or a
/// named cache's `get_or_compute`. Or if the share of [`Config::audit`] is not from 0 to 1.
pub fn configure(config: Config) -> Result<(), Error> {
    if !(0.0..=1.0).contains(&config.audit) {
        let problem = format_args!(
            "the audit's share is {}, and must be from 0 to 1",
            config.audit
        );
        return Err(error(ErrorKind::InvalidInput, problem));
    }
    PROGRAM.set(Program::new(config)).map_err(|_| {
        let problem = "the cache is already in use: call `configure` once, before any cached call";
        error(ErrorKind::InvalidInput, problem)
    })
}

impl Program {
    fn new(config: Config) -> Self {
        let configured = Audit {
            share: config.audit,
            panics: false,
        };
        Self {
            log: config.store.map_or_else(default_log, |store| store.0),
            is_bound_to_build: config.bind_to_build,
            audit: audit_variable().unwrap_or(configured),
        }
    }
}

#[inline]
pub(crate) fn program() -> &'static Program {
    PROGRAM.get_or_init(|| Program::new(Config::new()))
}

/// The log of the cached functions' store.
#[inline]
pub(crate) fn primary() -> &'static Arc<LogFollower> {
    &program().log
}

/// A variable's value in lower case, without the spaces around it.
fn variable(name: &str) -> String {
    let value = env::var_os(name).unwrap_or_default();
    value.to_string_lossy().trim().to_lowercase()
}

fn audit_variable() -> Option<Audit> {
    static WARN: Once = Once::new();
    let value = variable("VERSIONED_CACHE_AUDIT");
    let share = match value.as_str() {
        "" => return None,
        "panic" => Some(1.0),
        number => number
            .parse()
            .ok()
            .filter(|share| (0.0..=1.0).contains(share)),
    };
    if share.is_none() {
        WARN.call_once(|| tracing::warn!(target: "versioned_cache", value, "VERSIONED_CACHE_AUDIT is ignored: it takes a share from 0 to 1, such as 0.001 or 1, or the word panic"));
    }
    Some(Audit {
        share: share?,
        panics: value == "panic",
    })
}

fn default_log() -> Arc<LogFollower> {
    let folder = env::var_os("VERSIONED_CACHE_DIR").filter(|folder| !folder.is_empty());
    let persists = VERSIONED_CACHE_NEEDS_STORE.iter().any(|needs| needs());
    let open = VERSIONED_CACHE_DEFAULT_STORE.first();
    let open = open.filter(|_| persists || folder.is_some());
    let store = open.and_then(|open| open(folder.map(PathBuf::from)));
    store.map_or_else(|| LogFollower::new(None), |store| store.0)
}

/// Whether `VERSIONED_CACHE_OFF` is set to anything but a way of saying no.
#[inline]
pub(crate) fn is_off() -> bool {
    static OFF: LazyLock<bool> = LazyLock::new(|| {
        !["", "0", "false", "no", "off"].contains(&variable("VERSIONED_CACHE_OFF").as_str())
    });
    *OFF
}
