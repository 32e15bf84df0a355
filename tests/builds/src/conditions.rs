//! One source for two builds, whose `cfg` conditions and variables differ: a program and a test.

use builds::run;
use versioned_cache::versioned_cache;

#[versioned_cache(name = "statement", persist)]
fn statement() -> bool {
    #[cfg(test)]
    return run(true);
    #[cfg(not(test))]
    run(false)
}

#[versioned_cache(name = "expression", persist)]
fn expression() -> bool {
    run(cfg!(all(test, not(miri))))
}

#[versioned_cache(name = "variable", persist)]
fn variable() -> bool {
    run(env!("CARGO_CRATE_NAME") != "conditional")
}

#[versioned_cache(name = "unset variable", persist)]
fn unset_variable() -> bool {
    run(option_env!("CARGO_BIN_NAME").is_none())
}

#[versioned_cache(name = "below")]
fn below() -> bool {
    cfg!(test)
}

#[versioned_cache(name = "above", persist)]
fn above() -> bool {
    run(below())
}

#[versioned_cache(name = "same in both", persist)]
fn same_in_both() -> bool {
    run(cfg!(debug_assertions) && env!("CARGO_PKG_NAME").is_empty())
}

/// All but the last tell whether this is the test.
pub(crate) fn answers() -> [bool; 6] {
    [
        statement,
        expression,
        variable,
        unset_variable,
        above,
        same_in_both,
    ]
    .map(|it| it())
}
