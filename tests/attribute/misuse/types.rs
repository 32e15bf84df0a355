//! Types that lack what a key, a value or an option needs.
#![allow(unused)]

use versioned_cache::versioned_cache;

struct Plain;

#[derive(Clone)]
struct Unsendable(*const u8);

const TEXT: &str = "5";

#[versioned_cache]
fn argument(plain: Plain) {}

#[versioned_cache(helpers)]
async fn borrowed_argument(id: u8, plain: &Plain) {}

#[versioned_cache(key = Plain)]
fn key() {}

#[versioned_cache]
fn value() -> Plain {
    Plain
}

#[versioned_cache(persist, helpers)]
async fn ok_value() -> Result<Plain, ()> {
    Ok(Plain)
}

#[versioned_cache(cache_err)]
fn error() -> Result<u8, Plain> {
    Ok(1)
}

#[versioned_cache]
fn unsendable() -> Option<Unsendable> {
    None
}

#[versioned_cache(ttl = TEXT)]
fn ttl() {}

#[versioned_cache(capacity = TEXT)]
fn capacity() {}

#[versioned_cache(tenant = Plain)]
fn tenant() {}

#[versioned_cache(depends_on(Plain))]
fn path() {}

impl Plain {
    #[versioned_cache]
    fn receiver(&self) {}
}

fn main() {}
