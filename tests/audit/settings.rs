//! `VERSIONED_CACHE_AUDIT` and `Config::audit`.

use std::panic::catch_unwind;

use versioned_cache::{Config, ErrorKind, configure, versioned_cache};

use crate::{
    log::{lines_with, listen},
    probe::probes,
    process::{Machine, Step, step},
};

probes!(DATA: Number);

#[versioned_cache(helpers)]
fn forgetful() -> u64 {
    DATA.get()
}

fn under(value: &str, step: &'static Step) -> String {
    let machine = Machine::new();
    let mut process = machine.start_with(&[("VERSIONED_CACHE_AUDIT", value)]);
    process.ask(step, "")
}

fn audits_in_2000_hits() -> u64 {
    assert!((0..=2000).all(|_| forgetful() == 0));
    forgetful::stats().audits
}

#[test]
fn the_share_is_that_of_the_variable_or_else_of_the_config() {
    let step = step!(|_| {
        configure(Config::new().audit(0.5)).unwrap();
        audits_in_2000_hits().to_string()
    });
    for (value, right) in [
        ("", 800..=1200),
        ("0", 0..=0),
        (" 0.1\n", 100..=300),
        ("1", 2000..=2000),
    ] {
        let audits = under(value, step).parse().unwrap();
        assert!(right.contains(&audits), "{audits} under {value:?}");
    }
}

#[test]
fn panic_names_the_function_and_the_next_call_is_right() {
    let step = step!(|_| {
        assert_eq!(audits_in_2000_hits(), 2000);
        DATA.set(1);
        let panic = catch_unwind(forgetful).unwrap_err();
        assert_eq!(forgetful(), 1);
        *panic.downcast().unwrap()
    });
    let message = under("PANIC", step);
    assert!(message.contains("::forgetful` is stale"), "{message}");
}

#[test]
fn a_bad_value_gives_one_warning_that_names_the_forms() {
    let step = step!(|_| {
        listen();
        assert_eq!(audits_in_2000_hits(), 0);
        assert!(configure(Config::new()).is_err());
        let [warning] = lines_with("").try_into().unwrap();
        warning
    });
    for value in ["yes", "2", "-0.1", "NaN", "5%"] {
        let warning = under(value, step);
        let parts = ["WARN", "VERSIONED_CACHE_AUDIT", "0.001", "panic"];
        assert!(parts.iter().all(|it| warning.contains(it)), "{warning}");
    }
}

#[test]
fn a_share_out_of_range_is_an_error() {
    for share in [-0.1, 1.5, f64::NAN] {
        let error = configure(Config::new().audit(share)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains("from 0 to 1"), "{error}");
    }
}
