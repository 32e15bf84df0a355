//! Options that don't exist, are repeated, or are written in another's form.
#![allow(unused)]

use versioned_cache::versioned_cache;

#[versioned_cache(tll = 5, helpers)]
fn misspelt() {}

#[versioned_cache(max_size = 5)]
fn of_another_crate() {}

#[versioned_cache(sync_writes = true)]
fn always_on() {}

#[versioned_cache(frobnicate)]
fn unknown() {}

#[versioned_cache(ttl = 5, ttl = 6)]
fn repeated() {}

#[versioned_cache(skip(a), skip(b))]
fn repeated_list(a: u8, b: u8) {}

#[versioned_cache(persist = true)]
fn flag_with_a_value() {}

#[versioned_cache(ttl)]
fn no_value() {}

#[versioned_cache(skip = a)]
fn no_list(a: u8) {}

#[versioned_cache(ttl = 5 capacity = 5)]
fn no_comma() {}

#[versioned_cache("5s")]
fn no_name() {}

fn main() {
    misspelt();
    misspelt::clear().unwrap();
}
