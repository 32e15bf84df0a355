//! The cached functions and caches whose hits are timed. Each has room for twice its keys, since a
//! sharded cache would otherwise evict some.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cached::macros::{cached, concurrent_cached};
use foldhash::HashMap;
use versioned_cache::versioned_cache;

use crate::harness::timing::answer;

static RUNS: AtomicU64 = AtomicU64::new(0);
static REVISION: AtomicU64 = AtomicU64::new(1);

/// How often any body has run.
pub(super) fn runs() -> u64 {
    RUNS.load(Relaxed)
}

fn body(key: u64) -> u64 {
    RUNS.fetch_add(1, Relaxed);
    answer(key)
}

fn text_body(name: &str) -> Arc<u64> {
    let key = name.rsplit('/').next().and_then(|key| key.parse().ok());
    Arc::new(body(key.expect("a name ends in its key")))
}

fn revision() -> u64 {
    REVISION.load(Relaxed)
}

fn table_revision(table: u64) -> u64 {
    revision() + table
}

/// The functions whose capacity is part of their attribute.
pub(super) trait Functions: 'static {
    const KEYS: usize;
    fn ours(key: u64) -> u64;
    fn ours_text(name: &str) -> Arc<u64>;
    fn versioned(key: u64) -> u64;
    fn versioned_by_table(key: u64) -> u64;
    fn asynchronous(key: u64) -> impl Future<Output = u64>;
    fn cached(key: u64) -> u64;
    fn cached_text(name: &str) -> Arc<u64>;
    fn concurrent_cached(key: u64) -> u64;
    fn concurrent_cached_text(name: &str) -> Arc<u64>;
}

macro_rules! functions {
    ($type:ident in $module:ident, $capacity:tt) => {
        pub(super) struct $type;

        mod $module {
            use super::*;

            #[versioned_cache(ttl = "1h", capacity = $capacity)]
            fn ours(key: u64) -> u64 {
                body(key)
            }

            #[versioned_cache(ttl = "1h", capacity = $capacity)]
            fn ours_text(name: &str) -> Arc<u64> {
                text_body(name)
            }

            #[versioned_cache(version = revision, capacity = $capacity)]
            fn versioned(key: u64) -> u64 {
                body(key)
            }

            #[versioned_cache(version = table_revision(key % 10), capacity = $capacity)]
            fn versioned_by_table(key: u64) -> u64 {
                body(key)
            }

            #[versioned_cache(ttl = "1h", capacity = $capacity)]
            async fn asynchronous(key: u64) -> u64 {
                body(key)
            }

            #[cached(ttl_secs = 3600, max_size = $capacity)]
            fn locked(key: u64) -> u64 {
                body(key)
            }

            #[cached(ttl_secs = 3600, max_size = $capacity)]
            fn locked_text(name: &str) -> Arc<u64> {
                text_body(name)
            }

            #[concurrent_cached(ttl_secs = 3600, max_size = $capacity)]
            fn sharded(key: u64) -> u64 {
                body(key)
            }

            #[concurrent_cached(ttl_secs = 3600, max_size = $capacity)]
            fn sharded_text(name: &str) -> Arc<u64> {
                text_body(name)
            }

            impl Functions for $type {
                const KEYS: usize = $capacity / 2;
                fn ours(key: u64) -> u64 {
                    ours(key)
                }
                fn ours_text(name: &str) -> Arc<u64> {
                    ours_text(name)
                }
                fn versioned(key: u64) -> u64 {
                    versioned(key)
                }
                fn versioned_by_table(key: u64) -> u64 {
                    versioned_by_table(key)
                }
                fn asynchronous(key: u64) -> impl Future<Output = u64> {
                    asynchronous(key)
                }
                fn cached(key: u64) -> u64 {
                    locked(key)
                }
                fn cached_text(name: &str) -> Arc<u64> {
                    locked_text(name)
                }
                fn concurrent_cached(key: u64) -> u64 {
                    sharded(key)
                }
                fn concurrent_cached_text(name: &str) -> Arc<u64> {
                    sharded_text(name)
                }
            }
        }
    };
}

functions!(Small in small, 20_000);
functions!(Large in large, 200_000);

#[comemo::memoize]
pub(super) fn comemo(key: u64) -> u64 {
    body(key)
}

#[comemo::memoize]
pub(super) fn comemo_text(name: &str) -> Arc<u64> {
    text_body(name)
}

#[salsa::input]
struct Input {
    #[returns(copy)]
    key: u64,
}

#[salsa::tracked(returns(copy))]
fn tracked(db: &dyn salsa::Database, input: Input) -> u64 {
    body(input.key(db))
}

/// One thread's handle on a database. Salsa is asked by handles that were made beforehand, so it
/// has no key to hash.
#[derive(Clone)]
pub(super) struct Salsa(salsa::DatabaseImpl, Arc<[Input]>);

impl Salsa {
    pub(super) fn call(&self, key: u64) -> u64 {
        tracked(&self.0, self.1[key as usize])
    }
}

/// The peers that are values, filled.
pub(super) struct Peers {
    pub(super) names: Vec<String>,
    pub(super) map: HashMap<u64, u64>,
    pub(super) quick: quick_cache::sync::Cache<u64, u64>,
    pub(super) quick_text: quick_cache::sync::Cache<String, Arc<u64>>,
    pub(super) moka: moka::sync::Cache<u64, u64>,
    pub(super) moka_text: moka::sync::Cache<String, Arc<u64>>,
    pub(super) salsa: Salsa,
}

impl Peers {
    pub(super) fn new(count: usize) -> Self {
        let (keys, hour) = (0..count as u64, Duration::from_secs(3600));
        let db = salsa::DatabaseImpl::new();
        let inputs = keys.clone().map(|key| Input::new(&db, key)).collect();
        let peers = Self {
            names: keys
                .clone()
                .map(|key| format!("customers/profile/{key}"))
                .collect(),
            map: keys.clone().map(|key| (key, answer(key))).collect(),
            quick: quick_cache::sync::Cache::new(2 * count),
            quick_text: quick_cache::sync::Cache::new(2 * count),
            moka: moka::sync::CacheBuilder::new(2 * keys.end)
                .time_to_live(hour)
                .build(),
            moka_text: moka::sync::CacheBuilder::new(2 * keys.end)
                .time_to_live(hour)
                .build(),
            salsa: Salsa(db, inputs),
        };
        keys.clone()
            .for_each(|key| peers.quick.insert(key, answer(key)));
        keys.for_each(|key| peers.moka.insert(key, answer(key)));
        peers
            .names
            .iter()
            .for_each(|name| peers.quick_text.insert(name.clone(), text_body(name)));
        peers
            .names
            .iter()
            .for_each(|name| peers.moka_text.insert(name.clone(), text_body(name)));
        peers
    }
}
