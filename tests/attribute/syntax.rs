//! Whatever Rust allows in a signature or a body still works under the attribute.

use smol::block_on;
use versioned_cache::versioned_cache;

use crate::runs::{ran, version};

#[test]
fn parameters_may_be_named_like_the_expansions_locals() {
    fn revision(_: u8, _: u8) -> u64 {
        version()
    }
    #[versioned_cache(version = revision(__vc_version, key), tenant = __vc_tenant, ttl = __vc_miss, helpers, persist)]
    fn sum(__vc_key: u8, __vc_miss: u8, __vc_version: u8, __vc_tenant: u8, key: u8, sum: u8) -> u8 {
        let (__vc, __vc_result) = (1, 1);
        ran(__vc_key + __vc_miss + __vc_version + __vc_tenant + key + sum + __vc + __vc_result)
    }
    cached!(sum(1, 100, 1, 1, 1, 1), 107);
    cached!(sum(2, 100, 1, 1, 1, 1), 108);
    miss!(sum::refresh(2, 100, 1, 1, 1, 1), 108);
}

#[test]
fn options_may_name_types_like_the_expansions_traits() {
    struct Encodable;
    impl Encodable {
        const TTL: u64 = 60;
    }
    #[versioned_cache(ttl = Encodable::TTL)]
    fn one() -> u8 {
        ran(1)
    }
    cached!(one(), 1);
}

#[test]
fn the_key_is_a_mut_parameter_as_it_was_given() {
    #[versioned_cache(helpers)]
    fn next(mut x: u8, mut text: String) -> String {
        x += 1;
        text.push('!');
        ran(format!("{text}{x}"))
    }
    cached!(next(1, "a".into()), "a!2");
    cached!(next(2, "a!".into()), "a!!3");
}

#[test]
fn a_pattern_is_keyed_by_what_it_binds() {
    struct Path<T>(T);
    struct Query {
        page: u8,
        _trace: u8,
    }
    #[versioned_cache(skip(state), helpers)]
    async fn show(
        Path(state): Path<&str>,
        Path(id): Path<u32>,
        Query { page, .. }: Query,
        [a, _]: [u8; 2],
        &b: &u8,
    ) -> String {
        ran(format!("{state}{id}{page}{a}{b}"))
    }
    let query = |page, _trace| Query { page, _trace };
    cached!(
        block_on(show(Path("s"), Path(1), query(2, 0), [3, 0], &4)),
        "s1234"
    );
    hit!(
        block_on(show(Path("s"), Path(1), query(2, 9), [3, 9], &4)),
        "s1234"
    );
    cached!(
        block_on(show(Path("s"), Path(1), query(5, 0), [3, 0], &4)),
        "s1534"
    );
    block_on(show::invalidate(Path(1), query(2, 0), [3, 0], &4)).unwrap();
    cached!(
        block_on(show(Path("s"), Path(1), query(2, 0), [3, 0], &4)),
        "s1234"
    );
}

#[test]
fn an_unnamed_parameter_is_not_in_the_key() {
    struct Unhashable;
    #[versioned_cache(helpers)]
    fn same(_: Unhashable, _: u8, _named: u8, x: u8) -> u8 {
        ran(x)
    }
    miss!(same(Unhashable, 1, 1, 7), 7);
    hit!(same(Unhashable, 2, 1, 7), 7);
    miss!(same(Unhashable, 2, 2, 7), 7);
    miss!(same::uncached(Unhashable, 2, 2, 7), 7);
}

#[test]
fn names_may_be_raw() {
    #[versioned_cache(skip(r#in), tenant = r#type, helpers)]
    fn r#match(r#type: u8, r#in: u8) -> u8 {
        ran(r#type + r#in)
    }
    cached!(r#match(1, 0), 1);
    r#match::invalidate(1).unwrap();
    cached!(r#match(1, 0), 1);
}

#[test]
fn an_early_return_is_cached_and_an_early_error_is_not() {
    #[versioned_cache]
    fn now(text: &str) -> anyhow::Result<u8> {
        if ran(text).is_empty() {
            return Ok(0);
        }
        Ok(text.parse::<u8>()? + 1)
    }
    #[versioned_cache]
    async fn later(text: &str) -> anyhow::Result<u8> {
        if ran(text).is_empty() {
            return Ok(0);
        }
        Ok(text.parse::<u8>()? + 1)
    }
    for call in [now, |text: &str| block_on(later(text))] {
        cached!(call("").unwrap(), 0);
        cached!(call("1").unwrap(), 2);
        not_cached!(call("x").is_err(), true);
    }
}

#[test]
fn cfg_applies_to_functions_parameters_and_statements() {
    #[versioned_cache(helpers)]
    #[cfg(false)]
    fn pick() -> Missing {}

    fn revision(_: u8) -> u64 {
        version()
    }
    /// Documented above.
    #[cfg_attr(test, versioned_cache(helpers, persist, version = revision(x)))]
    /// And below.
    #[cfg(test)]
    #[allow(clippy::mixed_attributes_style)]
    fn pick(#[cfg(false)] x: Missing, #[cfg(test)] x: u8, #[cfg(false)] y: Missing) -> u8 {
        //! And within.
        #![allow(clippy::identity_op)]
        #[cfg(false)]
        let x = y;
        ran(x + 0)
    }
    cached!(pick(1), 1);
    cached!(pick(2), 2);
    pick::invalidate(1).unwrap();
    cached!(pick(1), 1);
}

#[test]
fn a_macro_may_supply_any_part() {
    macro_rules! whole {
        ($vis:vis $name:ident($x:ident: $type:ty) -> $output:ty $body:block $version:path, $ttl:literal, $($option:meta),*) => {
            #[versioned_cache(version = $version, ttl = $ttl, key = $x, $($option),*)]
            $vis fn $name($x: $type) -> $output $body
        };
    }
    whole!(pub(crate) length(text: &str) -> Option<usize> { ran(text.find('b')) } crate::runs::version, "1h", helpers, persist);
    cached!(length("ab"), Some(1));
    not_cached!(length("a"), None);
    length::invalidate("ab").unwrap();
    cached!(length("ab"), Some(1));
}

#[test]
fn each_use_of_a_macro_has_its_own_results() {
    macro_rules! scaled {
        ($name:ident, $later:ident, $x:ident, $factor:expr) => {
            #[versioned_cache(persist, capacity = 0, helpers)]
            fn $name(x: u8, $x: u8) -> u8 {
                ran($factor * x + $x)
            }
            #[versioned_cache]
            async fn $later(x: u8) -> u8 {
                ran($factor * x)
            }
        };
    }
    scaled!(double, double_later, x, 1 + 1);
    scaled!(triple, triple_later, y, 1 + 2);
    cached!(double(5, 0), 10);
    cached!(double(5, 1), 11);
    cached!(triple(5, 0), 15);
    miss!(double::refresh(5, 1), 11);
    cached!(block_on(double_later(5)), 10);
    cached!(block_on(triple_later(5)), 15);
}
