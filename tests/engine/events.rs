//! Keeps what `tracing` is told, as lines of a level, a target and `field=value` words.
#![allow(dead_code, reason = "the test binaries use different parts")]

use std::{
    fmt::{Debug, Write},
    sync::{Arc, Mutex},
};

use tracing::{Event, Level, Metadata, Subscriber, field::Field, span};

#[derive(Clone)]
pub(crate) struct Events {
    down_to: Level,
    lines: Arc<Mutex<Vec<String>>>,
}

impl Events {
    /// For events of this level, and those that are more severe.
    pub(crate) fn down_to(level: Level) -> Self {
        Self {
            down_to: level,
            lines: Arc::default(),
        }
    }

    /// The same, as the subscriber of the whole process.
    pub(crate) fn of_process(level: Level) -> Self {
        let events = Self::down_to(level);
        tracing::subscriber::set_global_default(events.clone()).unwrap();
        events
    }

    /// The lines so far that have `text` in them.
    pub(crate) fn lines_with(&self, text: &str) -> Vec<String> {
        let lines = self.lines.lock().unwrap().clone();
        lines.into_iter().filter(|it| it.contains(text)).collect()
    }
}

impl Subscriber for Events {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() <= self.down_to
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = format!("{} {}", event.metadata().level(), event.metadata().target());
        event.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        self.lines.lock().unwrap().push(line);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        panic!("a span could carry user data past these tests")
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
