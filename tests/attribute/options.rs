//! Each option takes effect, in each way that it can be written.

use std::{cell::Cell, sync::Arc, time::Duration};

use versioned_cache::{Key, TestClock, invalidate, versioned_cache};

use crate::runs::{ran, use_a_new_store};

/// Asserts that the result of `call` lasts for `seconds`.
fn lasts(seconds: u64, call: impl Fn() -> u8) {
    use_a_new_store();
    let clock = TestClock::new();
    clock.run(|| {
        miss!(call(), 1);
        clock.advance(Duration::from_secs(seconds - 60));
        hit!(call(), 1);
        clock.advance(Duration::from_secs(61));
        miss!(call(), 1);
    });
}

#[test]
fn ttl_is_text_seconds_or_a_duration() {
    const HOUR: Duration = Duration::from_secs(3600);
    const SECONDS: u32 = 3600;
    macro_rules! each {
        ($($ttl:expr => $seconds:expr,)*) => {$({
            #[versioned_cache(ttl = $ttl)]
            fn one() -> u8 {
                ran(1)
            }
            lasts($seconds, one);
        })*};
    }
    each! {
        "90s" => 90,
        "120000ms" => 120,
        "1h 30m" => 5400,
        " 2 Days " => 172_800,
        "1.5h" => 5400,
        "600" => 600,
        600 => 600,
        600.0 => 600,
        10 * 60 => 600,
        HOUR => 3600,
        HOUR * 2 => 7200,
        SECONDS => 3600,
    }
}

#[test]
fn ttl_may_use_the_parameters() {
    struct Policy {
        ttl: Duration,
    }
    #[versioned_cache(ttl = Duration::from_secs(minutes * 60))]
    fn by_key(minutes: u64) -> u8 {
        ran(u8::from(minutes > 0))
    }
    #[versioned_cache(ttl = policy.ttl, skip(policy))]
    fn by_field(policy: Policy) -> u8 {
        let _moved = policy;
        ran(1)
    }
    #[versioned_cache(ttl = ttl)]
    fn by_reference(ttl: &Duration) -> u8 {
        ran(u8::from(!ttl.is_zero()))
    }
    let ttl = Duration::from_secs(600);
    lasts(600, || by_key(10));
    lasts(1200, || by_key(20));
    lasts(600, || by_field(Policy { ttl }));
    lasts(600, || by_reference(&ttl));
}

#[test]
fn grace_answers_others_while_one_caller_recomputes() {
    #[versioned_cache(ttl = "1h", grace = "1h", skip(answer))]
    fn slow(answer: &dyn Fn() -> u8) -> u8 {
        ran(answer())
    }
    use_a_new_store();
    let clock = TestClock::new();
    let from_another_thread = || {
        let other =
            std::thread::scope(|threads| threads.spawn(|| clock.run(|| slow(&|| 9))).join());
        other.unwrap() + 1
    };
    clock.run(|| {
        cached!(slow(&|| 1), 1);
        clock.advance(Duration::from_secs(5400));
        cached!(slow(&from_another_thread), 2);
    });
}

#[test]
fn stale_if_error_answers_a_failure_with_the_old_value() {
    const HOUR: Duration = Duration::from_secs(3600);
    #[versioned_cache(ttl = HOUR, stale_if_error = HOUR, skip(answer))]
    fn fetch(answer: Result<u8, ()>) -> Result<u8, ()> {
        ran(answer)
    }
    use_a_new_store();
    let clock = TestClock::new();
    clock.run(|| {
        cached!(fetch(Ok(1)), Ok(1));
        clock.advance(HOUR + HOUR / 2);
        miss!(fetch(Err(())), Ok(1));
        clock.advance(HOUR);
        miss!(fetch(Err(())), Err(()));
    });
}

#[test]
fn max_wait_of_zero_never_waits() {
    #[versioned_cache(max_wait = 0, skip(answer), helpers)]
    fn slow(answer: fn() -> u8) -> u8 {
        ran(answer())
    }
    miss!(
        slow(|| std::thread::spawn(|| slow(|| 5)).join().unwrap()),
        5
    );
    assert_eq!(slow::stats().misses, 2);
    assert!(
        slow::stats().compute_time < Duration::from_secs(60),
        "the default wait"
    );
}

#[test]
fn capacity_bounds_the_entries() {
    const THREE: u32 = 3;
    macro_rules! each {
        ($($capacity:expr => $entries:expr,)*) => {$({
            #[versioned_cache(capacity = $capacity, helpers)]
            fn same(n: u32) -> u32 {
                ran(n)
            }
            runs!(10_001, (0..=10_000).map(same).max(), Some(10_000));
            assert_eq!(same::stats().entries, $entries);
        })*};
    }
    each! {
        0 => 0,
        THREE => 3,
        2 * 4 => 8,
        unbounded => 10_001,
    }
}

#[test]
fn policy_lru_evicts_the_least_recently_used() {
    #[versioned_cache(capacity = 2, policy = lru)]
    fn same(n: u8) -> u8 {
        ran(n)
    }
    cached!(same(1), 1);
    cached!(same(2), 2);
    hit!(same(1), 1);
    miss!(same(3), 3);
    hit!(same(1), 1);
    miss!(same(2), 2);
}

#[test]
fn max_memory_bounds_the_weight() {
    const BUDGET: u64 = 10_000;
    macro_rules! each {
        ($([$($options:tt)*])*) => {$({
            #[versioned_cache(helpers, $($options)*)]
            fn text(n: u8) -> Option<String> {
                ran(Some(format!("{n:3000}")))
            }
            runs!(9, (0..9).filter_map(text).count(), 9);
            assert_eq!(text::stats().entries, 3);
        })*};
    }
    each! {
        [max_memory = "10kB", weigh = String::len]
        [max_memory = "10 KiB", weigh = str::len]
        [max_memory = 10_000, weigh = |text| text.len()]
        [max_memory = BUDGET, weigh = |text: &str| text.len()]
        [max_memory = 10 << 10, persist]
    }
}

#[test]
fn name_is_shown_and_shares_nothing() {
    const NAME: &str = "prices";
    #[versioned_cache(name = "prices", revision = 2, persist, capacity = 0, helpers)]
    fn first() -> u8 {
        ran(1)
    }
    const REVISION: u8 = 2;
    #[versioned_cache(name = NAME, revision = REVISION, persist, capacity = 0, helpers)]
    fn second() -> u8 {
        ran(2)
    }
    #[versioned_cache(helpers)]
    fn unnamed() {}
    cached!(first(), 1);
    cached!(second(), 2);
    assert_eq!([first::stats().name, second::stats().name], [NAME; 2]);
    let path = "attribute::options::name_is_shown_and_shares_nothing::unnamed";
    assert_eq!(unnamed::stats().name, path);
}

#[test]
fn key_stands_for_the_parameters() {
    struct User {
        id: u32,
        name: String,
    }
    #[versioned_cache(key = (user.id, language.to_lowercase()))]
    fn greet(user: User, language: &str, calls: &Cell<u8>) -> String {
        calls.set(calls.get() + 1);
        ran(user.name + language)
    }
    let calls = Cell::new(0);
    let user = |id, name: &str| User {
        id,
        name: name.into(),
    };
    miss!(greet(user(1, "a"), "en", &calls), "aen");
    hit!(greet(user(1, "b"), "EN", &calls), "aen");
    miss!(greet(user(2, "b"), "en", &calls), "ben");
    assert_eq!(calls.get(), 2);
}

#[test]
fn tenant_is_part_of_the_key() {
    struct Context(u32);
    #[versioned_cache(tenant = context.0, skip(context))]
    fn in_memory(context: &Context) -> u32 {
        ran(context.0)
    }
    #[versioned_cache(tenant = format_args!("org-{}", context.0), skip(context), persist, capacity = 0)]
    fn stored(context: &Context) -> u32 {
        ran(context.0)
    }
    for org in [1, 2] {
        cached!(in_memory(&Context(org)), org);
        cached!(stored(&Context(org)), org);
    }
}

#[test]
fn bypass_if_leaves_the_cache_alone() {
    #[versioned_cache(bypass_if = fresh || answer == 0, skip(fresh, answer))]
    fn get(fresh: bool, answer: u8) -> u8 {
        ran(answer)
    }
    not_cached!(get(true, 1), 1);
    cached!(get(false, 2), 2);
    not_cached!(get(false, 0), 0);
    hit!(get(false, 3), 2);
}

#[test]
fn depends_on_takes_borrowed_and_owned_values() {
    const MENU: &str = "options-menu";
    #[versioned_cache(depends_on(
        MENU, borrowed, owned, &owned, ("options-page", owned, id), ("options-shared", shared), path,
        format!("options-{id}"), Key::from_iter(["options-a", borrowed]),
    ))]
    fn page(borrowed: &str, owned: String, id: u8, shared: Arc<str>, path: Key) -> String {
        let _moved = (shared, path);
        ran(format!("{}{id}", owned + borrowed))
    }
    let call = || {
        page(
            "options-b",
            "options-o".into(),
            7,
            "s".into(),
            "options-k".into(),
        )
    };
    cached!(call(), "options-ooptions-b7");
    for path in [
        &[MENU][..],
        &["options-b"],
        &["options-o"],
        &["options-page", "options-o", "7"],
        &["options-shared", "s"],
        &["options-k"],
        &["options-7"],
        &["options-a", "options-b"],
    ] {
        invalidate(Key::from_iter(path)).unwrap();
        cached!(call(), "options-ooptions-b7");
    }
    invalidate(("options-page", "options-o", 8)).unwrap();
    hit!(call(), "options-ooptions-b7");
}
