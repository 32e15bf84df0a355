//! `explain` and the statistics tell why a call misses.

use versioned_cache::{Session, Stats, TestClock, depends_on, invalidate, stats, versioned_cache};

use crate::probe::{MINUTE, finish, probes};

#[test]
fn each_cause_is_explained_and_counted() {
    probes!(BODY: Runs, VERSION: Number, BYPASS: Number);
    fn revision() -> u64 {
        VERSION.get()
    }
    #[versioned_cache(name = "below", version = revision, depends_on(("causes", 1)), helpers)]
    fn inner() {}
    #[versioned_cache(name = "page", ttl = "1h", capacity = 1, bypass_if = BYPASS.get() == 1, helpers)]
    fn page(number: u8) -> u8 {
        inner();
        BODY.run(number)
    }
    let clock = TestClock::new();
    let check = |cause: &str, counter: fn(Stats) -> u64| {
        let (before, explanation) = (page::stats(), page::explain(0));
        let text = explanation.to_string();
        assert!(text.starts_with(&format!("page: miss ({cause}")), "{text}");
        assert_eq!((explanation.is_hit(), &page::stats()), (false, &before));
        BODY.miss(page(0), 0);
        assert_eq!(counter(page::stats()), counter(before) + 1, "{cause}");
    };
    clock.run(|| {
        check("never computed", |it| it.misses_never_computed);
        BODY.miss(page(1), 1);
        check("evicted", |it| it.misses_evicted);
        clock.advance(60 * MINUTE);
        check("expired", |it| it.misses_expired);
        VERSION.raise();
        check("version changed: engine::", |it| it.misses_version_changed);
        invalidate("causes").unwrap();
        check("invalidated: path causes/1", |it| it.misses_invalidated);
        inner::invalidate().unwrap();
        check("invalidated: function below", |it| it.misses_invalidated);
        page::invalidate(0).unwrap();
        check("invalidated: function page", |it| it.misses_invalidated);
        BYPASS.set(1);
        check("bypassed", |it| it.misses_bypassed);
        BYPASS.set(0);
        BODY.hit(page(0), 0);
    });
    let listed = stats().into_iter().find(|it| it.name == "page").unwrap();
    assert_eq!((listed.hits, listed.misses, listed.entries), (1, 9, 1));
}

#[test]
fn a_version_that_cannot_be_read_is_explained_and_counted() {
    probes!(BODY: Runs);
    fn revision(_: &u8) {}
    #[versioned_cache(version = revision(context), skip(context))]
    fn inner(context: &u8) {}
    #[versioned_cache(helpers)]
    async fn outer() -> u8 {
        inner(&0);
        BODY.run(1)
    }
    BODY.ran(2, [finish(outer()), finish(outer())], [1, 1]);
    let text = finish(outer::explain()).to_string();
    assert!(
        text.contains("miss (not proved current: cannot read"),
        "{text}"
    );
    assert_eq!(outer::stats().misses_unproven, 1);
}

#[test]
fn a_hit_names_its_tier_and_what_it_rests_on() {
    probes!(BODY: Runs);
    #[versioned_cache(name = "menu", depends_on(("nav", "top")))]
    fn menu() -> u8 {
        1
    }
    #[versioned_cache(name = "home", helpers)]
    fn home() -> u8 {
        BODY.run(menu())
    }
    let session = Session::new();
    BODY.miss(session.run(home), 1);
    for (tier, explanation) in [
        ("memory", home::explain()),
        ("session", session.run(home::explain)),
    ] {
        let text = format!("home: hit ({tier})\n  function menu\n    path nav/top");
        BODY.hit(
            (explanation.is_hit(), explanation.to_string()),
            (true, text),
        );
    }
}

#[test]
fn labels_stay_text_in_dot_and_in_the_terminal() {
    #[versioned_cache(name = "say \"hi\"", helpers)]
    fn page() {
        depends_on("\"]; evil -> x; \\N\n\x1b&é");
    }
    page();
    let dot = r#"digraph {
    node [shape=box];
    n0 [label="say \"hi\": hit (memory)"];
    n1 [label="path \"]; evil -> x; \\\\N\\n\\u{1b}&amp;é"];
    n0 -> n1;
}
"#;
    assert_eq!(page::explain().to_dot(), dot);
    let text = "say \"hi\": hit (memory)\n  path \"]; evil -> x; \\\\N\\n\\u{1b}&é";
    assert_eq!(page::explain().to_string(), text);
}
