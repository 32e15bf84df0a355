//! The mistakes that the audit finds, and what it does then.

use std::sync::Arc;

use serde::Serialize;
use versioned_cache::{Session, invalidate, versioned_cache};

use crate::{
    log::{audit_every_hit, audits_and_failures, lines_with},
    probe::{Number, RUNTIMES, Runtime, on_threads, probes},
};

#[test]
fn a_missing_depends_on_is_named_and_its_dependents_go() {
    probes!(RUNS: Runs, OUTER: Runs, PRICE: Number);
    #[versioned_cache(name = "forgetful", persist, depends_on("taxes"), helpers)]
    fn price() -> u64 {
        RUNS.run(PRICE.get())
    }
    #[versioned_cache(persist, no_audit)]
    fn page() -> u64 {
        OUTER.run(price())
    }
    audit_every_hit();
    OUTER.miss(page(), 0);
    RUNS.ran(2, price(), 0);
    assert_eq!(audits_and_failures(price::stats()), (1, 0));
    PRICE.set(5);
    invalidate("prices").unwrap();
    OUTER.hit(page(), 0);
    RUNS.ran(1, price(), 5);
    OUTER.miss(page(), 5);
    assert_eq!(audits_and_failures(price::stats()), (2, 1));
    let error = r#"ERROR versioned_cache message=the audit found a stale answer function="forgetful" depends_on="path taxes""#;
    assert_eq!(lines_with("forgetful"), [error]);
}

#[test]
fn a_cached_call_in_a_bare_spawn_blocking_is_found() {
    probes!(DATA: Number);
    #[versioned_cache(depends_on("spawned"))]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache(helpers)]
    async fn outer() -> u64 {
        tokio::task::spawn_blocking(inner).await.unwrap()
    }
    audit_every_hit();
    assert_eq!(Runtime::Tokio.run(outer()), 0);
    DATA.set(1);
    invalidate("spawned").unwrap();
    assert_eq!(Runtime::Tokio.run(outer()), 1);
    assert_eq!(audits_and_failures(outer::stats()), (1, 1));
}

#[test]
fn two_databases_behind_one_handle_type_are_found() {
    struct Rows(u64);
    async fn revision(_: &Arc<Rows>) -> u64 {
        1
    }
    #[versioned_cache(name = "two", version = revision(db).await, handle(db), helpers)]
    async fn total(db: &Arc<Rows>, _on: Runtime) -> u64 {
        db.0
    }
    audit_every_hit();
    for runtime in RUNTIMES {
        let totals = runtime.run(async move {
            let (first, second) = (Arc::new(Rows(1)), Arc::new(Rows(2)));
            [total(&first, runtime).await, total(&second, runtime).await]
        });
        assert_eq!(totals, [1, 2]);
    }
    assert_eq!(audits_and_failures(total::stats()), (2, 2));
    let error = &lines_with("\"two\"")[0];
    assert!(
        error.contains("\"version ") && error.contains("revision"),
        "{error}"
    );
}

#[test]
fn only_the_function_at_fault_is_reported_and_only_once() {
    probes!(DATA: Number);
    #[versioned_cache(name = "culprit", persist, helpers)]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache(helpers)]
    fn outer() -> u64 {
        inner()
    }
    audit_every_hit();
    assert_eq!(outer(), 0);
    DATA.set(1);
    assert_eq!(on_threads(8, |_| outer()), [1; 8]);
    assert_eq!(outer::stats().audit_failures, 0);
    assert_eq!(inner::stats().audit_failures, 1);
    assert_eq!(lines_with("culprit").len(), 1);
}

#[test]
fn a_value_that_is_only_serialize_is_compared_and_so_is_a_none() {
    probes!(DATA: Number);
    #[derive(Clone, Serialize)]
    struct Row(u64);
    #[versioned_cache(helpers)]
    fn row() -> Option<Row> {
        (DATA.get() < 2).then(|| Row(DATA.get()))
    }
    audit_every_hit();
    for (data, right) in [(0, Some(0)), (1, Some(1)), (1, Some(1)), (2, None)] {
        DATA.set(data);
        assert_eq!(Session::new().run(row).map(|it| it.0), right);
    }
    assert_eq!(audits_and_failures(row::stats()), (2, 2));
}

#[test]
fn an_element_of_a_batch_is_audited_too() {
    use std::collections::BTreeMap;

    static ROWS: [Number; 2] = [const { Number::new() }; 2];
    #[versioned_cache(batch(id in ids), helpers)]
    fn rows(ids: &[usize]) -> BTreeMap<usize, u64> {
        ids.iter().map(|&id| (id, ROWS[id].get())).collect()
    }
    audit_every_hit();
    assert_eq!(rows(&[0, 1]), [(0, 0), (1, 0)].into());
    ROWS[1].set(7);
    assert_eq!(rows(&[0, 1]), [(0, 0), (1, 7)].into());
    assert_eq!(audits_and_failures(rows::stats()), (2, 1));
}
