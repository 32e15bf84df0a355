//! The expansion where the usual names are missing, or mean something else.

#![no_implicit_prelude]
#![allow(dead_code, non_camel_case_types, unused_macros)]

use crate::cache::versioned_cache;

macro_rules! decoys {
    ($($name:ident)*) => {$(struct $name;)*};
}
decoys!(Result Ok Err Option Some None Box Vec String Clone Copy Debug Default Sized Send Future Duration);
decoys!(Hash Display core std usize u64 str);

macro_rules! concat {
    () => {};
}

type Outcome = ::core::result::Result<u32, ()>;

async fn revision(pool: u8, n: u32, _: bool) -> Outcome {
    ::core::future::ready(Outcome::Ok(n + pool.count_ones())).await
}

fn version(n: u32) -> u32 {
    n
}

#[versioned_cache(
    version = revision(pool, n, true).await?, handle(pool), key = n + 1, tenant = n, persist, helpers, ttl = "1s",
    capacity = unbounded, max_memory = "1MB", revision = 1, depends_on(("n", n)), cache_if = |_| true,
)]
async fn later(pool: u8, n: u32) -> Outcome {
    revision(pool, n, false).await
}

/// Gives `n`.
#[must_use]
#[versioned_cache(version = version(n), persist, helpers)]
pub fn stored(n: u32) -> u32 {
    n
}
