//! The helper type: its signatures, and what each method does.

use smol::block_on;
use versioned_cache::{Error, Explanation, Stats, versioned_cache};

use crate::runs::{change_version, ran, version};

mod shop {
    use super::*;

    #[versioned_cache(helpers, version = version, skip(answer), handle(_pool))]
    pub(super) fn price(_pool: &(), item: &str, answer: u32, count: u8) -> Option<u32> {
        ran(item.find('a').map(|_| answer * u32::from(count)))
    }
}

#[test]
fn one_import_brings_the_function_and_its_helpers() {
    use shop::price;
    let invalidate: fn(&str, u8) -> Result<(), Error> = price::invalidate;
    let clear: fn() -> Result<(), Error> = price::clear;
    let refresh: fn(&(), &str, u32, u8) -> Option<u32> = price::refresh;
    let uncached: fn(&(), &str, u32, u8) -> Option<u32> = price::uncached;
    let explain: fn(&(), &str, u32, u8) -> Explanation = price::explain;
    let stats: fn() -> Stats = price::stats;

    hit!(explain(&(), "a", 1, 1).is_hit(), false);
    cached!(price(&(), "a", 1, 1), Some(1));
    hit!(explain(&(), "a", 1, 1).is_hit(), true);
    miss!(uncached(&(), "a", 2, 1), Some(2));
    hit!(price(&(), "a", 0, 1), Some(1));
    miss!(refresh(&(), "a", 3, 1), Some(3));
    hit!(price(&(), "a", 0, 1), Some(3));
    invalidate("a", 1).unwrap();
    cached!(price(&(), "a", 4, 1), Some(4));
    clear().unwrap();
    cached!(price(&(), "a", 5, 1), Some(5));
    change_version();
    hit!(explain(&(), "a", 1, 1).is_hit(), false);
    assert_eq!((stats().hits, stats().misses), (5, 5));
}

#[test]
fn they_are_async_where_the_function_is() {
    #[versioned_cache(helpers, skip(answer), persist)]
    async fn get(id: u8, answer: u8) -> u8 {
        ran(id + answer)
    }
    cached!(block_on(get(1, 1)), 2);
    hit!(block_on(get::explain(1, 0)).is_hit(), true);
    miss!(block_on(get::uncached(1, 2)), 3);
    miss!(block_on(get::refresh(1, 3)), 4);
    hit!(block_on(get(1, 0)), 4);
    block_on(get::invalidate(1)).unwrap();
    cached!(block_on(get(1, 4)), 5);
    block_on(get::clear()).unwrap();
    cached!(block_on(get(1, 5)), 6);
    assert_eq!(get::stats().entries, 1);
}

#[test]
fn a_recursive_function_is_refreshed_or_bypassed_at_the_top_alone() {
    #[versioned_cache(helpers)]
    fn depth(n: u8) -> u8 {
        ran(if n == 0 { 0 } else { depth(n - 1) + 1 })
    }
    runs!(4, depth(3), 3);
    miss!(depth::uncached(3), 3);
    miss!(depth::refresh(2), 2);
    cached!(depth(3), 3);
}

#[test]
fn explain_knows_of_bypass_if() {
    #[versioned_cache(helpers, bypass_if = fresh, skip(fresh))]
    fn one(fresh: bool) -> u8 {
        ran(u8::from(!fresh))
    }
    cached!(one(false), 1);
    hit!(
        [false, true].map(|fresh| one::explain(fresh).is_hit()),
        [true, false]
    );
}

#[test]
fn they_take_the_functions_type_arguments() {
    #[versioned_cache(helpers)]
    fn parse<T>(text: &str) -> Option<T>
    where
        T: std::str::FromStr + Clone + Send + Sync + 'static,
    {
        ran(text.parse().ok())
    }
    cached!(parse::<u8>("1"), Some(1));
    cached!(parse::<u16>("1"), Some(1));
    hit!(parse::explain::<u8>("1").is_hit(), true);
    hit!(parse::explain::<u32>("1").is_hit(), false);
    miss!(parse::uncached::<u8>("1"), Some(1));
    assert_eq!(parse::stats().entries, 2);
    parse::invalidate::<u8>("1").unwrap();
    cached!(parse::<u8>("1"), Some(1));
    parse::clear().unwrap();
    cached!(parse::<u16>("1"), Some(1));
}

#[test]
fn without_helpers_the_name_stays_free() {
    #[versioned_cache]
    fn number() -> u8 {
        ran(number::ONE)
    }
    mod number {
        pub(super) const ONE: u8 = 1;
    }
    cached!(number(), 1);
}
