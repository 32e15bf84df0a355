//! Which results are cached, by the declared return type and the options.

use std::{fmt::Display, io, sync::Arc};

use smol::block_on;
use versioned_cache::versioned_cache;

use crate::runs::ran;

#[test]
fn only_some_and_ok_are_cached_also_through_aliases() {
    type Maybe = Option<u8>;
    type Outcome<T> = io::Result<T>;
    #[versioned_cache]
    fn maybe(n: u8) -> Maybe {
        ran(n.checked_sub(1))
    }
    #[versioned_cache]
    fn outcome(n: u8) -> Outcome<u8> {
        ran(n.checked_sub(1).ok_or_else(|| io::Error::other("zero")))
    }
    #[versioned_cache]
    async fn parse(text: &str) -> anyhow::Result<u8> {
        Ok(ran(text).parse()?)
    }
    cached!(maybe(1), Some(0));
    not_cached!(maybe(0), None);
    cached!(outcome(1).unwrap(), 0);
    not_cached!(outcome(0).unwrap_err().to_string(), "zero");
    cached!(block_on(parse("1")).unwrap(), 1);
    not_cached!(block_on(parse("x")).is_err(), true);
}

#[test]
fn only_the_declared_outermost_type_counts() {
    #[versioned_cache]
    fn nested() -> Result<Option<u8>, ()> {
        ran(Ok(None))
    }
    #[versioned_cache]
    fn generic<T: Default + Clone + Send + Sync + 'static>() -> T {
        ran(T::default())
    }
    #[derive(Clone, Debug, PartialEq)]
    struct SearchResult<T>(T);
    #[versioned_cache]
    fn search() -> SearchResult<u8> {
        ran(SearchResult(1))
    }
    cached!(nested(), Ok(None));
    cached!(generic::<Option<u8>>(), None);
    cached!(search(), SearchResult(1));
}

#[test]
fn cache_none_and_cache_err_keep_the_rest() {
    #[versioned_cache(cache_none, persist, capacity = 0)]
    fn maybe(n: u8) -> Option<u8> {
        ran(n.checked_sub(1))
    }
    #[versioned_cache(cache_err, persist, capacity = 0)]
    fn outcome(n: u8) -> Result<u8, String> {
        ran(n.checked_sub(1).ok_or("zero".into()))
    }
    cached!(maybe(0), None);
    cached!(maybe(1), Some(0));
    cached!(outcome(0), Err("zero".into()));
    cached!(outcome(1), Ok(0));
}

#[test]
fn cache_if_takes_a_closure_or_a_path() {
    fn is_long(text: &str) -> bool {
        text.len() > 1
    }
    #[versioned_cache(cache_if = is_long)]
    fn by_path(text: &str) -> String {
        ran(text.into())
    }
    #[versioned_cache(cache_if = |text: &str| text.len() > 1)]
    fn by_typed_closure(text: &str) -> String {
        ran(text.into())
    }
    #[versioned_cache(cache_if = |result| result.as_ref().is_ok_and(|text| text.len() > 1))]
    fn by_closure(text: &str) -> Result<String, ()> {
        ran(Ok(text.into()))
    }
    for call in [by_path, by_typed_closure, |it: &str| {
        by_closure(it).unwrap()
    }] {
        cached!(call("ab"), "ab");
        not_cached!(call("a"), "a");
    }
}

#[test]
fn cache_if_sees_what_cache_err_lets_through() {
    #[versioned_cache(cache_err, cache_if = |result| *result != Err(503))]
    fn fetch(status: u16) -> Result<(), u16> {
        ran(Err(status))
    }
    cached!(fetch(404), Err(404));
    not_cached!(fetch(503), Err(503));
}

#[test]
fn an_error_may_borrow() {
    #[versioned_cache]
    fn parse(text: &str) -> Result<u8, &str> {
        ran(text.parse().map_err(|_| text))
    }
    let text = String::from("x");
    not_cached!(parse(&text), Err("x"));
    cached!(parse("1"), Ok(1));
}

#[test]
fn a_result_may_be_nothing_static_or_coerced() {
    #[versioned_cache]
    fn nothing() {
        ran(());
    }
    #[versioned_cache]
    fn word() -> &'static str {
        ran("a")
    }
    #[versioned_cache]
    fn shown(n: u8) -> Arc<dyn Display + Send + Sync> {
        if ran(n) == 0 {
            return Arc::new("none");
        }
        Arc::new(n)
    }
    #[versioned_cache]
    async fn bytes() -> Option<Arc<[u8]>> {
        ran(());
        Some(Arc::new([1, 2]))
    }
    cached!([nothing()].len(), 1);
    cached!(word(), "a");
    cached!(shown(0).to_string(), "none");
    cached!(shown(1).to_string(), "1");
    cached!(block_on(bytes()).unwrap().len(), 2);
}
