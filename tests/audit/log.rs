//! Turns the audit on, and keeps the warnings and errors that `tracing` gets.

use std::{
    fmt::Debug,
    sync::{Mutex, Once},
};

use tracing::{Event, Level, Metadata, Subscriber, field::Field, span};
use versioned_cache::{Config, DiskStore, Stats, configure};

static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Problems;

impl Subscriber for Problems {
    fn enabled(&self, of: &Metadata<'_>) -> bool {
        of.is_event() && *of.level() <= Level::WARN
    }

    fn event(&self, event: &Event<'_>) {
        let mut words = vec![event.metadata().level().to_string()];
        event.record(&mut |_: &Field, value: &dyn Debug| words.push(format!("{value:?}")));
        LINES.lock().unwrap().push(words.join(" "));
    }

    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        unreachable!("spans are not enabled")
    }
}

pub(crate) fn listen() {
    tracing::subscriber::set_global_default(Problems).unwrap();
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
    let lines = LINES.lock().unwrap().clone();
    lines.into_iter().filter(|it| it.contains(text)).collect()
}

pub(crate) fn audits_and_failures(stats: Stats) -> (u64, u64) {
    (stats.audits, stats.audit_failures)
}
