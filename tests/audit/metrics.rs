//! A recorder of the `metrics` crate gets the audit's counts.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use versioned_cache::versioned_cache;

use crate::{log::audit_every_hit, probe::probes};

/// Keeps the counter of this name for the function `measured`.
struct OneCounter(&'static str, Arc<AtomicU64>);

impl Recorder for OneCounter {
    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        match key.name() == self.0 && key.labels().any(|it| it.value() == "measured") {
            true => Counter::from_arc(self.1.clone()),
            false => Counter::noop(),
        }
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }

    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
}

#[test]
fn audits_and_their_failures_are_published() {
    probes!(DATA: Number);
    #[versioned_cache(name = "measured")]
    fn forgetful() -> u64 {
        DATA.get()
    }
    audit_every_hit();
    assert_eq!([forgetful(), forgetful(), forgetful()], [0; 3]);
    DATA.set(1);
    assert_eq!(forgetful(), 1);
    let published = |name| {
        let recorder = OneCounter(name, Arc::default());
        metrics::with_local_recorder(&recorder, versioned_cache::metrics::publish);
        recorder.1.load(SeqCst)
    };
    assert_eq!(published("versioned_cache_audits_total"), 3);
    assert_eq!(published("versioned_cache_audit_failures_total"), 1);
}
