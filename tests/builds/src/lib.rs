//! What the two builds have in common. Each argument is a command, which prints one line.

use std::{
    env,
    fmt::Debug,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use serde::{Deserialize, Serialize};
use serde_json::json;
use versioned_cache::{Config, configure, depends_on, invalidate, stats, versioned_cache};

static RUNS: AtomicU32 = AtomicU32::new(0);

/// Counts a run that gives `value`.
pub fn run<T>(value: T) -> T {
    RUNS.fetch_add(1, Relaxed);
    value
}

/// The number in the variable `VERSION`.
pub fn revision() -> u32 {
    env::var("VERSION").map_or(0, |text| text.parse().expect("a number"))
}

/// Runs the commands. `call` knows those that differ between the builds.
pub fn main(call: fn(&str) -> Box<dyn Debug>) {
    env::var_os("VERSIONED_CACHE_DIR").expect("only tests start this program");
    if env::var_os("BIND_TO_BUILD").is_some() {
        configure(Config::new().bind_to_build()).expect("nothing has been called");
    }
    for command in env::args().skip(1) {
        let changed = || stats().iter().map(|it| it.misses_code_changed).sum::<u64>();
        let before = changed();
        let answer: Box<dyn Debug> = match command.as_str() {
            "invoice" => Box::new(invoice("acme", 7)),
            "document" => Box::new(document(&[1, 2], Some("é")).to_string()),
            "ledger" => Box::new(ledger()),
            "invalidate rate" => Box::new(rate::invalidate("acme").is_ok()),
            "clear tax" => Box::new(tax::clear().is_ok()),
            _ => match command.strip_prefix("path ") {
                Some(path) => Box::new(invalidate(path).is_ok()),
                None => call(&command),
            },
        };
        let cause = if changed() > before {
            ", code changed"
        } else {
            ""
        };
        println!("{answer:?} in {}{cause}", RUNS.swap(0, Relaxed));
    }
}

/// The commands that call a build's own functions.
#[macro_export]
macro_rules! commands {
    () => {
        |command| match command {
            "layout" => Box::new(layout(1)),
            "body" => Box::new(body()),
            "explain body" => Box::new(body::explain().to_string()),
            "invalidate body" => Box::new(body::invalidate().is_ok()),
            "outer" => Box::new(outer()),
            "helped" => Box::new(helped()),
            "bound" => Box::new(bound()),
            "invalidate bound" => Box::new(bound::invalidate().is_ok()),
            "above bound" => Box::new(above_bound()),
            "signature" => Box::new(signature(1)),
            "revised" => Box::new(revised()),
            "option" => Box::new(option()),
            "swapped" => Box::new(swapped()),
            "renamed" => Box::new(renamed()),
            "added" => Box::new(added()),
            "retyped" => Box::new(retyped()),
            "sparse" => Box::new(sparse()),
            "left out" => Box::new(left_out()),
            "flattened" => Box::new(flattened()),
            _ => panic!("no command {command}"),
        }
    };
}

/// Functions whose tokens are the same in both builds, though their uncached helper is not.
#[macro_export]
macro_rules! with_helper {
    ($value:literal) => {
        fn helper() -> u8 {
            $value
        }

        #[versioned_cache(name = "helped", persist)]
        fn helped() -> u8 {
            run(helper())
        }

        #[versioned_cache(name = "bound", persist, revision = build, depends_on("shared"), helpers)]
        fn bound() -> u8 {
            run(helper())
        }

        #[versioned_cache(name = "bound_below", revision = build, depends_on("shared"))]
        fn bound_below() -> u8 {
            helper()
        }

        #[versioned_cache(name = "above_bound", persist)]
        fn above_bound() -> u8 {
            run(bound_below())
        }
    };
}

/// A struct, and a function that returns it whose tokens are the same whatever the fields are.
#[macro_export]
macro_rules! shaped {
    ($name:literal $function:ident $struct:ident { $($(#[$serde:meta])? $field:ident: $type:ty = $value:expr),* }) => {
        #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
        struct $struct { $($(#[$serde])? $field: $type),* }

        impl $struct {
            const SAMPLE: Self = Self { $($field: $value),* };
        }

        #[versioned_cache(name = $name, persist)]
        fn $function() -> $struct {
            run($struct::SAMPLE)
        }
    };
}

// The folder `format-1` holds results of the functions below, so their tokens must stay as they are.

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Invoice {
    number: u32,
    total: u32,
}

fn rate_revision(tenant: &str) -> String {
    format!("{tenant}-{}", revision())
}

#[versioned_cache(name = "tax", version = revision, helpers)]
fn tax() -> u32 {
    run(20)
}

#[versioned_cache(name = "rate", persist, version = rate_revision(tenant), tenant = tenant, helpers)]
fn rate(tenant: &str) -> u32 {
    depends_on(("rates", tenant));
    run(100)
}

/// In postcard.
#[versioned_cache(name = "invoice", persist, depends_on(("invoices", number)))]
fn invoice(tenant: &str, number: u32) -> Invoice {
    let total = rate(tenant) + tax();
    run(Invoice { number, total })
}

/// In MessagePack.
#[versioned_cache(name = "document", persist, revision = 2)]
fn document(pages: &[u8], title: Option<&str>) -> serde_json::Value {
    run(json!({ "pages": pages, "title": title }))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Ledger {
    #[serde(with = "as_json")]
    balance: u32,
}

/// In JSON.
#[versioned_cache(name = "ledger", persist)]
fn ledger() -> Ledger {
    run(Ledger { balance: 5 })
}

/// A number that reads back only from a format whose map keys are all text.
mod as_json {
    use std::collections::BTreeMap;

    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(number: &u32, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map([(number, ())])
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<u32, D::Error> {
        let map = BTreeMap::<String, ()>::deserialize(from)?;
        let text: String = map.into_keys().collect();
        text.parse().map_err(D::Error::custom)
    }
}
