//! What the audit leaves alone, and the differences that are nobody's mistake.

use std::{
    collections::HashSet,
    fs,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use serde::Serialize;
use versioned_cache::{Session, invalidate, tracked, versioned_cache};

use crate::{
    log::{audit_every_hit, audits_and_failures},
    probe::{on_threads, probes, until},
};

#[test]
fn concurrent_writes_and_invalidations_raise_no_alarm() {
    probes!(BY_PATH: Number, BY_VERSION: Number, VERSION: Number);
    fn version() -> u64 {
        VERSION.get()
    }
    #[versioned_cache(depends_on("busy"), helpers)]
    fn by_path() -> u64 {
        BY_PATH.get()
    }
    #[versioned_cache(version = version, persist, helpers)]
    fn by_version() -> u64 {
        BY_VERSION.get()
    }
    #[versioned_cache(helpers)]
    fn sum() -> u64 {
        by_path() + by_version()
    }
    audit_every_hit();
    let is_done = AtomicBool::new(false);
    on_threads(4, |thread| {
        if thread > 0 {
            while !is_done.load(SeqCst) {
                let least = 2 * VERSION.get();
                let answer = if thread == 1 {
                    sum()
                } else {
                    Session::new().run(sum)
                };
                assert!(answer >= least);
                thread::yield_now();
            }
            return;
        }
        for _ in 0..15 {
            let audits = sum::stats().audits;
            until(|| sum::stats().audits > audits);
            BY_PATH.raise();
            BY_VERSION.raise();
            thread::yield_now();
            invalidate("busy").unwrap();
            VERSION.raise();
        }
        is_done.store(true, SeqCst);
    });
    let all = [by_path::stats(), by_version::stats(), sum::stats()];
    assert_eq!(all.map(|it| it.audit_failures), [0; 3]);
    assert_eq!(sum(), 30);
}

#[test]
fn a_write_whose_invalidation_is_still_to_come_raises_no_alarm() {
    probes!(DATA: Number, SEEN: Number);
    #[versioned_cache(depends_on("late"), helpers)]
    fn read() -> u64 {
        SEEN.set(DATA.get());
        SEEN.get()
    }
    audit_every_hit();
    assert_eq!(read(), 0);
    DATA.set(1);
    thread::scope(|scope| {
        scope.spawn(|| {
            SEEN.wait_for(1);
            invalidate("late").unwrap();
        });
        assert_eq!(read(), 1);
    });
    assert_eq!(audits_and_failures(read::stats()), (1, 0));
}

#[test]
fn an_older_answer_that_the_session_holds_raises_no_alarm() {
    probes!(DATA: Number);
    #[versioned_cache(depends_on("held"))]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache(helpers)]
    fn outer() -> u64 {
        inner()
    }
    audit_every_hit();
    let early = Session::new();
    assert_eq!(early.run(inner), 0);
    DATA.set(1);
    invalidate("held").unwrap();
    assert_eq!(outer(), 1);
    early.run(outer);
    assert_eq!(audits_and_failures(outer::stats()), (1, 0));
    assert!(outer::explain().is_hit());
}

#[test]
fn a_file_that_changes_and_changes_back_raises_no_alarm() {
    probes!(RUNS: Number);
    #[versioned_cache(helpers)]
    fn read(path: &Path) -> String {
        if RUNS.raise() == 2 {
            fs::write(path, "passing").unwrap();
        }
        let text = tracked::read_to_string(path).unwrap();
        fs::write(path, "lasting").unwrap();
        text
    }
    audit_every_hit();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "lasting").unwrap();
    let answers = [(); 3].map(|()| read(file.path()));
    assert_eq!(answers, ["lasting", "passing", "lasting"]);
    assert_eq!(audits_and_failures(read::stats()), (2, 0));
}

#[test]
fn repeated_answers_deadlines_and_no_audit_are_left_alone() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn plain() -> u8 {
        RUNS.run(1)
    }
    #[versioned_cache(ttl = "1h")]
    fn aging() -> u8 {
        RUNS.run(1)
    }
    #[versioned_cache(no_audit)]
    fn random() -> u8 {
        RUNS.run(1)
    }
    #[versioned_cache]
    fn middle(is_aging: bool) -> u8 {
        RUNS.run(if is_aging { aging() } else { random() })
    }
    #[versioned_cache]
    fn top(is_aging: bool) -> u8 {
        RUNS.run(middle(is_aging))
    }
    audit_every_hit();
    Session::new().run(|| RUNS.ran(1, [plain(), plain()], [1, 1]));
    Session::new().run(|| RUNS.ran(1, [plain(), plain()], [1, 1]));
    RUNS.ran(6, [top(true), top(false)], [1, 1]);
    RUNS.hit([top(true), top(false), aging(), random()], [1; 4]);
}

#[test]
fn order_alone_is_no_difference_and_what_cannot_be_compared_is_counted() {
    probes!(RUNS: Runs);
    #[derive(Clone, Serialize)]
    struct Tags(HashSet<u8>);
    #[derive(Clone)]
    struct Opaque(u8);
    #[versioned_cache(helpers)]
    fn tags() -> Tags {
        RUNS.run(Tags((0..100).collect()))
    }
    #[versioned_cache(helpers)]
    fn opaque() -> Opaque {
        RUNS.run(Opaque(1))
    }
    #[versioned_cache(helpers)]
    fn undefined() -> f64 {
        RUNS.run(f64::NAN)
    }
    audit_every_hit();
    for runs in [3, 2] {
        let answers = (tags().0.len(), opaque().0, undefined().is_nan());
        RUNS.ran(runs, answers, (100, 1, true));
    }
    let all = [tags::stats(), opaque::stats(), undefined::stats()];
    let counts = all.map(|it| (it.audits, it.audits_skipped, it.audit_failures));
    assert_eq!(counts, [(1, 0, 0), (0, 1, 0), (0, 1, 0)]);
}

#[test]
fn a_body_that_fails_during_an_audit_leaves_the_hit_as_it_is() {
    probes!(RUNS: Number);
    #[versioned_cache(helpers)]
    fn flaky() -> Result<u8, ()> {
        (RUNS.raise() == 1).then_some(7).ok_or(())
    }
    audit_every_hit();
    assert_eq!([flaky(), flaky()], [Ok(7); 2]);
    assert_eq!((RUNS.get(), flaky::stats().audit_failures), (2, 0));
}

#[test]
fn a_recursion_is_audited_in_linear_time() {
    probes!(RUNS: Number);
    #[versioned_cache]
    fn fibonacci(n: u64) -> u64 {
        RUNS.raise();
        if n < 2 {
            n
        } else {
            fibonacci(n - 1) + fibonacci(n - 2)
        }
    }
    audit_every_hit();
    assert_eq!([fibonacci(30), fibonacci(30)], [832_040; 2]);
    assert!(RUNS.get() <= 3 * 31, "{} runs", RUNS.get());
}
