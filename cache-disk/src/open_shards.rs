//! The shards that the process keeps open: a bounded number, across all of its stores.

use std::{
    collections::BTreeMap,
    path::Path,
    sync::{
        Arc, PoisonError, RwLock, RwLockWriteGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cache_core::backend::Address;
use cache_signal::PerProcess;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::shard::view::Shard;

/// Well within the smallest usual limit on open files, which is 256.
const MAX_OPEN: usize = 96;
/// An open file keeps its room on the disk, also after another process has deleted it.
const MAX_IDLE: Duration = Duration::from_secs(30);

/// By the store's number and the hash of table and tenant.
type Shards = BTreeMap<(u64, u64), Arc<OpenShard>>;

static OPEN: PerProcess<RwLock<Shards>> = PerProcess::new();

#[derive(Debug)]
pub(crate) struct OpenShard {
    pub(crate) shard: Shard,
    /// The name of its tenant's lock.
    pub(crate) lock: u128,
}

/// One store's share of the open shards.
#[derive(Debug)]
pub(crate) struct OpenShards {
    store: u64,
}

impl OpenShards {
    pub(crate) fn new() -> Self {
        static STORES: AtomicU64 = AtomicU64::new(0);
        let store = STORES.fetch_add(1, Relaxed);
        Self { store }
    }

    pub(crate) fn get(&self, at: &Address<'_>) -> Option<Arc<OpenShard>> {
        let shards = OPEN.get().read().unwrap_or_else(PoisonError::into_inner);
        let open = shards.get(&self.key(at))?;
        (open.shard.header.names.are_of(at)).then(|| open.clone())
    }

    pub(crate) fn insert(&self, at: &Address<'_>, open: Arc<OpenShard>) {
        let mut shards = write();
        let mut closed = shards.insert(self.key(at), open);
        if shards.len() > MAX_OPEN {
            let idle = |open: &OpenShard| open.shard.file.checked_at();
            let oldest = shards.iter().min_by_key(|(_, open)| idle(open));
            closed = (oldest.map(|(key, _)| *key)).and_then(|key| shards.remove(&key));
        }
        // Closing a large deleted file takes a while, so it happens outside the lock.
        drop(shards);
        drop(closed);
    }

    fn key(&self, at: &Address<'_>) -> (u64, u64) {
        let table = xxh3_64(at.table.as_bytes());
        (self.store, xxh3_64_with_seed(at.tenant.as_bytes(), table))
    }
}

impl Drop for OpenShards {
    fn drop(&mut self) {
        close_if(|store, _| store == self.store);
    }
}

/// Closes a file for every store of the process, so that deleting it frees its room.
pub(crate) fn close(path: &Path) {
    close_if(|_, shard| shard.file.path().as_os_str() == path.as_os_str());
}

pub(crate) fn close_idle() {
    close_if(|_, shard| shard.file.checked_at().elapsed() > MAX_IDLE);
}

fn close_if(condition: impl Fn(u64, &Shard) -> bool) {
    let goes = |key: &(u64, u64), open: &mut Arc<OpenShard>| condition(key.0, &open.shard);
    let closed: Vec<_> = write().extract_if(.., goes).collect();
    drop(closed);
}

fn write() -> RwLockWriteGuard<'static, Shards> {
    OPEN.get().write().unwrap_or_else(PoisonError::into_inner)
}
