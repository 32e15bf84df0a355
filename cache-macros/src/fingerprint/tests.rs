//! Layout never changes the fingerprint, and meaning always does.

use std::collections::HashMap;

fn fingerprint(options: &str, function: &str) -> u64 {
    let function = syn::parse_str(function).unwrap_or_else(|error| panic!("{function}: {error}"));
    super::of(&function, &syn::parse_str(options).unwrap())
}

fn of_body(body: &str) -> u64 {
    fingerprint("", &format!("fn f() {{ {body} }}"))
}

fn assert_distinct(sources: &[&str], fingerprint: impl Fn(&str) -> u64) {
    let mut seen = HashMap::new();
    for source in sources {
        assert_eq!(seen.insert(fingerprint(source), source), None, "{source}");
    }
}

#[test]
fn the_layout_of_a_body_does_not_count() {
    for (a, b) in [
        ("a+b", "a /* and */ +\r\n\t b // more\n"),
        (
            "/** Old. */ struct S { /** Old. */ a: u8 }",
            "/// New.\nstruct S { a: u8, }",
        ),
        ("f(a)", "f(a,)"),
        ("f::<A>(a)", "f::<A,>(a,)"),
        ("f()(a)", "f()(a,)"),
        ("(a, b)", "(a, b,)"),
        ("[a]", "[a,]"),
        ("let S(a) = S { a };", "let S(a,) = S { a, };"),
        ("((a + b)) * c", "(a + b) * c"),
        (
            "match a { A => { b(); } B => c }",
            "match a { A => { b(); }, B => c, }",
        ),
        (
            "match a { A => b, B => c }",
            "match a { A => { b } B => { { c } } }",
        ),
        ("match a { A => m!(b), }", "match a { A => { m!(b) } }"),
        (
            "match a { A => return b, }",
            "match a { A => { return b; } }",
        ),
        ("match a { A | B => c }", "match a { | A | B => c }"),
        ("f(|a| a + 1)", "f(|a| { a + 1 })"),
        ("loop { if a { break } }", "loop { if a { break; } }"),
        ("a();; for a in b {}; c", "a(); for a in b {} c"),
        ("use b::{d, c}; use a::{e};", "use a::e; use b::{c, d};"),
        ("vec!(a; 2)", "vec![a; 2]"),
        ("m!(f(a), |b| b)", "m!(f(a,), |b| { b },)"),
        ("m!(a => [b])", "m!(a => [b,],)"),
        ("\"a\\\n  b\"", "\"a\\\n      b\""),
        ("let a: Vec<Vec<u8>>= &&b;", "let a: Vec<Vec<u8> > = & &b;"),
    ] {
        assert_eq!(of_body(a), of_body(b), "{a}");
    }
}

#[test]
fn the_layout_of_a_signature_and_its_options_does_not_count() {
    let compact = fingerprint(
        r#"ttl = 90, skip(a, b), cache_if = |it| it.ok, depends_on(("a", c))"#,
        "extern fn f<T>(a: A, b: B, c: C) where T: Copy {}",
    );
    let spread = fingerprint(
        r#"cache_if = |it| { it.ok }, depends_on(("a", c,),), skip(b, a,), ttl = "1m 30s","#,
        "/// Docs.\n#[inline] pub extern \"C\" fn f<T,>(a: A, b: B, c: C,) where T: Copy, { //! More.\n }",
    );
    assert_eq!(compact, spread);
}

#[test]
fn the_meaning_of_a_body_counts() {
    #[rustfmt::skip]
    assert_distinct(&[
        "", "a", "a;", "b", "(a)", "(a,)", "[a]", "{ a }", "f((a))", "f((a,))", "f(a)", "f(a, b)", "f(ab)",
        "a && b", "a & &b", "a - b", "a + b * c", "(a + b) * c", "a..b", "a..=b",
        "1", "1.0", "1_u8", "\"1\"", "\"1 \"", "\"a\n b\"", "\"a\n  b\"", "\"// a\"", "\"// b\"",
        "let (a) = b;", "let (a,) = b;", "let a: (A) = b;", "let a: (A,) = b;",
        "|| a", "|| { a; }", "move || a", "loop {}", "loop {};", "a(); b();", "b(); a();",
        "m!((a))", "m!((a,))", "m!(x => (a))", "m!(x => (a,))", "m!(a; b)", "m!(a, b)",
        "use a::b;", "use a::c;", "use a::{self};", "#[cfg(a)] f();", "#[cfg(b)] f();",
        "match a { A => b, _ => c }", "match a { A => c, _ => b }", "match a { A => { b; } _ => c }",
    ], of_body);
}

#[test]
fn the_signature_counts() {
    #[rustfmt::skip]
    assert_distinct(&[
        "fn f()", "fn g()", "async fn f()", "fn f() -> u8", "fn f() -> (u8,)", "fn f() -> i8", "fn f<T>()",
        "fn f<T: A>()", "fn f(a: u8)", "fn f(a: &u8)", "fn f(a: u8, b: u8)", "fn f(b: u8, a: u8)",
    ], |signature| fingerprint("", &format!("{signature} {{}}")));
}

#[test]
fn only_the_options_that_bear_on_the_result_count() {
    let of = |options: &str| fingerprint(options, "fn f(a: A, b: B) {}");
    #[rustfmt::skip]
    assert_distinct(&[
        "", "version = a", "version = b", "ttl = a", "ttl = 1", "ttl = 2", "tenant = a", "key = a", "key = (a,)",
        "cache_if = a", "cache_none", "cache_err", "skip(a)", "skip(b)", "handle(a)", "depends_on(a)",
        "depends_on(a, b)", "depends_on((a, b))",
    ], of);
    let tuning =
        "capacity = 1, max_memory = 1, weigh = f, policy = lru, max_wait = 1, helpers, persist";
    assert_eq!(of(tuning), of(""));
}

/// A new value would turn every user's stored results into misses.
#[test]
fn it_is_the_same_in_every_release() {
    let function = "fn f(a: &str, b: (u8,)) -> Option<String> { Some(format!(\"{a}{}\", b.0)) }";
    assert_eq!(
        fingerprint("version = v(a), ttl = 90", function),
        2_342_029_267_900_177_310
    );
}
