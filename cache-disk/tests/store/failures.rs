//! Whichever file operation fails, nothing wrong is served and the store goes on.

use std::{
    io::{self, ErrorKind},
    ops::Range,
    path::Path,
    sync::{
        Arc, Barrier,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use cache_core::backend::{Address, Backend, Found};
use cache_disk::system::{OpenFile, Operation, System};

use crate::{
    plain::{Plain, at, quick_dir},
    workload::{Boot, History, reset, small_store, steps},
};

/// Fails the operations with the given numbers. A write that fails is half done.
#[derive(Debug)]
struct Failing {
    numbers: Range<u32>,
    kind: ErrorKind,
    count: AtomicU32,
}

impl Failing {
    fn next(&self) -> io::Result<()> {
        if self.numbers.contains(&self.count.fetch_add(1, Relaxed)) {
            return Err(self.kind.into());
        }
        Ok(())
    }
}

impl System for Failing {
    fn boot(&self) -> Option<u64> {
        Some(1)
    }

    fn permit(&self, _: Operation, _: &Path) -> io::Result<()> {
        self.next()
    }

    fn write(&self, file: &OpenFile, bytes: &[u8], offset: u64) -> io::Result<()> {
        let outcome = self.next();
        let len = if outcome.is_ok() {
            bytes.len()
        } else {
            bytes.len() / 2 + 1
        };
        file.write_at(&bytes[..len.min(bytes.len())], offset)
            .and(outcome)
    }

    fn sync(&self, _: &OpenFile) -> io::Result<()> {
        self.next()
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        self.next()
    }
}

/// Runs the workload once for each operation, failing `streak` operations from that one on.
fn fail_each_operation(streak: u32, kind: ErrorKind, reported: cache_core::ErrorKind) {
    let dir = quick_dir();
    let mut errors = 0;
    for first in 0.. {
        reset(dir.path());
        let (numbers, count) = (first..first + streak, AtomicU32::new(0));
        let system = Arc::new(Failing {
            numbers,
            kind,
            count,
        });
        let store = small_store(dir.path(), system.clone());
        let witness = small_store(dir.path(), Arc::new(Boot(1)));
        let mut history = History::default();
        for step in steps() {
            if let Err(error) = history.run(&store, &step) {
                assert_eq!(error.kind(), reported, "{error}");
                history.check_values(&witness);
                errors += 1;
            }
        }
        let operations = system.count.swap(u32::MAX / 2, Relaxed);
        let hits = history.check_values(&store);
        history.check_log(&witness, history.invalidations.len());
        history.check_recovery(&store);
        if operations <= first {
            assert!(hits > 0 && errors > 100);
            return;
        }
    }
}

/// Stops at the rename of a new shard, until the barrier has been passed twice.
#[derive(Debug)]
struct Stopping(Barrier);

impl System for Stopping {
    fn permit(&self, operation: Operation, _: &Path) -> io::Result<()> {
        if operation == Operation::Rename {
            self.0.wait();
            self.0.wait();
        }
        Ok(())
    }
}

#[derive(Debug)]
struct Impatient;

impl System for Impatient {
    fn patience(&self) -> Duration {
        Duration::from_millis(50)
    }
}

#[test]
fn a_stopped_writer_holds_up_only_the_writers_of_its_tenant_and_those_once() {
    let (dir, stopping) = (quick_dir(), Arc::new(Stopping(Barrier::new(2))));
    let store = small_store(dir.path(), Arc::new(Impatient));
    let (attempts, elsewhere, read) = thread::scope(|scope| {
        scope.spawn(|| small_store(dir.path(), stopping.clone()).set(at("k"), "stopped"));
        stopping.0.wait();
        let attempts = [(); 2].map(|()| store.try_set(at("k"), "v"));
        let elsewhere = store.try_set(
            Address {
                tenant: "other",
                ..at("k")
            },
            "v",
        );
        let read = store.get(&at("k"));
        stopping.0.wait();
        (attempts, elsewhere, read)
    });
    let [first, second] = attempts.map(|attempt| attempt.unwrap_err().to_string());
    assert!(
        first.ends_with("for 50ms") && second.ends_with("for 10ms"),
        "{first}; {second}"
    );
    assert!(elsewhere.unwrap() && read.unwrap() == Found::Nothing);
    store.set(at("k"), "v");
}

#[test]
fn any_one_operation_may_fail_or_tear() {
    fail_each_operation(1, ErrorKind::Other, cache_core::ErrorKind::Store);
}

#[test]
fn the_disk_may_fill_up_at_any_operation() {
    fail_each_operation(25, ErrorKind::StorageFull, cache_core::ErrorKind::Full);
}
