//! Version functions that don't fit their use.
#![allow(unused)]

use versioned_cache::versioned_cache;

struct Plain;

async fn later() -> u8 {
    1
}

fn number() -> u8 {
    1
}

fn fallible() -> Result<u8, Plain> {
    Ok(1)
}

fn by_reference(_: &Plain) -> u8 {
    1
}

fn by_value(_: Plain) -> u8 {
    1
}

#[versioned_cache(version = later)]
async fn no_await() {}

#[versioned_cache(version = fallible, persist)]
fn no_question_mark() -> Result<u8, Plain> {
    Ok(1)
}

#[versioned_cache(version = fallible()?)]
fn cannot_fail() {}

#[versioned_cache(version = fallible()?)]
fn other_error() -> Result<u8, u8> {
    Ok(1)
}

#[versioned_cache(version = number()?)]
fn needless_question_mark() -> Option<u8> {
    None
}

#[versioned_cache(version = by_reference(plain), handle(plain))]
fn borrowed_handle(plain: &Plain) {}

#[versioned_cache(version = by_value(plain), handle(plain), helpers)]
fn owned_handle(plain: Plain) {}

#[versioned_cache(version = by_reference(&context.0), skip(context), persist)]
fn unhashable(context: &(Plain,)) {}

#[versioned_cache(version = by_value(id))]
fn wrong_argument(id: u8) {}

#[versioned_cache(version = missing)]
fn unknown_function() {}

#[versioned_cache(version = by_value)]
fn no_arguments() {}

fn main() {}
