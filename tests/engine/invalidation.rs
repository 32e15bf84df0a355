//! What an invalidation reaches, also when it comes during a run.

use versioned_cache::{Key, Session, depends_on, invalidate, versioned_cache};

use crate::probe::{finish, paused, poll_in_vain, probes};

#[test]
fn a_path_reaches_what_is_below_it_and_nothing_else() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache]
    fn reader(path: &Key) -> u64 {
        depends_on(path);
        BODY.run(DATA.get())
    }
    let paths: [(Key, bool); 7] = [
        (("user", "1").into(), true),
        (("user", 1, "name").into(), true),
        (["user", "1", "posts", "7"].into_iter().collect(), true),
        (("user", 10).into(), false),
        ("user".into(), false),
        (("use", "r1").into(), false),
        ("user/1".into(), false),
    ];
    paths
        .iter()
        .for_each(|(path, _)| BODY.miss(reader(path), 0));
    DATA.raise();
    invalidate(("user", 1)).unwrap();
    for (path, reached) in paths {
        BODY.ran(reached.into(), reader(&path), u64::from(reached));
    }
}

#[test]
fn an_invalidation_before_the_first_run_costs_nothing() {
    probes!(BODY: Runs);
    #[versioned_cache(depends_on("early"))]
    fn page() -> u8 {
        BODY.run(1)
    }
    depends_on("outside any body");
    invalidate("early").unwrap();
    BODY.miss([page(), page()], [1, 1]);
}

#[test]
fn a_run_that_began_before_is_neither_joined_nor_stored() {
    probes!(BODY: Runs, DATA: Number, GATE: Number);
    #[versioned_cache(depends_on(("overtaken", how)), helpers)]
    async fn inner(how: u8) -> u64 {
        let value = BODY.run(DATA.get());
        if value == 0 {
            GATE.reaches(1).await;
        }
        value
    }
    #[versioned_cache]
    async fn outer(how: u8) -> u64 {
        BODY.run(());
        inner(how).await
    }
    let invalidations: [fn(u8) -> _; 3] = [
        |how| invalidate(("overtaken", how)),
        |how| finish(inner::invalidate(how)),
        |_| finish(inner::clear()),
    ];
    for (how, invalidate) in (0..).zip(invalidations) {
        DATA.set(0);
        GATE.set(0);
        let early = paused(outer(how));
        DATA.raise();
        invalidate(how).unwrap();
        BODY.ran(4, finish(outer(how)), 1);
        GATE.raise();
        BODY.hit(finish(early), 0);
        BODY.hit([finish(outer(how)), finish(inner(how))], [1, 1]);
    }
}

#[test]
fn a_path_named_after_its_invalidation_counts() {
    probes!(BODY: Runs, DATA: Number, GATE: Number);
    #[versioned_cache]
    async fn page() -> u64 {
        let value = BODY.run(DATA.get());
        GATE.reaches(1).await;
        depends_on("named late");
        value
    }
    let early = paused(page());
    DATA.raise();
    invalidate("named late").unwrap();
    let later = paused(page());
    GATE.raise();
    BODY.miss(finish(early), 0);
    BODY.miss(finish(later), 1);
    BODY.hit(finish(page()), 1);
}

#[test]
fn waiters_of_an_invalidated_run_share_the_next() {
    probes!(BODY: Runs, DATA: Number, GATE: Number);
    #[versioned_cache(depends_on("shared again"))]
    async fn page() -> u64 {
        let value = BODY.run(DATA.get());
        GATE.reaches(value + 1).await;
        value
    }
    let first = paused(page());
    let mut waiters = [(); 3].map(|()| paused(page()));
    DATA.raise();
    invalidate("shared again").unwrap();
    GATE.raise();
    BODY.miss(finish(first), 0);
    waiters.iter_mut().for_each(poll_in_vain);
    GATE.raise();
    BODY.miss(waiters.map(finish), [1; 3]);
}

#[test]
fn a_result_is_as_old_as_the_held_values_that_it_read() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(depends_on("held"))]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn middle() -> u64 {
        BODY.run(inner())
    }
    #[versioned_cache]
    fn outer() -> u64 {
        BODY.run(middle())
    }
    let old = Session::new();
    assert_eq!(old.run(inner), 0);
    DATA.raise();
    invalidate("held").unwrap();
    BODY.ran(2, old.run(outer), 0);
    BODY.ran(2, outer(), 1);
    BODY.hit(old.run(outer), 0);
}

#[test]
fn a_result_built_on_a_held_value_goes_with_that_values_key() {
    probes!(BODY: Runs, DATA: Number);
    #[versioned_cache(helpers)]
    fn inner() -> u64 {
        DATA.get()
    }
    #[versioned_cache]
    fn outer() -> u64 {
        BODY.run(inner())
    }
    let old = Session::new();
    assert_eq!(old.run(inner), 0);
    DATA.raise();
    inner::invalidate().unwrap();
    BODY.miss(old.run(outer), 0);
    BODY.miss(outer(), 1);
}
