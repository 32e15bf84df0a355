//! `f::invalidate` always reaches its entry, whatever the key is made of.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::Arc,
};

use smol::block_on;
use versioned_cache::versioned_cache;

use crate::runs::ran;

#[derive(Clone, Copy, PartialEq, Eq, Hash, serde::Serialize)]
struct Id(u64);

struct User {
    id: Id,
    org: &'static str,
}

/// Each case calls with `n` of 1 and 2, invalidates the first, and says how many bodies the second
/// then runs.
macro_rules! cases {
    ($org:ident, $user:ident, $n:ident: $($test:ident: [$($options:tt)*] $arguments:tt => $others:literal;)*) => {$(
        #[test]
        fn $test() {
            cases!(@ $org, $user, $n, [$($options)*] $arguments $others);
            cases!(@ $org, $user, $n, [$($options)*, persist, capacity = 0] $arguments $others);
        }
    )*};
    (@ $org:ident, $user:ident, $n:ident, [$($options:tt)*] $arguments:tt $others:literal) => {{
        #[versioned_cache(helpers, $($options)*)]
        fn same($org: &str, $user: &User, $n: u64) -> u64 {
            let _ = ($org, $user.id, $user.org);
            ran($n)
        }
        let call = |n| same("Acme", &User { id: Id(n), org: "acme" }, n);
        cached!(call(1), 1);
        cached!(call(2), 2);
        same::invalidate $arguments.unwrap();
        cached!(call(1), 1);
        runs!($others, call(2), 2);
    }};
}

cases! { org, user, n:
    a_parameter: [key = n] (1) => 0;
    parameters: [key = (n, org)] ((1, "Acme")) => 0;
    a_field: [key = user.id] (Id(1)) => 0;
    a_borrowed_field: [key = user.id] (&Id(1)) => 0;
    an_integer_of_another_width: [key = n + 1] (2) => 0;
    an_optional_integer: [key = n.checked_add(1)] (Some(2)) => 0;
    text_for_a_string: [key = format!("{org}:{n}")] ("Acme:1") => 0;
    a_string_for_shared_text: [key = Box::<str>::from(n.to_string())] (String::from("1")) => 0;
    shared_text_for_a_string: [key = n.to_string()] (Arc::<str>::from("1")) => 0;
    a_view_of_a_temporary: [key = n.to_string().as_str()] ("1") => 0;
    a_path: [key = PathBuf::from(n.to_string())] (Path::new("1")) => 0;
    an_array_for_a_vec: [key = vec![n]] ([1_u64]) => 0;
    a_float: [key = n as f64 / 10.0] (0.1) => 0;
    a_narrow_float: [key = n as f32 / 10.0] (0.1_f32) => 0;
    a_computed_tuple: [key = (org.to_lowercase(), n as f64, user.id)] (("acme", 1.0, Id(1))) => 0;
    a_tuple_from_a_call: [key = n.overflowing_add(1)] ((2, false)) => 0;

    a_float_of_another_width: [key = n as f32 / 10.0] (0.1) => 1;
    text_for_a_path: [key = PathBuf::from(n.to_string())] ("1") => 1;
    a_slice_of_another_width: [key = vec![n]] ([1]) => 1;
    a_value_of_another_type: [key = n + 1] ("2") => 1;

    a_tenant_among_the_parameters: [skip(user), tenant = org] ("Acme", 1) => 0;
    a_tenant_made_of_a_parameter: [skip(user), tenant = org.to_lowercase()] ("Acme", 1) => 0;
    a_tenant_in_a_format_string: [skip(user), tenant = format!("{org}/{}", user.org)] ("Acme", "Acme/acme", 1) => 0;
    a_skipped_tenant: [skip(org, user), tenant = org] ("Acme", 1) => 0;
    a_tenant_from_a_skipped_parameter: [skip(user), tenant = user.org] ("Acme", "acme", 1) => 0;
    a_tenant_from_elsewhere: [skip(user), tenant = 7] ("Acme", 1, 7) => 0;
    a_tenant_beside_the_key: [key = n, tenant = org] ("Acme", 1) => 0;
    a_tenant_within_the_key: [key = (org, n), tenant = org] (("Acme", 1)) => 0;
    a_tenant_within_a_computed_key: [key = (org, user.id), tenant = org] (("Acme", Id(1))) => 0;
    a_tenant_and_a_key_of_one_parameter: [key = user.id, tenant = user.org] (Id(1), "acme") => 0;
}

#[test]
fn types_of_skipped_parameters_need_not_be_named() {
    #[versioned_cache(helpers, skip(log))]
    async fn named<L, T>(log: &mut L, id: T) -> String
    where
        L: Extend<u8>,
        T: Display + Clone + Eq + std::hash::Hash + Send + Sync + 'static,
    {
        log.extend([1]);
        ran(id.to_string())
    }
    cached!(block_on(named(&mut vec![], 1_u8)), "1");
    block_on(named::invalidate(1_u8)).unwrap();
    cached!(block_on(named(&mut vec![], 1_u8)), "1");
}

#[test]
fn a_key_may_be_made_of_a_generic_parameter() {
    #[versioned_cache(helpers, key = name.as_ref(), persist)]
    fn opaque(name: impl AsRef<str>) -> usize {
        ran(name.as_ref().len())
    }
    #[versioned_cache(helpers, key = name.to_string())]
    fn named<T: Display>(name: T) -> usize {
        ran(name.to_string().len())
    }
    for name in ["a", "bb"] {
        cached!(opaque(name), name.len());
        cached!(named(name), name.len());
    }
    opaque::invalidate("a").unwrap();
    named::invalidate("a").unwrap();
    for call in [opaque, named] {
        cached!(call("a"), 1);
        hit!(call("bb"), 2);
    }
    opaque::invalidate(Path::new("a")).unwrap();
    cached!(opaque("a"), 1);
}
