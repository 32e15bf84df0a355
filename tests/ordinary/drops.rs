//! A value is dropped within a call of its own function or on the cache's thread, and soon.

use std::{
    cell::Cell,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use versioned_cache::{Cache, Session, invalidate, stats, versioned_cache};

use crate::{
    probe::{finish, probes, until},
    process::step,
    ways::{BODY, with_and_without_store},
};

probes!(DROPPED: Number, MISPLACED: Number);

thread_local!(static HOLDS_LOCK: Cell<bool> = const { Cell::new(false) });

/// Stands for a value whose `Drop` takes a lock.
struct Pooled;

impl Drop for Pooled {
    fn drop(&mut self) {
        HOLDS_LOCK.get().then(|| MISPLACED.raise());
        DROPPED.raise();
    }
}

fn under_lock<T>(work: impl FnOnce() -> T) -> T {
    HOLDS_LOCK.set(true);
    let result = work();
    HOLDS_LOCK.set(false);
    result
}

#[test]
fn no_other_call_drops_a_value() {
    #[versioned_cache(capacity = 4, depends_on(("image", id)), helpers)]
    fn image(id: u64) -> Arc<Pooled> {
        BODY.run(Arc::new(Pooled))
    }
    #[versioned_cache(capacity = 1, helpers)]
    fn caption(id: u64, has_image: bool) -> u64 {
        has_image.then(|| image(id));
        id
    }
    #[versioned_cache(capacity = 1)]
    async fn label(id: u64) -> u64 {
        id
    }
    with_and_without_store(step!({
        let named = Cache::builder("named").build().unwrap();
        for id in 0..300 {
            BODY.miss(caption(id, true), id);
            under_lock(|| {
                // It evicts the caller of `image`.
                assert_eq!(caption(id, false), id);
                assert_eq!(Session::new().run(|| finish(label(id))), id);
                assert_eq!(named.get_or_compute(("item", id), || id), id);
                (id % 7 == 0).then(|| invalidate(("image", id)).unwrap());
                (id % 50 == 0).then(|| caption::clear().unwrap());
                stats();
            });
        }
        under_lock(|| invalidate("image")).unwrap();
        until(|| DROPPED.get() == 300);
        assert_eq!(MISPLACED.get(), 0);
    }));
}

#[test]
fn an_invalidated_value_is_freed_unasked() {
    #[versioned_cache(depends_on(("model", id)), helpers)]
    fn model(id: u64) -> Arc<u64> {
        BODY.run(Arc::new(id))
    }
    #[versioned_cache(helpers)]
    fn report(id: u64) -> Arc<u64> {
        Arc::new(*model(id))
    }
    with_and_without_store(step!({
        let values = [1, 2, 3].map(|id| [report(id), model(id)].map(|it| Arc::downgrade(&it)));
        let live = || {
            values
                .each_ref()
                .map(|it| it[0].strong_count() + it[1].strong_count())
        };
        BODY.ran(3, live(), [2, 2, 2]);
        let began = Instant::now();
        model::invalidate(1).unwrap();
        invalidate(("model", 2)).unwrap();
        until(|| live() == [0, 0, 2]);
        assert!(began.elapsed() < Duration::from_secs(15));
        assert_eq!([model::stats().entries, report::stats().entries], [1, 1]);
        BODY.hit(*report(3), 3);
    }));
}

#[test]
fn invalidate_never_sweeps_on_its_callers_thread() {
    #[versioned_cache(depends_on("images"))]
    fn image(id: u64) -> Arc<Pooled> {
        BODY.run(Arc::new(Pooled))
    }
    let machine = crate::process::Machine::new();
    machine.start_without_store(&[]).run(step!({
        (0..500).for_each(|id| _ = image(id));
        // That many make the cache forget the oldest invalidations, which takes a sweep.
        let writer = thread::spawn(|| {
            under_lock(|| {
                invalidate("images").unwrap();
                (0..70_000).for_each(|row| invalidate(("row", row)).unwrap());
            })
        });
        writer.join().unwrap();
        until(|| DROPPED.get() == 500);
        BODY.ran(500, MISPLACED.get(), 0);
    }));
}
