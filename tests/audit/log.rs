//! Turns the audit on, and keeps the warnings and errors that `tracing` gets.

use std::sync::{LazyLock, Once};

use tracing::Level;
use versioned_cache::{Config, DiskStore, Stats, configure};

use crate::events::Events;

static PROBLEMS: LazyLock<Events> = LazyLock::new(|| Events::of_process(Level::WARN));

pub(crate) fn listen() {
    LazyLock::force(&PROBLEMS);
}

/// Every test that makes calls in this process begins with this.
pub(crate) fn audit_every_hit() {
    static SET_UP: Once = Once::new();
    SET_UP.call_once(|| {
        listen();
        let dir = concat!(env!("CARGO_TARGET_TMPDIR"), "/audit");
        _ = std::fs::remove_dir_all(dir);
        let store = DiskStore::open(dir).unwrap();
        configure(Config::new().store(store).audit(1.0)).unwrap();
    });
}

/// The lines so far that have `text` in them.
pub(crate) fn lines_with(text: &str) -> Vec<String> {
    PROBLEMS.lines_with(text)
}

pub(crate) fn audits_and_failures(stats: Stats) -> (u64, u64) {
    (stats.audits, stats.audit_failures)
}
