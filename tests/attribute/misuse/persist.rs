//! `persist` without serde.
#![allow(unused)]

use versioned_cache::versioned_cache;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Local;

fn local() -> Local {
    Local
}

fn of(_: Local) -> u8 {
    1
}

#[versioned_cache(persist)]
fn argument(id: u8, local: &Local) {}

#[versioned_cache(persist, helpers)]
fn value() -> Option<Local> {
    None
}

#[versioned_cache(persist, version = local)]
fn version() {}

#[versioned_cache(persist, key = id, version = of(local))]
fn version_argument(id: u8, local: Local) {}

fn main() {}
