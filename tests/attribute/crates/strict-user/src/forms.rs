//! Each part of the expansion, for the lints to see.

use std::{fmt::Display, io, sync::Arc, time::Duration};

use crate::cache::versioned_cache;

/// Stands for a database.
#[derive(Clone, Debug)]
pub struct Pool(pub Arc<u64>);

impl Pool {
    async fn revision(&self, tenant: &str) -> io::Result<(u64, usize)> {
        std::future::ready(Ok((*self.0, tenant.len()))).await
    }

    /// A method.
    #[must_use]
    #[versioned_cache(skip(self), version = version, capacity = unbounded, policy = lru)]
    pub fn scaled(&self, by: u64) -> u64 {
        *self.0 * by
    }
}

fn version() -> u8 {
    1
}

fn version_of(text: &str, n: Option<u8>) -> usize {
    text.len() + usize::from(n.unwrap_or(0))
}

/// No options.
#[versioned_cache]
pub fn nothing() {}

/// Most options.
///
/// # Errors
/// If the version can't be read.
#[versioned_cache(
    version = pool.revision(tenant).await?, handle(pool), tenant = tenant, persist, helpers,
    ttl = Duration::from_secs(seconds), grace = "1s", stale_if_error = 5, max_wait = 0, name = "all", revision = 2,
    max_memory = "1MiB", weigh = String::len, cache_if = |it| it.is_ok(), bypass_if = seconds == 0,
    depends_on("all", ("tenant", tenant)),
)]
pub async fn all(
    pool: &Pool,
    tenant: &str,
    mut seconds: u64,
    (x, _): (f32, u8),
) -> io::Result<String> {
    seconds += pool.revision(tenant).await?.0;
    Ok(format!("{seconds}{x}"))
}

/// A computed key, and a version with arguments.
#[must_use]
#[versioned_cache(key = (text.len(), n), version = version_of(&text, Some(n)), persist, helpers, cache_none)]
pub fn keyed(text: String, n: u8) -> Option<String> {
    (n > 0).then_some(text)
}

/// Generic, and deprecated.
#[deprecated]
#[must_use]
#[versioned_cache(helpers, key = shown.to_string())]
pub fn generic<T: Default + Clone + Send + Sync + 'static>(shown: &impl Display) -> (T, String) {
    (T::default(), shown.to_string())
}

#[versioned_cache(helpers, version = version())]
fn private(n: u8) -> impl Display + Clone {
    n
}

/// Calls a private function, most of whose helpers go unused. With its text, the runs so far.
#[must_use]
pub fn shown(n: u8) -> (String, u64) {
    (private(n).to_string(), private::stats().misses)
}
