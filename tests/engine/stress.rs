//! Readers without a lock race with insertion, eviction, growth and the freeing of entries.
//!
//! It is also meant for valgrind and the sanitizers, which see any read of a freed entry.

use std::{
    sync::atomic::{AtomicIsize, Ordering::SeqCst},
    thread,
};

use versioned_cache::{Session, versioned_cache};

use crate::probe::{probes, until};

static LIVE: AtomicIsize = AtomicIsize::new(0);

/// A key and the data's age, on the heap. It is counted, and wiped when dropped.
struct Value(Box<(u64, u64)>);

impl Value {
    fn new(key: u64, age: u64) -> Self {
        LIVE.fetch_add(1, SeqCst);
        Self(Box::new((key, age)))
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        // Lets writers in while this reader is within the entry.
        if self.0.0.is_multiple_of(16) {
            thread::yield_now();
        }
        Self::new(self.0.0, self.0.1)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        *self.0 = (u64::MAX, 0);
        std::hint::black_box(&self.0);
        LIVE.fetch_sub(1, SeqCst);
    }
}

#[test]
fn racing_readers_get_whole_current_values_and_all_are_freed() {
    probes!(BODY: Runs, DATA: Number, ANNOUNCED: Number);
    const CALLS: u64 = 5_000;
    #[versioned_cache(capacity = 64, helpers)]
    fn value(key: &str) -> Value {
        BODY.run(Value::new(key.parse().unwrap(), DATA.get()))
    }
    let work = |thread: u64| {
        for step in 0..CALLS {
            let key = (step * (2 * thread + 1)) % if step % 4 == 0 { 200 } else { 24 };
            let announced = ANNOUNCED.get();
            let call = || *value(&key.to_string()).0;
            let (found, age) = if step % 7 == 0 {
                Session::new().run(call)
            } else {
                call()
            };
            assert!(
                found == key && age >= announced,
                "{key} gave {found} of age {age}"
            );
            if thread == 0 && step % 200 == 0 {
                let age = DATA.raise();
                value::clear().unwrap();
                ANNOUNCED.set(age);
            } else if step % 50 == thread {
                value::invalidate(&key.to_string()).unwrap();
            }
        }
    };
    // New threads take over the words of those that ended.
    for _ in 0..3 {
        thread::scope(|scope| (0..6).for_each(|n| _ = scope.spawn(move || work(n))));
    }
    let stats = value::stats();
    assert_eq!(
        (stats.hits + stats.misses, stats.misses),
        (18 * CALLS, BODY.take())
    );
    assert!(stats.hits > 0 && stats.evictions > 0 && stats.entries <= 64);
    versioned_cache::__check_invariants(false).unwrap();
    value::clear().unwrap();
    until(|| LIVE.load(SeqCst) == 0);
}
