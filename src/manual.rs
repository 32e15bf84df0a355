//! Makes the Rust snippets of the manual doctests. Those of `docs/web.md` need a framework, and so
//! are tests of `examples/axum_shop`. Those of `docs/databases.md` are tests of `tests/watch`.

macro_rules! pages {
    ($($(#[$condition:meta])* $name:ident $file:literal,)*) => {$(
        $(#[$condition])*
        #[doc = include_str!(concat!("../", $file))]
        mod $name {}
    )*};
}

pages! {
    #[cfg(feature = "sqlx-postgres")]
    readme "README.md",
    attribute "docs/attribute.md",
    concurrency "docs/concurrency.md",
    dependencies "docs/dependencies.md",
    from_cached "docs/from-cached.md",
    named_caches "docs/named-caches.md",
    refreshing "docs/refreshing.md",
    sessions "docs/sessions.md",
    testing "docs/testing.md",
    tracked "docs/tracked.md",
    tutorial "docs/tutorial.md",
    // `cargo test --workspace` turns these on.
    #[cfg(all(feature = "postgres", feature = "redis", feature = "sqlite"))]
    stores "docs/stores.md",
}
