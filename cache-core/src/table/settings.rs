//! The options that hold for all calls of a function.

use std::time::Duration;

const DEFAULT_CAPACITY: usize = 10_000;

/// Each field is the option of its name.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Settings {
    pub capacity: Option<usize>,
    pub max_memory: usize,
    /// `policy = lru`
    pub lru: bool,
    pub grace: Duration,
    pub stale_if_error: Duration,
    pub max_wait: Duration,
    pub refresh_after: Option<Duration>,
    pub jitter: Duration,
    pub idle: Option<Duration>,
}

impl Settings {
    /// What holds where the attribute is silent.
    pub const DEFAULT: Self = Self {
        capacity: None,
        max_memory: usize::MAX,
        lru: false,
        grace: Duration::ZERO,
        stale_if_error: Duration::ZERO,
        max_wait: Duration::from_secs(60),
        refresh_after: None,
        jitter: Duration::ZERO,
        idle: None,
    };

    /// The same, for the functions that share it.
    pub fn defaults() -> Self {
        Self::DEFAULT
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity.unwrap_or(DEFAULT_CAPACITY)
    }

    #[inline]
    pub(crate) fn has_byte_budget(&self) -> bool {
        self.max_memory != usize::MAX
    }

    /// With no limit of the user's, a recursion may exceed the default capacity while it runs.
    #[inline]
    pub(crate) fn pins_recursion(&self) -> bool {
        self.capacity.is_none() && !self.has_byte_budget()
    }
}
